"""From traces to an image."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax, _mesh
from ..solvers import ADMM, FISTA, GMRES, AbstractSolver, GolubKahan, GradientDescent, Solution
from . import alpha as rules
from .alpha import Rule
from .model import Model, make_model


def reconstruct(
    operator: Any,
    traces: Float[ArrayLike, "sensor sample"],
    prior: Any,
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

    Args:
        prior: anything with `covariance(image, grid)`, `prox(image, weight, grid)` or
            `penalty(image, grid)`.
        alpha: a number, or the rule that chooses it. The default is "holdout", the α that best
            predicts sensors left out of the fit ("gcv" for under four sensors). With `noise_std` it
            is the noise's variance for a prior in physical units, which gives the MAP estimate,
            and else "discrepancy".
        solver: by default restarted `GMRES` for a covariance (`GolubKahan` when a rule chooses α,
            `ADMM` when non-negative), `FISTA` for a prox, and `GradientDescent` for a penalty.
        nonnegative: keep the image at or above zero.
        prior_mean: a number or an image; the prior applies to the deviation from it.
        noise_mean: a number, one for each sensor, or an array like the traces.
        noise_std: a number, one for each sensor, or "estimate".
        noise_correlation: the noise's correlation in time at lags 0, 1, 2, …; zero after the last.
    """
    noise = noise_mean, noise_std, noise_correlation
    task = _checked(operator, traces, prior, alpha, solver, nonnegative, prior_mean, *noise)
    return _finite(solve(*task))


def reconstruct_frames(
    operator: Any,
    traces: Float[ArrayLike, "frame sensor sample"],
    prior: Any,
    alpha: ArrayLike | Rule | None = None,
    *,
    mesh: Mesh | None = None,
    **options: Any,
) -> Solution:
    """`reconstruct` for each frame in turn, in one program. Every field gains a frame axis.

    With a `mesh`, each device takes its share of the frames. `options` are those of `reconstruct`;
    a noise level that must be estimated is taken from the first frame.
    """
    shape = np.shape(traces)
    if len(shape) < 2 or not shape[0]:
        raise ValueError(f"The traces have shape {shape}, but must be (frame, sensor, sample).")
    frames = _checks.field(traces, shape, "The traces array", "its shape")
    task = _checked(operator, frames[0], prior, alpha, **options)
    return _finite(_solve_frames(task, frames, _mesh.flatten(mesh)))


def _finite(solution: Solution) -> Solution:
    if _checks.count_not_finite(solution.image):
        raise ValueError(
            "The solve diverged to NaN or infinity: lower the optimiser's learning rate, or check "
            "that your own operator passes adjoint_test and your own prior gives finite values."
        )
    return solution


@_jax.jit
def _solve_frames(task: tuple[Any, ...], frames: Array, mesh: Mesh | None) -> Solution:
    one = lambda task, y: solve(eqx.tree_at(lambda m: m.traces, task[0], y), *task[1:])
    return _mesh.map_rows(one, task, frames, mesh)


def _checked(
    operator: Any,
    traces: ArrayLike,
    prior: Any,
    alpha: Any,
    solver: AbstractSolver | None = None,
    nonnegative: bool = False,
    prior_mean: Any = None,
    noise_mean: Any = None,
    noise_std: Any = None,
    noise_correlation: Any = None,
) -> tuple[Model, Any, Array | str, AbstractSolver, bool]:
    kind = _kind(prior)
    if not isinstance(solver, AbstractSolver | None):
        raise TypeError(f"solver is {solver!r:.60}: pass a solver object, such as GMRES(steps=15).")
    if isinstance(alpha, str) and alpha == "discrepancy" and noise_std is None:
        noise_std = "estimate"
    model = make_model(operator, traces, prior_mean, noise_mean, noise_std, noise_correlation)
    chosen = _alpha(alpha, prior, kind, model)
    unused = chosen in ("holdout", "gcv") if isinstance(chosen, str) else alpha is not None
    if unused and noise_std is not None and model.operator.gains is None:
        raise ValueError(
            "With this alpha, one noise_std for all sensors would change nothing: "
            "leave out alpha or noise_std."
        )
    if solver is None:
        solver = _default_solver(kind, nonnegative, isinstance(chosen, str))
    return model, prior, chosen, solver, bool(nonnegative)


def _kind(prior: Any) -> str:
    for method in ("covariance", "prox", "penalty"):
        if hasattr(prior, method) and not isinstance(prior, type):
            return method
    raise TypeError(
        f"The prior, {prior!r:.60}, is no object with a covariance, prox or penalty method: use "
        "one such as FourierSobolev(s, length_scale), or wrap a function in Penalty or Denoiser."
    )


def _alpha(alpha: Any, prior: Any, kind: str, model: Model) -> Array | str:
    if alpha is not None and not isinstance(alpha, str):
        # A traced α goes unchecked, to keep host callbacks out of the compiled solve.
        if _checks.peek(alpha) is None:
            return jnp.asarray(_checks.scalar(jnp.asarray(alpha), "alpha"), model.traces.dtype)
        value = _checks.scalar(_checks.positive(alpha, "alpha", or_zero=True), "alpha")
        return _checks.to_device(value.astype(model.traces.dtype))
    gaussian, enough = kind == "covariance", len(model.traces) >= rules.FEWEST_FOR_HOLDOUT
    if alpha is None:
        if model.noise_std is None:
            alpha = "gcv" if gaussian and not enough else "holdout"
        elif gaussian and getattr(prior, "has_amplitude", True):
            return jnp.square(model.noise_std)
        else:
            alpha = "discrepancy"
    if kind == "penalty":
        raise ValueError("α is chosen only for a prior with a covariance or a prox: pass alpha=.")
    _checks.choice(alpha, "The rule for alpha", rules.RULES if gaussian else rules.RULES[:2])
    if alpha == "holdout" and not enough:
        raise ValueError(
            f"Choosing α by leaving sensors out needs {rules.FEWEST_FOR_HOLDOUT} sensors, and "
            f'there are {len(model.traces)}: pass a number, or alpha="discrepancy".'
        )
    return alpha


def _default_solver(kind: str, nonnegative: bool, automatic: bool) -> AbstractSolver:
    if kind != "covariance":
        return FISTA() if kind == "prox" else GradientDescent(steps=500, tolerance=1e-4)
    if nonnegative:
        return ADMM()
    return GolubKahan() if automatic else GMRES(30, tolerance=1e-4)


@_jax.jit
def solve(
    model: Model, prior: Any, alpha: Array | str, solver: AbstractSolver, nonnegative: bool
) -> Solution:
    problem = model.problem(prior, 1.0, nonnegative)
    if not isinstance(alpha, str):
        choice = rules.Choice(alpha, 0)
    elif hasattr(prior, "covariance"):
        steps = (solver if isinstance(solver, GolubKahan) else GolubKahan()).steps
        choice = rules.for_covariance(problem, alpha, steps, model.noise_std)
    else:
        choice = rules.for_prox(problem, alpha, model.noise_std)
    problem = eqx.tree_at(lambda p: p.alpha, problem, choice.alpha)
    spent = choice.evaluations + model.setup_cost
    if choice.projection is not None and isinstance(solver, GolubKahan) and not nonnegative:
        solution, spent = solver.solve_from(choice.projection, problem), spent - 2 * solver.steps
    else:
        solution = solver.solve(problem)
    changed = model.image(solution.image), solution.evaluations + spent
    return eqx.tree_at(lambda s: (s.image, s.evaluations), solution, changed)
