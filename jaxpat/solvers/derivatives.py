"""Giving a solve a derivative other than that of the loop that made it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .cycles import restarted_gmres
from .equation import Equation, Matvec

Shadow = Callable[[Matvec, Array, Array], Array]


def with_gradient_of(shadow: Shadow, equation: Equation, x: Array) -> Array:
    """`x` with the derivative of `shadow(matvec, rhs, x)`, which runs only when differentiated."""
    # A user's operator may hold traced values in a closure, where no derivative rule sees them.
    matvec = eqx.filter_closure_convert(lambda v: equation.matvec(v), equation.rhs)
    return _graft((matvec, equation.rhs), jax.lax.stop_gradient(x), shadow=shadow)


@eqx.filter_custom_jvp
def _graft(system: tuple[Matvec, Array], x: Array, *, shadow: Shadow) -> Array:
    return x


@_graft.def_jvp
def _graft_jvp(primals: tuple, tangents: tuple, *, shadow: Shadow) -> tuple[Array, Array]:
    system, x = primals
    tangent = eqx.filter_jvp(lambda s: shadow(s[0], s[1], x), (system,), tangents[:1])[1]
    return _graft(system, x, shadow=shadow), jnp.zeros_like(x) if tangent is None else tangent


def with_implicit_gradient(equation: Equation, x: Array, steps: int, tolerance: float) -> Array:
    """`x` with the derivative of the exact solution, by one more solve of about `steps` steps."""
    length = min(steps, 100, x.size)
    cycles = 2 * -(-steps // length)

    def solve(matvec: Matvec, rhs: Array) -> Array:
        return restarted_gmres(matvec, rhs, length, cycles, tolerance)[0]

    def shadow(matvec: Matvec, rhs: Array, x: Array) -> Array:
        residual = rhs - matvec(x)
        change = residual - jax.lax.stop_gradient(residual)
        return jax.lax.custom_linear_solve(lambda v: matvec(v), change, solve, solve)

    return with_gradient_of(shadow, equation, x)
