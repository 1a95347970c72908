"""Conjugate gradients in the prior's inner product."""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import _jax
from .base import (
    AbstractSolver,
    History,
    Problem,
    Solution,
    check_settings,
    require_unconstrained,
)
from .derivatives import with_implicit_gradient
from .equation import Equation
from .loop import iterate


class State(NamedTuple):
    x: Array
    descent: Array  # the functional's negative gradient
    residual: Array  # C descent
    direction: Array
    preimage: Array  # C⁻¹ direction, which the recurrence gives without an inverse


def begin(x: Array, descent: Array, residual: Array) -> State:
    return State(x, descent, residual, residual, descent)


def step(equation: Equation, state: State, shift: Array | float = 0.0) -> State:
    """One step on (KᵀK + shift I + αC⁻¹) x = b, preconditioned by C."""
    x, descent, residual, direction, preimage = state
    curvature = equation.gram(direction) + shift * direction + equation.alpha * preimage
    before = jnp.sum(descent * residual)
    length = _jax.divide(before, jnp.sum(direction * curvature))
    descent = descent - length * curvature
    residual = equation.covariance(descent)
    turn = _jax.divide(jnp.sum(descent * residual), before)
    x = x + length * direction
    return State(x, descent, residual, residual + turn * direction, descent + turn * preimage)


@final
class CG(AbstractSolver):
    """Conjugate gradients on (C KᵀK + αI) x = C Kᵀy, which is self-adjoint in ⟨·, C⁻¹·⟩.

    Use it for many steps or large images: it needs memory for five images, lowers the functional at
    every step, and keeps a history.

    Args:
        steps: the most steps. It takes fewer if it reaches rounding error.
        tolerance: the relative residual to stop at. With one, the gradient is the implicit one;
            without, that of the steps taken.
    """

    steps: int = eqx.field(default=50, static=True)
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.steps, self.tolerance)

    def solve(self, problem: Problem) -> Solution:
        require_unconstrained(problem, self)
        live = Equation(problem)
        equation = live if self.tolerance is None else _jax.stop_gradient(live)
        # The recurrence's residual runs a little ahead of the true one.
        goal = max(0.9 * (self.tolerance or 0), float(jnp.finfo(live.rhs.dtype).eps))
        last, taken, history = iterate(
            lambda state: step(equation, state),
            begin(jnp.zeros_like(equation.rhs), equation.back, equation.rhs),
            self.steps,
            lambda state: _jax.norm(state.residual) <= goal,
            lambda s: History(_jax.norm(s.residual), equation.functional(s.x, s.descent)),
        )
        x, residual = last.x, equation.residual(last.x)
        if self.tolerance is not None:
            x = with_implicit_gradient(live, x, self.steps, self.tolerance)
        return problem.solution(
            x * live.unit,
            residual=residual,
            steps=taken,
            evaluations=2 * taken + 3,
            tolerance=self.tolerance,
            history=history,
        )
