"""The equation (C KᵀK + αI) x = C Kᵀy, scaled so that float32 holds it in any units."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .. import _jax
from .base import Problem

Matvec = Callable[[Array], Array]
Shadow = Callable[[Matvec, Array, Array], Array]


def _size(x: Array) -> Array:
    size = _jax.norm(x)
    return jnp.where(size == 0, 1, size)


@final
class Equation(eqx.Module):
    """`gram`, `covariance` and `rhs` are of size about 1, and the image is `unit * x`.

    Making one costs a wave solve.
    """

    problem: Problem
    back: Array  # Kᵀy
    rhs: Array  # C Kᵀy
    alpha: Array
    unit: Array
    gram_size: Array
    covariance_size: Array
    energy: Array  # ½‖y‖²

    def __init__(self, problem: Problem) -> None:
        data_size = _size(problem.data)
        y = problem.data / data_size
        back = problem.adjoint(y)
        back_size = _size(back)
        rhs = problem.covariance(back / back_size)
        self.problem = problem
        self.gram_size, self.covariance_size = back_size**2, _size(rhs)
        self.back, self.rhs = back / back_size, rhs / self.covariance_size
        self.alpha = problem.alpha / self.covariance_size / self.gram_size
        self.unit = data_size / back_size
        self.energy = jnp.sum(y**2) / 2

    def gram(self, x: Array) -> Array:
        return self.problem.adjoint(self.problem.forward(x)) / self.gram_size

    def covariance(self, x: Array) -> Array:
        return self.problem.covariance(x) / self.covariance_size

    def matvec(self, x: Array) -> Array:
        return self.covariance(self.gram(x)) + self.alpha * x

    def residual(self, x: Array) -> Array:
        return _jax.norm(self.rhs - self.matvec(x))

    def functional(self, x: Array, descent: Array) -> Array:
        """In the problem's own units, given the negative gradient Kᵀy − (KᵀK + αC⁻¹) x."""
        scaled = self.energy - jnp.sum(x * (self.back + descent)) / 2
        return scaled * self.gram_size * self.unit**2


def gmres_cycle(matvec: Matvec, rhs: Array, steps: int) -> Array:
    """`steps` steps of JAX's GMRES from zero, for `rhs` of size 1, at one `matvec` a step.

    JAX would apply the operator twice more: for the first residual, which is `rhs`, and for the
    last, which it drops. It solves M A x = M b, so the operator goes in M, and b carries a mark
    that A clears. Only residuals then reach M marked, and the compiler prunes the other branch.
    """
    flat, zero = rhs.ravel(), jnp.zeros((), rhs.dtype)
    product = lambda x: matvec(x.reshape(rhs.shape)).ravel()
    clear = lambda v: (v[0], zero)
    apply = lambda v: (jax.lax.cond(v[1] != 0, lambda _: flat, product, v[0]), zero)
    options = {"tol": 0.0, "restart": steps, "maxiter": 1, "solve_method": "incremental"}
    return gmres(clear, (flat, zero + 1), M=apply, **options)[0][0].reshape(rhs.shape)


def restarted_gmres(
    matvec: Matvec, rhs: Array, steps: int, cycles: int, tolerance: float
) -> tuple[Array, Array, Array]:
    """The solution, its true residual's norm, and the cycles used."""
    goal = tolerance * _jax.norm(rhs)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, used = carry
        size = _size(residual)
        x = x + size * gmres_cycle(matvec, residual / size, steps)
        return x, rhs - matvec(x), used + 1

    going = lambda carry: (carry[2] < cycles) & (_jax.norm(carry[1]) > goal)
    x, residual, used = jax.lax.while_loop(going, cycle, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))
    return x, _jax.norm(residual), used


def with_gradient_of(shadow: Shadow, equation: Equation, x: Array) -> Array:
    """`x` with the derivative of `shadow(matvec, rhs, x)`, which runs only when differentiated."""
    # A user's operator may hold traced values in a closure, where no derivative rule sees them.
    matvec = eqx.filter_closure_convert(lambda v: equation.matvec(v), equation.rhs)
    return _graft((matvec, equation.rhs), jax.lax.stop_gradient(x), shadow=shadow)


@eqx.filter_custom_jvp
def _graft(system: tuple[Matvec, Array], x: Array, *, shadow: Shadow) -> Array:
    return x


@_graft.def_jvp
def _graft_jvp(primals: tuple, tangents: tuple, *, shadow: Shadow) -> tuple[Array, Array]:
    system, x = primals
    tangent = eqx.filter_jvp(lambda s: shadow(s[0], s[1], x), (system,), tangents[:1])[1]
    return _graft(system, x, shadow=shadow), jnp.zeros_like(x) if tangent is None else tangent


def with_implicit_gradient(equation: Equation, x: Array, steps: int, tolerance: float) -> Array:
    """`x` with the derivative of the exact solution, by one more solve of about `steps` steps."""
    length = min(steps, 100, x.size)
    cycles = 2 * -(-steps // length)
    solve = lambda matvec, rhs: restarted_gmres(matvec, rhs, length, cycles, tolerance)[0]

    def shadow(matvec: Matvec, rhs: Array, x: Array) -> Array:
        residual = rhs - matvec(x)
        change = residual - jax.lax.stop_gradient(residual)
        return jax.lax.custom_linear_solve(lambda v: matvec(v), change, solve, solve)

    return with_gradient_of(shadow, equation, x)
