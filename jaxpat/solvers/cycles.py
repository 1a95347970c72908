"""Runs of `jax.scipy.sparse.linalg.gmres`, single and restarted."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .. import _jax
from .equation import Matvec, size_of


def gmres_cycle(matvec: Matvec, rhs: Array, steps: int) -> Array:
    """`steps` steps of JAX's GMRES from zero, for `rhs` of size 1, at one `matvec` a step.

    JAX would apply the operator twice more: for the first residual, which is `rhs`, and for the
    last, which it drops. It solves M A x = M b, so the operator goes in M, and b carries a mark
    that A clears. Only residuals then reach M marked, and the compiler prunes the other branch.
    """
    flat, zero = rhs.ravel(), jnp.zeros((), rhs.dtype)
    product = eqx.filter_closure_convert(lambda x: matvec(x.reshape(rhs.shape)).ravel(), flat)
    # JAX would take A's derivative for the solve's. Callers graft the true one on.
    product, flat = _jax.stop_gradient((product, flat))
    clear = lambda v: (v[0], zero)
    apply = lambda v: (jax.lax.cond(v[1] != 0, lambda _: flat, lambda x: product(x), v[0]), zero)
    options = {"tol": 0.0, "restart": steps, "maxiter": 1, "solve_method": "incremental"}
    return gmres(clear, (flat, zero + 1), M=apply, **options)[0][0].reshape(rhs.shape)


def restarted_gmres(
    matvec: Matvec, rhs: Array, steps: int, cycles: int, tolerance: float
) -> tuple[Array, Array, Array]:
    """The solution, its true residual's norm, and the cycles used."""
    goal = tolerance * _jax.norm(rhs)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, used = carry
        size = size_of(residual)
        x = x + size * gmres_cycle(matvec, residual / size, steps)
        return x, rhs - matvec(x), used + 1

    going = lambda carry: (carry[2] < cycles) & (_jax.norm(carry[1]) > goal)
    x, residual, used = jax.lax.while_loop(going, cycle, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))
    return x, _jax.norm(residual), used
