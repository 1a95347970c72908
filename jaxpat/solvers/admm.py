"""A Gaussian prior with a lower bound on the image."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks, _jax
from . import cg
from .base import AbstractSolver, History, Problem, Solution, check_settings
from .equation import Equation
from .loop import iterate

_RELAXATION = 1.6


class _State(NamedTuple):
    x: Array
    descent: Array
    bounded: Array  # z
    gap: Array  # the multiplier of x = z, over the coupling
    residual: Array


@final
class ADMM(AbstractSolver):
    """The alternating direction method of multipliers, for `nonnegative=True` with a covariance.

    The residual is that of C (Kᵀ(y − Kx) + λ) = αx, where the multiplier λ ≥ 0 is zero wherever
    x > 0.

    Args:
        steps: the most steps.
        tolerance: the relative residual to stop at; None takes all the steps.
        inner: the CG steps towards the unconstrained problem, before each projection.
    """

    steps: int = eqx.field(default=100, static=True)
    tolerance: float | None = eqx.field(default=1e-4, static=True, kw_only=True)
    inner: int = eqx.field(default=5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.steps, self.tolerance)
        _checks.count(self.inner, "inner")

    def solve(self, problem: Problem) -> Solution:
        equation = Equation(problem)
        # Near the geometric mean of the curvatures that matter, as KᵀK is of size 1.
        coupling = jnp.sqrt(0.1 + equation.alpha)

        def step(state: _State) -> _State:
            first = cg.begin(state.x, state.descent, equation.covariance(state.descent))
            inner = jax.lax.fori_loop(
                0, self.inner, lambda _, inner: cg.step(equation, inner, coupling), first
            )
            x, descent = inner.x, inner.descent
            target = _RELAXATION * x + (1 - _RELAXATION) * state.bounded + state.gap
            z = problem.project(target * equation.unit) / equation.unit
            gap = target - z
            descent += coupling * ((z - gap) - (state.bounded - state.gap))
            force = equation.back - equation.gram(z) - coupling * gap
            residual = _jax.norm(equation.covariance(force) - equation.alpha * z)
            return _State(x, descent, z, gap, residual)

        zero = jnp.zeros_like(equation.rhs)
        last, taken, history = iterate(
            step,
            _State(zero, equation.back, zero, zero, jnp.ones((), zero.dtype)),
            self.steps,
            lambda state: state.residual <= (self.tolerance or 0),
            lambda state: History(state.residual, None),
        )
        return problem.solution(
            problem.project(last.bounded * equation.unit),
            residual=last.residual,
            steps=taken,
            evaluations=1 + 2 * (self.inner + 1) * taken,
            tolerance=self.tolerance,
            history=history,
        )
