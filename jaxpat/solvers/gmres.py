"""GMRES on the Tikhonov equation."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import _checks, _jax
from . import arnoldi
from .base import (
    AbstractSolver,
    Problem,
    Solution,
    check_settings,
    require_unconstrained,
)
from .cycles import gmres_cycle, restarted_gmres
from .derivatives import with_gradient_of, with_implicit_gradient
from .equation import Equation


@final
class GMRES(AbstractSolver):
    """`jax.scipy.sparse.linalg.gmres` on (C KᵀK + αI) x = C Kᵀy: the paper's solver.

    Args:
        steps: without a `tolerance`, exactly this many, at 2 `steps` + 7 wave solves; the gradient
            is that of those steps. With one, the steps between restarts.
        tolerance: the relative residual to stop at. The gradient is then the implicit one.
        cycles: the most runs of `steps` steps; 10 by default.
        history: JAX's GMRES keeps none, so this runs the steps a second time to record one.
    """

    steps: int = eqx.field(default=15, static=True)
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    cycles: int | None = eqx.field(default=None, static=True, kw_only=True)
    history: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.steps, self.tolerance)
        if self.cycles is not None:
            _checks.count(self.cycles, "cycles")
            if self.tolerance is None:
                raise ValueError("GMRES restarts only to reach a tolerance: give tolerance= too.")
        if self.history and self.tolerance is not None:
            raise ValueError("Restarted GMRES has no history: leave tolerance out, or use CG.")

    def solve(self, problem: Problem) -> Solution:
        require_unconstrained(problem, self)
        equation = Equation(problem)
        frozen, steps = _jax.stop_gradient(equation), min(self.steps, problem.grid.size)
        if self.tolerance is None:
            x = jax.lax.stop_gradient(gmres_cycle(lambda v: frozen.matvec(v), frozen.rhs, steps))
            residual, used = frozen.residual(x), (frozen.rhs_size != 0).astype(jnp.int32)
            x = with_gradient_of(lambda a, b, _: arnoldi.solve(a, b, steps), equation, x)
            evaluations = 5 + used * 2 * (steps + 1)
        else:
            cycles = self.cycles or 10
            x, residual, used = _jax.stop_gradient(
                restarted_gmres(
                    lambda v: frozen.matvec(v), frozen.rhs, steps, cycles, self.tolerance
                )
            )
            x = with_implicit_gradient(equation, x, steps * cycles, self.tolerance)
            evaluations = 1 + used * 2 * (steps + 3)
        history = None
        if self.history:
            history, evaluations = arnoldi.history(frozen, steps), evaluations + 2 * steps
        return problem.solution(
            x * equation.unit,
            residual=residual,
            steps=used * steps,
            evaluations=evaluations,
            tolerance=self.tolerance,
            history=history,
        )
