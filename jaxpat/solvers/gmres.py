"""GMRES on the Tikhonov equation."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks, _jax
from .base import (
    AbstractSolver,
    History,
    Problem,
    Solution,
    check_settings,
    finish,
    require_unconstrained,
)
from .equation import Equation, graft, restarted_gmres, with_implicit_gradient


@final
class GMRES(AbstractSolver):
    """`jax.scipy.sparse.linalg.gmres` on (C KᵀK + αI) x = C Kᵀy.

    Without a `tolerance` it takes exactly `steps` steps, at 2 `steps` + 7 wave solves, and its
    gradient is that of those steps. With one it restarts after every `steps` steps, up to `cycles`
    runs in all, until the relative residual is that small; its gradient is then the implicit one.

    JAX's GMRES keeps no history, so `history=True` runs the steps a second time to record one.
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
        steps = min(self.steps, problem.grid.size)
        cycles = 1 if self.tolerance is None else self.cycles or 10
        frozen = _jax.stop_gradient(equation)
        x, residual, used = _jax.stop_gradient(
            restarted_gmres(frozen.matvec, frozen.rhs, steps, cycles, self.tolerance or 0.0)
        )
        evaluations, history = 1 + used * 2 * (steps + 3), None
        if self.tolerance is not None:
            x = with_implicit_gradient(equation, x, steps * cycles, self.tolerance)
        else:
            replayed, history = _replay(equation, steps, self.history)
            x = graft(x, replayed)
            evaluations += 2 * steps * self.history
        image = x * equation.unit
        return finish(problem, image, residual, self.tolerance, used * steps, evaluations, history)


class _Arnoldi(NamedTuple):
    basis: Array  # v_j
    preimages: Array | None  # C⁻¹ v_j


def _replay(equation: Equation, steps: int, record: bool) -> tuple[Array, History | None]:
    """The same iterate from a scan, which can be differentiated and recorded."""
    shape, dtype = equation.rhs.shape, equation.rhs.dtype
    size, tiny = _jax.norm(equation.rhs), 10 * jnp.finfo(dtype).eps
    first = lambda x: jnp.pad(_jax.divide(x, size).reshape(1, -1), ((0, steps), (0, 0)))

    def step(state: _Arnoldi, j: Array) -> tuple[_Arnoldi, Array]:
        basis, preimages = state
        v = basis[j].reshape(shape)
        gram = equation.gram(v)
        w = (equation.covariance(gram) + equation.alpha * v).ravel()
        h = basis @ w
        h = h + basis @ (w - h @ basis)
        rest = w - h @ basis
        # Once the Krylov space is exhausted, what is left is rounding error.
        length = jnp.where(_jax.norm(rest) > tiny * _jax.norm(w), _jax.norm(rest), 0)
        if preimages is not None:
            preimage = gram.ravel() + equation.alpha * preimages[j] - h @ preimages
            preimages = preimages.at[j + 1].set(_jax.divide(preimage, length))
        basis = basis.at[j + 1].set(_jax.divide(rest, length))
        return _Arnoldi(basis, preimages), h.at[j + 1].set(length)

    start = _Arnoldi(first(equation.rhs), first(equation.back) if record else None)
    outer, inner = _jax.blocks(steps)
    if outer * inner > steps:
        outer, inner = steps, 1
    index = jnp.arange(steps).reshape(outer, inner)
    (basis, preimages), columns = _jax.checkpointed_scan(step, start, index)
    hessenberg = columns.reshape(steps, steps + 1).T
    unused = jnp.all(hessenberg == 0, axis=0).astype(dtype)
    q, r = jnp.linalg.qr(hessenberg + jnp.eye(steps + 1, steps, -1, dtype) * unused[None])
    solve = lambda target: jax.scipy.linalg.solve_triangular(r, target)
    x = (solve(size * q[0]) @ basis[:-1]).reshape(shape)
    if preimages is None:
        return x, None

    def after(count: Array) -> History:
        y = solve(jnp.where(jnp.arange(steps) < count, size * q[0], 0))
        left = (-hessenberg @ y).at[0].add(size)
        iterate, descent = (y @ basis[:-1]).reshape(shape), (left @ preimages).reshape(shape)
        return History(_jax.norm(left), equation.functional(iterate, descent))

    return x, jax.lax.map(after, jnp.arange(steps + 1))
