"""The accelerated proximal gradient method."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import _jax
from .._linalg import largest_eigenvalue, probe
from .base import AbstractSolver, History, Problem, Solution, check_settings, finish, require_method
from .loop import iterate

_LANCZOS_STEPS = 10
SETUP_COST = 2 * _LANCZOS_STEPS


class State(NamedTuple):
    x: Array
    misfit: Array  # Kx − y
    ahead: Array  # x with momentum
    misfit_ahead: Array
    run: Array  # steps since the last restart
    dual: Any
    residual: Array
    value: Array | None  # of the functional


def step_size(problem: Problem) -> Array:
    """A little under 1/‖K‖², as Lanczos approaches the norm from below."""
    gram = lambda x: problem.adjoint(problem.forward(x))
    start = probe(problem.grid.shape, problem.data.dtype)
    return _jax.divide(0.95, largest_eigenvalue(gram, start, _LANCZOS_STEPS))


def begin(problem: Problem) -> State:
    zero = jnp.zeros(problem.grid.shape, problem.data.dtype)
    dual = problem.prior._dual(zero) if hasattr(problem.prior, "_dual") else None
    one = jnp.ones((), zero.dtype)
    value = _functional(problem, zero, problem.data)
    return State(zero, -problem.data, zero, -problem.data, 0 * one, dual, one, value)


def _functional(problem: Problem, x: Array, misfit: Array) -> Array | None:
    if not hasattr(problem.prior, "penalty"):
        return None
    penalty = problem.prior.penalty(x, problem.grid).astype(x.dtype)
    return jnp.sum(misfit**2) / 2 + problem.alpha * penalty


def _descend(
    problem: Problem, x: Array, misfit: Array, dual: Any, size: Array
) -> tuple[Array, Any]:
    moved, weight = x - size * problem.adjoint(misfit), size * problem.alpha
    if dual is not None:
        return problem.prior._warm_prox(moved, weight, problem.floor, dual)
    return problem.project(problem.prior.prox(moved, weight, problem.grid).astype(x.dtype)), None


def step(problem: Problem, state: State, size: Array, scale: Array) -> State:
    """One step, at two wave solves. `scale` is `size` times ‖Kᵀy‖."""
    x, dual = _descend(problem, state.ahead, state.misfit_ahead, state.dual, size)
    misfit = problem.forward(x) - problem.data
    change, back = _jax.divide(x - state.x, scale), _jax.divide(state.ahead - x, scale)
    # Momentum that points uphill is dropped (O'Donoghue and Candès). So is momentum that raises
    # the functional, as it does when it piles up the errors of an inexact prox.
    uphill, value = jnp.sum(back * change) > 0, _functional(problem, x, misfit)
    if value is not None and state.value is not None:
        uphill |= value > state.value * (1 + 4 * jnp.finfo(x.dtype).eps)
    run = jnp.where(uphill, 0, state.run + 1)
    push = lambda new, old: new + run / (run + 3) * (new - old)
    ahead = push(x, state.x), push(misfit, state.misfit)
    return State(x, misfit, *ahead, run, dual, _jax.norm(back), value)


@final
class FISTA(AbstractSolver):
    """Accelerated proximal gradient steps with restarts, for a prior with a `prox`.

    It finds its own step size, and stops when the proximal gradient is below `tolerance` times
    ‖Kᵀy‖. `tolerance=None` takes all `steps`. The gradient is that of the steps taken.
    """

    steps: int = eqx.field(default=500, static=True)
    tolerance: float | None = eqx.field(default=3e-4, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.steps, self.tolerance)

    def solve(self, problem: Problem) -> Solution:
        require_method(problem, self, "prox")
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
        further = _descend(problem, last.x, last.misfit, last.dual, size)[0]
        residual = _jax.divide(_jax.norm(further - last.x), scale)
        evaluations = SETUP_COST + 2 + 2 * taken
        return finish(problem, last.x, residual, self.tolerance, taken, evaluations, history)
