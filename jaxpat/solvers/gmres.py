"""GMRES on the Tikhonov equation."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .. import _checks, _jax
from . import arnoldi
from .base import (
    AbstractSolver,
    History,
    Problem,
    Solution,
    check_settings,
    require_unconstrained,
)
from .derivatives import with_implicit_gradient, with_twin
from .equation import Check, Equation, Matvec, size_of

# JAX orthogonalises each vector once, which holds for about this many steps.
_STEPS_BY_JAX = 30


@final
class GMRES(AbstractSolver):
    """`jax.scipy.sparse.linalg.gmres` on (C KᵀK + αI) x = C Kᵀy: the paper's solver.

    JAX's loop can be neither watched nor differentiated, and loses orthogonality. So with a
    history, a callback or a gradient, and beyond 30 steps, our own scan takes the same steps.

    Args:
        steps: without a `tolerance`, exactly this many; the gradient is that of those steps. With
            one, the steps between restarts.
        tolerance: the relative residual to stop at. The gradient is then that of the minimiser, and
            warns if the solve has not converged.
        cycles: the most runs of `steps` steps; 10 by default.
        history: keep the residual and the functional of each step.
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
        equation, steps = Equation(problem), min(self.steps, problem.grid.size)
        if self.tolerance is None:
            return self._fixed(equation, steps)
        return self._restarted(equation, steps, self.tolerance)

    def _fixed(self, equation: Equation, steps: int) -> Solution:
        problem, history = equation.problem, None
        first, opening, spent = _start(equation)

        def report(step: Array, change: Array, residual: Array) -> None:
            problem.report(step, (first + change) * equation.unit, residual)

        watched = None if problem.watcher is None else report
        if self.history:
            descent = opening.pull
            if problem.initial is not None:
                descent -= equation.alpha * equation.preimage(first)
            change, history = arnoldi.recorded(
                equation, first, opening.gap, descent, steps, watched
            )
        elif watched or steps > _STEPS_BY_JAX:
            change = arnoldi.solve(equation.matvec, opening.gap, steps, watched)
        else:
            change = with_twin(
                lambda matvec, rhs: _cycle(matvec, rhs, steps),
                lambda matvec, rhs: arnoldi.solve(matvec, rhs, steps),
                equation,
                opening.gap,
            )
            spent += 4
        x = first + change
        check = equation.check(x)
        residual = _jax.norm(check.gap)
        if history is not None:
            # The recurrence goes on falling where rounding has stopped the true residual.
            floored = jnp.maximum(history.residual, jax.lax.stop_gradient(residual))
            history = History(floored.at[-1].set(residual), history.functional)
        return problem.solution(
            x * equation.unit,
            residual=residual,
            steps=steps,
            evaluations=spent + 2 * steps + 2,
            error=equation.error(check.gap, x),
            misfit=check.misfit,
            history=history,
        )

    def _restarted(self, live: Equation, steps: int, tolerance: float) -> Solution:
        problem, equation, cycles = live.problem, _jax.stop_gradient(live), self.cycles or 10
        first, opening, spent = _start(equation)

        def cycle(carry: tuple[Array, Check, Array]) -> tuple[Array, Check, Array]:
            x, check, used = carry
            x = x + _cycle(lambda v: equation.matvec(v), check.gap, steps)
            check = equation.check(x)
            equation.problem.report((used + 1) * steps, x * equation.unit, _jax.norm(check.gap))
            return x, check, used + 1

        def going(carry: tuple[Array, Check, Array]) -> Array:
            _, check, used = carry
            return (used < cycles) & (_jax.norm(check.gap) > tolerance)

        carry = jax.lax.while_loop(going, cycle, (first, opening, jnp.int32(0)))
        x, check, used = _jax.stop_gradient(carry)
        error = equation.error(check.gap, x)
        x = with_implicit_gradient(live, x, check.pull / equation.least, error, steps * cycles)
        return problem.solution(
            x * live.unit,
            residual=_jax.norm(check.gap),
            steps=used * steps,
            evaluations=spent + used * 2 * (steps + 3),
            error=error,
        )


def _start(equation: Equation) -> tuple[Array, Check, int]:
    """The first x, its residual, and the wave solves so far."""
    initial = equation.initial()
    if initial is not None:
        return initial, equation.check(initial), 3
    one = jnp.ones((), equation.rhs.dtype)
    return jnp.zeros_like(equation.rhs), Check(equation.back, equation.rhs, one), 1


def _cycle(matvec: Matvec, rhs: Array, steps: int) -> Array:
    """`steps` steps from zero. JAX's first and last residuals take one more `matvec` each."""
    size = size_of(rhs)
    options = {"tol": 0.0, "restart": steps, "maxiter": 1, "solve_method": "incremental"}
    return size * gmres(matvec, rhs / size, **options)[0]
