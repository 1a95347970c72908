"""Giving a solve a derivative other than that of the loop that made it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks, _jax
from . import conjugate
from .base import CONVERGED
from .equation import Equation, Matvec

Twin = Callable[[Matvec, Array], Array]


def with_twin(fast: Twin, twin: Twin, equation: Equation, rhs: Array) -> Array:
    """`fast(matvec, rhs)`; or under differentiation, the value and the derivative of `twin`."""
    # A user's operator may hold traced values in a closure, where no derivative rule sees them.
    matvec = eqx.filter_closure_convert(lambda v: equation.matvec(v), rhs)
    return _either((matvec, rhs), fast=fast, twin=twin)


@eqx.filter_custom_jvp
def _either(system: tuple[Matvec, Array], *, fast: Twin, twin: Twin) -> Array:
    return fast(lambda v: system[0](v), system[1])


@_either.def_jvp
def _either_jvp(primals: tuple, tangents: tuple, *, fast: Twin, twin: Twin) -> tuple[Array, Array]:
    # A rule is traced later than its function, outside that function's settings.
    with jax.default_matmul_precision("highest"):
        x, tangent = eqx.filter_jvp(lambda system: twin(*system), primals, tangents)
    return x, jnp.zeros_like(x) if tangent is None else tangent


class _Parts(eqx.Module):
    """The equation's maps, with any traced values in their closures made visible."""

    forward: Matvec
    adjoint: Matvec
    covariance: Matvec
    alpha: Array
    least: Array

    def gram(self, x: Array) -> Array:
        return self.adjoint(self.forward(x))

    def error(self, gap: Array, x: Array) -> Array:
        return _jax.ratio(_jax.norm(gap), self.least * _jax.norm(x))


def with_implicit_gradient(
    equation: Equation, x: Array, source: Array, error: Array, steps: int
) -> Array:
    """`x` with the derivative of the exact solution, by one more solve. `source` is C⁻¹x."""
    problem, size = equation.problem, equation.back_size
    parts = _Parts(
        forward=eqx.filter_closure_convert(lambda v: problem.forward(v) / size, x),
        adjoint=eqx.filter_closure_convert(lambda v: problem.adjoint(v) / size, equation.data),
        covariance=eqx.filter_closure_convert(lambda v: equation.covariance(v), x),
        alpha=equation.alpha,
        least=jax.lax.stop_gradient(equation.least),
    )
    found = jax.lax.stop_gradient((x, source, error))
    return _solved((parts, equation.data), found, steps=max(4 * steps, 1000))


@eqx.filter_custom_jvp
def _solved(system: tuple[_Parts, Array], found: tuple[Array, ...], *, steps: int) -> Array:
    return found[0]


@_solved.def_jvp
def _solved_jvp(primals: tuple, tangents: tuple, *, steps: int) -> tuple[Array, Array]:
    (parts, y), (x, source, error) = primals
    parts = jax.tree.map(lambda v: _once(v) if eqx.is_inexact_array(v) else v, parts)
    _checks.warn_when_run(
        ~(error <= CONVERGED),
        "This gradient is that of the exact solution, but the solve had not converged, so it is "
        "not the gradient of the image: allow more steps, or use a fixed number, as in CG(30).",
    )

    def change(system: tuple[_Parts, Array]) -> tuple[Array, Array]:
        """With x = C p and Kᵀ(y − Kx) = αp, these are the changes at a fixed p."""
        parts, y = system
        smooth = parts.covariance(source)
        moved = x + (smooth - jax.lax.stop_gradient(smooth))
        return moved, parts.adjoint(y - parts.forward(moved)) - parts.alpha * source

    warn = functools.partial(
        _checks.warn_when_run,
        message="The solve for this gradient has not converged: allow the solver more steps.",
    )
    frozen: Any = _jax.stop_gradient(parts)

    def solve(_: Matvec, b: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            goal = float(jnp.finfo(b.dtype).eps) ** 0.5
            return conjugate.inverse(frozen, b, steps, goal, warn)

    with jax.default_matmul_precision("highest"):
        moved, push = eqx.filter_jvp(change, ((parts, y),), tangents[:1])[1]
        tangent = jnp.zeros_like(x) if moved is None else moved
        if push is not None:
            # The matrix itself would serve only second derivatives, which `_once` refuses.
            tangent += jax.lax.custom_linear_solve(lambda v: v, push, solve, symmetric=True)
    return _solved((parts, y), primals[1], steps=steps), tangent


@jax.custom_jvp
def _once(x: Array) -> Array:
    return x


@_once.defjvp
def _once_jvp(primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError(
        "A converged solve has no second derivative in its operator, its prior or α: use a fixed "
        "number of steps, as in solver=CG(30)."
    )
