"""Runs of `jax.scipy.sparse.linalg.gmres`, single and restarted."""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .. import _jax
from .equation import Matvec, size_of


def gmres_cycle(matvec: Matvec, rhs: Array, steps: int) -> Array:
    """`steps` steps of JAX's GMRES from zero, for `rhs` of size 1.

    It applies `matvec` `steps` + 2 times: its first and last residuals take one each.
    """
    return gmres(matvec, rhs, tol=0.0, restart=steps, maxiter=1, solve_method="incremental")[0]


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

    def going(carry: tuple[Array, ...]) -> Array:
        _, residual, used = carry
        return (used < cycles) & (_jax.norm(residual) > goal)

    x, residual, used = jax.lax.while_loop(going, cycle, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))
    return x, _jax.norm(residual), used
