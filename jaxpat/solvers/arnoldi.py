"""The steps of GMRES as a scan. Unlike JAX's own loop, it can be differentiated and recorded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .. import _jax
from .base import History
from .equation import Equation, Matvec

# Row 0 is a Krylov vector. Any further rows are only carried through the same linear combinations.
Stack = Float[Array, "row *grid"]


def _arnoldi(apply: Callable[[Stack], Stack], start: Stack, steps: int) -> tuple[Array, Array]:
    """The basis (step + 1, row, pixel) and the Hessenberg matrix."""
    tiny = 10 * jnp.finfo(start.dtype).eps

    @_jax.checkpoint
    def step(basis: Array, j: Array) -> tuple[Array, Array]:
        w, vectors = apply(basis[j].reshape(start.shape)).reshape(len(start), -1), basis[:, 0]
        h = vectors @ w[0]
        h += vectors @ (w[0] - h @ vectors)
        rest = w - jnp.tensordot(h, basis, 1)
        # Once the Krylov space is exhausted, what is left is rounding error.
        length = _jax.norm(rest[0])
        length = jnp.where(length > tiny * _jax.norm(w[0]), length, 0)
        return basis.at[j + 1].set(_jax.divide(rest, length)), h.at[j + 1].set(length)

    first = _jax.divide(start, _jax.norm(start[0])).reshape(1, len(start), -1)
    empty = jnp.pad(first, ((0, steps), (0, 0), (0, 0)))
    basis, columns = jax.lax.scan(step, empty, jnp.arange(steps))
    return basis, columns.T


def _coefficients(hessenberg: Array, size: Array, count: Array | int) -> Array:
    """The least-squares solution in the first `count` basis vectors."""
    steps = hessenberg.shape[1]
    unused = jnp.all(hessenberg == 0, axis=0, keepdims=True).astype(size.dtype)
    q, r = jnp.linalg.qr(hessenberg + jnp.eye(steps + 1, steps, -1, size.dtype) * unused)
    return solve_triangular(r, jnp.where(jnp.arange(steps) < count, size * q[0], 0))


def solve(matvec: Matvec, rhs: Array, steps: int) -> Array:
    basis, hessenberg = _arnoldi(lambda v: matvec(v[0])[None], rhs[None], steps)
    return (_coefficients(hessenberg, _jax.norm(rhs), steps) @ basis[:-1, 0]).reshape(rhs.shape)


def history(equation: Equation, steps: int) -> History:
    """Carrying C⁻¹v beside each vector v gives the functional without an inverse."""

    def apply(pair: Stack) -> Stack:
        gram = equation.gram(pair[0])
        return jnp.stack([equation.covariance(gram), gram]) + equation.alpha * pair

    basis, hessenberg = _arnoldi(apply, jnp.stack([equation.rhs, equation.back]), steps)
    size, shape = _jax.norm(equation.rhs), equation.rhs.shape

    def after(count: Array) -> History:
        y = _coefficients(hessenberg, size, count)
        left = (-hessenberg @ y).at[0].add(size)
        x, descent = (y @ basis[:-1, 0]).reshape(shape), (left @ basis[:, 1]).reshape(shape)
        return History(_jax.norm(left), equation.functional(x, descent))

    return jax.lax.map(after, jnp.arange(steps + 1))
