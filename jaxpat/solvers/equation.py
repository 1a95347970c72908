"""The equation (C KᵀK + αI) x = C Kᵀy, scaled so that float32 holds it in any units."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .. import _jax
from .base import Problem

Matvec = Callable[[Array], Array]


def size_of(x: Array) -> Array:
    """The norm, or 1 for zeros, to divide by."""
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
    rhs_size: Array  # 0 where there is nothing to solve
    energy: Array  # ½‖y‖²

    def __init__(self, problem: Problem) -> None:
        data_size = size_of(problem.data)
        y = problem.data / data_size
        back = problem.adjoint(y)
        back_size = size_of(back)
        rhs = problem.covariance(back / back_size)
        self.problem = problem
        self.rhs_size = _jax.norm(rhs)
        self.gram_size = back_size**2
        self.covariance_size = jnp.where(self.rhs_size == 0, 1, self.rhs_size)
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
