"""The equation (C KᵀK + αI) x = C Kᵀy, scaled so that float32 holds it in any units."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from .. import _jax
from .base import Problem

Matvec = Callable[[Array], Array]


def size_of(x: Array, constant: bool = True) -> Array:
    """The norm, or 1 for zeros, to divide by. A `constant` one is no part of any derivative."""
    size = _jax.norm(jax.lax.stop_gradient(x) if constant else x)
    return jnp.where(size == 0, 1, size)


class Check(NamedTuple):
    """What two wave solves say of an image."""

    pull: Array  # Kᵀ(y − Kx)
    gap: Array  # C Kᵀ(y − Kx) − αx
    misfit: Array


@final
class Equation(eqx.Module):
    """`gram`, `covariance` and `rhs` are of size about 1, and the image is `unit * x`.

    Making one costs a wave solve.
    """

    problem: Problem
    data: Array
    back: Array  # Kᵀy
    rhs: Array  # C Kᵀy
    alpha: Array
    unit: Array
    back_size: Array
    covariance_size: Array

    def __init__(self, problem: Problem, *, invariant: bool = True) -> None:
        """`invariant` says that the solver's iterates do not depend on the scales chosen here."""
        data_size = size_of(problem.data, invariant)
        self.problem, self.data = problem, problem.data / data_size
        back = problem.adjoint(self.data)
        self.back_size = size_of(back, invariant)
        self.back = back / self.back_size
        rhs = problem.covariance(self.back)
        self.covariance_size = size_of(rhs, invariant)
        self.rhs = rhs / self.covariance_size
        self.alpha = problem.alpha / self.covariance_size / self.back_size**2
        self.unit = data_size / self.back_size

    def gram(self, x: Array) -> Array:
        return self.problem.adjoint(self.problem.forward(x)) / self.back_size**2

    def covariance(self, x: Array) -> Array:
        return self.problem.covariance(x) / self.covariance_size

    def matvec(self, x: Array) -> Array:
        return self.covariance(self.gram(x)) + self.alpha * x

    def check(self, x: Array) -> Check:
        left = self.data - self.problem.forward(x) / self.back_size
        pull = self.problem.adjoint(left) / self.back_size
        misfit = _jax.divide(_jax.norm(left), _jax.norm(self.data))
        return Check(pull, self.covariance(pull) - self.alpha * x, misfit)

    @property
    def least(self) -> Array:
        """No eigenvalue is below α, and one below rounding error cannot be told from zero."""
        return jnp.maximum(self.alpha, jnp.finfo(self.alpha.dtype).eps ** 1.5)

    def error(self, gap: Array, x: Array) -> Array:
        """About the most that x, whose residual is `gap`, can be from the solution."""
        return _jax.ratio(_jax.norm(gap), self.least * _jax.norm(x))

    def initial(self) -> Array | None:
        return None if self.problem.initial is None else self.problem.initial / self.unit

    def preimage(self, x: Array) -> Array:
        """About C⁻¹x, by no wave solve. Rough detail that C cannot make is left out."""
        size = size_of(x)
        tolerance = float(jnp.finfo(x.dtype).eps) ** 0.75
        return size * cg(lambda v: self.covariance(v), x / size, tol=tolerance, maxiter=1000)[0]

    def functional(self, x: Array, descent: Array) -> Array:
        """In the problem's own units, given the negative gradient Kᵀy − (KᵀK + αC⁻¹) x."""
        scaled = (jnp.sum(self.data**2) - jnp.sum(x * (self.back + descent))) / 2
        return scaled * (self.back_size * self.unit) ** 2
