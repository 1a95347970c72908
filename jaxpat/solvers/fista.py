"""The accelerated proximal gradient method."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks, _jax
from .._linalg import largest_eigenvalue, probe
from ..priors.contract import IterativeProx, PenaltyPrior, ProximalPrior
from .base import AbstractSolver, History, Problem, Solution, check_settings
from .loop import iterate

_LANCZOS_STEPS = 10
SETUP_COST = 2 * _LANCZOS_STEPS


class State(NamedTuple):
    x: Array
    misfit: Array  # Kx − y
    ahead: Array  # x with momentum
    misfit_ahead: Array
    run: Array  # steps since the last restart
    inner: Any  # the state of an iterative prox
    residual: Array
    value: Array | None  # of the functional


def step_size(problem: Problem) -> Array:
    """A little under 1/‖K‖², as Lanczos approaches the norm from below."""
    start = probe(problem.grid.shape, problem.data.dtype)
    top = largest_eigenvalue(lambda x: problem.adjoint(problem.forward(x)), start, _LANCZOS_STEPS)
    return _jax.divide(0.95, top)


def begin(problem: Problem) -> State:
    zero = jnp.zeros(problem.grid.shape, problem.data.dtype)
    prior = problem.prior_as(ProximalPrior)
    return State(
        x=zero,
        misfit=-problem.data,
        ahead=zero,
        misfit_ahead=-problem.data,
        run=jnp.zeros((), zero.dtype),
        inner=prior.prox_start(zero) if _checks.follows(prior, IterativeProx) else None,
        residual=jnp.ones((), zero.dtype),
        value=_functional(problem, zero, problem.data),
    )


def _functional(problem: Problem, x: Array, misfit: Array) -> Array | None:
    if not _checks.follows(problem.prior, PenaltyPrior):
        return None
    penalty = problem.prior.penalty(x, problem.grid).astype(x.dtype)
    return jnp.sum(misfit**2) / 2 + problem.alpha * penalty


def _descend(
    problem: Problem, x: Array, misfit: Array, inner: Any, size: Array
) -> tuple[Array, Any]:
    moved, weight = x - size * problem.adjoint(misfit), size * problem.alpha
    prior = problem.prior_as(ProximalPrior)
    if _checks.follows(prior, IterativeProx):
        return prior.prox_from(inner, moved, weight, problem.floor)
    return problem.project(prior.prox(moved, weight, problem.grid).astype(x.dtype)), None


def step(problem: Problem, state: State, size: Array, scale: Array) -> State:
    """One step, at two wave solves. `scale` is `size` times ‖Kᵀy‖."""
    x, inner = _descend(problem, state.ahead, state.misfit_ahead, state.inner, size)
    misfit = problem.forward(x) - problem.data
    change, back = _jax.divide(x - state.x, scale), _jax.divide(state.ahead - x, scale)
    # Momentum that points uphill is dropped (O'Donoghue and Candès). So is momentum that raises
    # the functional, as it does when it piles up the errors of an inexact prox.
    uphill, value = jnp.sum(back * change) > 0, _functional(problem, x, misfit)
    if value is not None and state.value is not None:
        uphill |= value > state.value * (1 + 4 * jnp.finfo(x.dtype).eps)
    run = jnp.where(uphill, 0, state.run + 1)
    momentum = run / (run + 3)
    return State(
        x=x,
        misfit=misfit,
        ahead=x + momentum * (x - state.x),
        misfit_ahead=misfit + momentum * (misfit - state.misfit),
        run=run,
        inner=inner,
        residual=_jax.norm(back),
        value=value,
    )


@final
class FISTA(AbstractSolver):
    """Accelerated proximal gradient steps with restarts, for a prior with a `prox`.

    It finds its own step size. The gradient is that of the steps taken.

    Args:
        steps: the most steps.
        tolerance: stop when the proximal gradient is this fraction of ‖Kᵀy‖. None takes all steps.
    """

    steps: int = eqx.field(default=500, static=True)
    tolerance: float | None = eqx.field(default=3e-4, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.steps, self.tolerance)

    def solve(self, problem: Problem) -> Solution:
        size = step_size(problem)
        scale = size * _jax.norm(problem.adjoint(problem.data))

        last, taken, history = iterate(
            lambda state: step(problem, state, size, scale),
            begin(problem),
            self.steps,
            lambda state: (
                False if self.tolerance is None else state.residual <= 0.9 * self.tolerance
            ),
            lambda state: History(state.residual, state.value),
        )
        further = _descend(problem, last.x, last.misfit, last.inner, size)[0]
        residual = _jax.divide(_jax.norm(further - last.x), scale)
        return problem.solution(
            last.x,
            residual=residual,
            steps=taken,
            evaluations=SETUP_COST + 2 + 2 * taken,
            tolerance=self.tolerance,
            history=history,
        )
