"""What solvers take and return."""

import abc
from typing import Any, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .. import _checks
from ..geometry import Grid
from ..operators import Operator
from ..priors import GaussianPrior, Prior

Contract = TypeVar("Contract")

# A fixed number of steps counts as converged below this relative residual.
CONVERGED = 1e-4


@final
class Problem(eqx.Module):
    """What a solver is given: minimise ½‖Kx − y‖² plus α times the prior's term.

    Means are already subtracted and the noise is white. `data` is y. Where `floor` is not None,
    the image must stay at or above it.
    """

    operator: Operator
    data: Array
    prior: Prior
    alpha: Float[Array, ""]
    floor: Array | None = None

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    def forward(self, x: Array) -> Array:
        """K x."""
        return self.operator(x).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        """Kᵀ y."""
        return self.operator.adjoint(y).astype(y.dtype)

    def covariance(self, x: Array) -> Array:
        """C x, for a Gaussian prior."""
        return self.prior_as(GaussianPrior).covariance(x, self.grid).astype(x.dtype)

    def project(self, x: Array) -> Array:
        """The nearest image that respects the floor."""
        return x if self.floor is None else jnp.maximum(x, self.floor)

    def prior_as(self, contract: type[Contract]) -> Contract:
        """The prior, or an error if it does not follow that contract."""
        if not _checks.follows(self.prior, contract):
            methods = " and ".join(name for name in dir(contract) if not name.startswith("_"))
            raise TypeError(
                f"This solver needs a prior with a `{methods}` method, and "
                f"{type(self.prior).__name__} has none: leave solver= out, or use GMRES or CG for "
                "a covariance, FISTA for a prox, and GradientDescent for a penalty."
            )
        return self.prior

    def solution(
        self,
        image: Float[Array, "*grid"],
        *,
        residual: Array,
        steps: Array | int,
        evaluations: Array | int,
        tolerance: float | None = None,
        history: "History | None" = None,
    ) -> "Solution":
        """What a solver returns.

        Args:
            image: the last iterate.
            residual: how far it is from solving the problem, relative to the zero image.
            steps: the steps taken.
            evaluations: the applications of K or Kᵀ.
            tolerance: the residual that counts as converged; 1e-4 by default.
            history: the residual and the functional at each step.
        """
        return Solution(
            image=image,
            alpha=self.alpha,
            residual=residual,
            converged=residual <= (CONVERGED if tolerance is None else tolerance),
            evaluations=jnp.asarray(evaluations, jnp.int32),
            steps=jnp.asarray(steps, jnp.int32),
            history=history,
        )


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
    """An algorithm and its settings. Subclass it to pass a solver of your own as `solver=`."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Minimise the problem's functional. This runs under jit."""


def check_settings(steps: Any, tolerance: Any) -> None:
    _checks.count(steps, "steps")
    if tolerance is not None:
        _checks.static_number(tolerance, "tolerance")


def require_unconstrained(problem: Problem, solver: AbstractSolver) -> None:
    problem.prior_as(GaussianPrior)
    if problem.floor is not None:
        raise ValueError(
            f"{type(solver).__name__} solves a linear equation and cannot keep the image "
            "non-negative: leave solver= out, or use ADMM()."
        )
