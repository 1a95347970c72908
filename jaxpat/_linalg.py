"""Linear algebra that operators and solvers both need."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import _jax


def largest_eigenvalue(
    matvec: Callable[[Array], Array], start: Array, steps: int
) -> Float[Array, ""]:
    """The largest eigenvalue of a symmetric map, from below, by Lanczos with two vectors."""

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, v, beta = carry
        w = matvec(v) - beta * previous
        alpha = jnp.sum(v * w)
        w = w - alpha * v
        beta = _jax.norm(w)
        return (v, _jax.divide(w, beta), beta), (alpha, beta)

    first = (jnp.zeros_like(start), start / _jax.norm(start), jnp.zeros((), start.dtype))
    alphas, betas = jax.lax.scan(step, first, None, length=steps)[1]
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    return jnp.linalg.eigvalsh(tridiagonal)[-1]


def probe(shape: tuple[int, ...], dtype: jnp.dtype, index: int = 0) -> Array:
    """A fixed vector of signs that looks random, for estimates that must be repeatable."""
    return jax.random.rademacher(jax.random.key(index), shape, dtype)
