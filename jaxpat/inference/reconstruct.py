"""From traces to an image."""

import dataclasses
from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax, _mesh
from ..operators import Operator
from ..priors import GaussianPrior, Prior, ProximalPrior
from ..priors.contract import check_prior, has_amplitude
from ..solvers import ADMM, FISTA, GMRES, AbstractSolver, GolubKahan, GradientDescent, Solution
from . import alpha as rules
from .alpha import Rule
from .model import Model, make_model


@final
class _Task(eqx.Module):
    """The checked arguments of one reconstruction."""

    model: Model
    prior: Prior
    alpha: Array | str
    solver: AbstractSolver
    nonnegative: bool


def reconstruct(
    operator: Operator,
    traces: Float[ArrayLike, "sensor sample"],
    prior: Prior,
    alpha: ArrayLike | Rule | None = None,
    *,
    solver: AbstractSolver | None = None,
    nonnegative: bool = False,
    prior_mean: ArrayLike | None = None,
    noise_mean: ArrayLike | None = None,
    noise_std: ArrayLike | Literal["estimate"] | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Solution:
    """Minimise ½‖Kx − y‖² + (α/2) ⟨x, C⁻¹x⟩, or ½‖Kx − y‖² + α penalty(x).

    Use it with an operator in hand. For a scanner's file, `reconstruct_scan` builds one.

    Args:
        operator: K.
        traces: y, as (sensor, sample).
        prior: a `GaussianPrior`, a `ProximalPrior` or a `PenaltyPrior`.
        alpha: a number, or the rule that chooses it. The default is "holdout", the α that best
            predicts sensors left out of the fit ("gcv" for under four sensors). With `noise_std` it
            is the noise's variance for a prior in physical units, which gives the MAP estimate,
            and else "discrepancy".
        solver: by default restarted `GMRES` for a covariance (`GolubKahan` when a rule chooses α,
            `ADMM` when non-negative), `FISTA` for a prox, and `GradientDescent` for a penalty.
        nonnegative: keep the image at or above zero.
        prior_mean: a number or an image; the prior applies to the deviation from it.
        noise_mean: a number, one for each sensor, or an array like the traces.
        noise_std: in the traces' units: a number, one for each sensor, or "estimate".
        noise_correlation: the noise's correlation in time at lags 0, 1, 2, …; zero after the last.
    """
    task = _task(
        operator,
        traces,
        prior,
        alpha,
        solver=solver,
        nonnegative=nonnegative,
        prior_mean=prior_mean,
        noise_mean=noise_mean,
        noise_std=noise_std,
        noise_correlation=noise_correlation,
    )
    return _finite(_solve(task))


def reconstruct_frames(
    operator: Operator,
    traces: Float[ArrayLike, "frame sensor sample"],
    prior: Prior,
    alpha: ArrayLike | Rule | None = None,
    *,
    mesh: Mesh | None = None,
    **options: Any,
) -> Solution:
    """`reconstruct` for a stack of frames, in one program. Every field gains a frame axis.

    Args:
        operator, prior, alpha: as for `reconstruct`.
        traces: (frame, sensor, sample).
        mesh: devices to split the frames over.
        options: those of `reconstruct`. A noise level to be estimated is the first frame's.
    """
    shape = np.shape(traces)
    if len(shape) < 2 or not shape[0]:
        raise ValueError(f"The traces have shape {shape}, but must be (frame, sensor, sample).")
    frames = _checks.field(traces, shape, "The traces array", "its shape")
    task = _task(operator, frames[0], prior, alpha, **options)
    return _finite(_solve_frames(task, frames, _mesh.flatten(mesh)))


def _finite(solution: Solution) -> Solution:
    if _checks.count_not_finite(solution.image):
        raise ValueError(
            "The solve diverged to NaN or infinity: lower the optimiser's learning rate, or check "
            "that your own operator passes adjoint_test and your own prior gives finite values."
        )
    return solution


@_jax.jit
def _solve_frames(task: _Task, frames: Array, mesh: Mesh | None) -> Solution:
    def one(task: _Task, traces: Array) -> Solution:
        return _solve(eqx.tree_at(lambda t: t.model.traces, task, traces))

    return _mesh.map_rows(one, task, frames, mesh)


def _task(
    operator: Operator,
    traces: ArrayLike,
    prior: Prior,
    alpha: ArrayLike | Rule | None,
    *,
    solver: AbstractSolver | None = None,
    nonnegative: bool = False,
    noise_std: ArrayLike | str | None = None,
    **statistics: ArrayLike | None,
) -> _Task:
    check_prior(prior)
    if not isinstance(solver, AbstractSolver | None):
        raise TypeError(f"solver is {solver!r:.60}: pass a solver object, such as GMRES(steps=15).")
    if isinstance(alpha, str) and alpha == "discrepancy" and noise_std is None:
        noise_std = "estimate"
    model = make_model(operator, traces, noise_std=noise_std, **statistics)
    if alpha is None or isinstance(alpha, str):
        chosen = _rule(alpha, prior, model)
        needs_noise = not isinstance(chosen, str) or chosen in ("discrepancy", "likelihood")
    else:
        chosen, needs_noise = _number(alpha, model), False
    if noise_std is not None and not needs_noise and model.operator.gains is None:
        raise ValueError(
            "With this alpha, one noise_std for all sensors would change nothing: "
            "leave out alpha or noise_std."
        )
    if solver is None:
        solver = _default_solver(prior, nonnegative, automatic=isinstance(chosen, str))
    return _Task(model, prior, chosen, solver, bool(nonnegative))


def _number(alpha: ArrayLike, model: Model) -> Array:
    # A traced α goes unchecked, to keep host callbacks out of the compiled solve.
    if _checks.peek(alpha) is None:
        return jnp.asarray(_checks.scalar(jnp.asarray(alpha), "alpha"), model.traces.dtype)
    value = _checks.scalar(_checks.positive(alpha, "alpha", or_zero=True), "alpha")
    return _checks.to_device(value.astype(model.traces.dtype))


def _rule(rule: str | None, prior: Prior, model: Model) -> Array | str:
    """The rule that chooses α, or α itself where the noise level fixes it."""
    gaussian = _checks.follows(prior, GaussianPrior)
    enough = len(model.traces) >= rules.FEWEST_FOR_HOLDOUT
    if rule is None:
        if model.noise_std is None:
            rule = "gcv" if gaussian and not enough else "holdout"
        elif has_amplitude(prior):
            return jnp.square(model.noise_std)
        else:
            rule = "discrepancy"
    if not gaussian and not _checks.follows(prior, ProximalPrior):
        raise ValueError("α is chosen only for a prior with a covariance or a prox: pass alpha=.")
    _checks.choice(rule, "The rule for alpha", rules.RULES if gaussian else rules.RULES[:2])
    if rule == "holdout" and not enough:
        raise ValueError(
            f"Choosing α by leaving sensors out needs {rules.FEWEST_FOR_HOLDOUT} sensors, and "
            f'there are {len(model.traces)}: pass a number, or alpha="discrepancy".'
        )
    return rule


def _default_solver(prior: Prior, nonnegative: bool, *, automatic: bool) -> AbstractSolver:
    if _checks.follows(prior, GaussianPrior):
        if nonnegative:
            return ADMM()
        return GolubKahan() if automatic else GMRES(30, tolerance=1e-4)
    if _checks.follows(prior, ProximalPrior):
        return FISTA()
    return GradientDescent(steps=500, tolerance=1e-4)


@_jax.jit
def _solve(task: _Task) -> Solution:
    model, solver = task.model, task.solver
    problem = model.problem(task.prior, 1.0, task.nonnegative)
    if not isinstance(task.alpha, str):
        choice = rules.Choice(task.alpha, 0)
    elif _checks.follows(task.prior, GaussianPrior):
        steps = (solver if isinstance(solver, GolubKahan) else GolubKahan()).steps
        choice = rules.for_covariance(problem, task.alpha, steps, model.noise_std)
    else:
        choice = rules.for_prox(problem, task.alpha, model.noise_std)
    problem = eqx.tree_at(lambda p: p.alpha, problem, choice.alpha)
    spent = choice.evaluations + model.setup_cost
    if choice.projection is not None and isinstance(solver, GolubKahan) and not task.nonnegative:
        solution = solver.solve_from(choice.projection, problem)
        spent -= 2 * solver.steps  # The rule and the solver both count this projection.
    else:
        solution = solver.solve(problem)
    return dataclasses.replace(
        solution, image=model.image(solution.image), evaluations=solution.evaluations + spent
    )
