"""What solvers take and return."""

import abc
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .. import _checks
from ..geometry import Grid

# A fixed number of steps counts as converged below this relative residual.
CONVERGED = 1e-4


@final
class Problem(eqx.Module):
    """Minimise ½‖Kx − y‖² plus α times the prior's term, with x ≥ `floor` where one is given."""

    operator: Any
    data: Array
    prior: Any
    alpha: Float[Array, ""]
    floor: Array | None = None

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    def forward(self, x: Array) -> Array:
        return self.operator(x).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y).astype(y.dtype)

    def covariance(self, x: Array) -> Array:
        return self.prior.covariance(x, self.grid).astype(x.dtype)

    def project(self, x: Array) -> Array:
        return x if self.floor is None else jnp.maximum(x, self.floor)


@final
class History(eqx.Module):
    """The relative residual and the functional before each step and after the last.

    After an early stop the last values repeat. A denoiser has no functional, and nor has `ADMM`.
    """

    residual: Float[Array, " step"]
    functional: Float[Array, " step"] | None


@final
class Solution(eqx.Module):
    """An image, and how its solve ended.

    `residual` is computed afresh from the image. For a Gaussian prior it is the relative residual
    of (C KᵀK + αI) x = C Kᵀy; otherwise it is the norm of the (proximal) gradient over ‖Kᵀy‖.
    `evaluations` counts every application of K or Kᵀ, those that chose α too.
    """

    image: Float[Array, "*grid"]
    alpha: Float[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]
    steps: Int[Array, ""]
    history: History | None = None


class AbstractSolver(eqx.Module):
    """An algorithm and its settings."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution: ...


def check_settings(steps: Any, tolerance: Any) -> None:
    _checks.count(steps, "steps")
    if tolerance is not None:
        _checks.static_number(tolerance, "tolerance")


def finish(
    problem: Problem,
    image: Array,
    residual: Array,
    tolerance: float | None,
    steps: Any,
    evaluations: Any,
    history: History | None = None,
) -> Solution:
    converged = residual <= (CONVERGED if tolerance is None else tolerance)
    evaluations, steps = (jnp.asarray(n, jnp.int32) for n in (evaluations, steps))
    return Solution(image, problem.alpha, residual, converged, evaluations, steps, history)


def require_method(problem: Problem, solver: AbstractSolver, method: str) -> None:
    if not hasattr(problem.prior, method):
        raise TypeError(
            f"{type(solver).__name__} needs a prior with a `{method}` method, and "
            f"{type(problem.prior).__name__} has none: leave solver= out, or use GMRES or CG for "
            "a covariance, FISTA for a prox, and GradientDescent for a penalty."
        )


def require_unconstrained(problem: Problem, solver: AbstractSolver) -> None:
    require_method(problem, solver, "covariance")
    if problem.floor is not None:
        raise ValueError(
            f"{type(solver).__name__} solves a linear equation and cannot keep the image "
            "non-negative: leave solver= out, or use ADMM()."
        )
