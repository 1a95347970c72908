"""Any linear function or Equinox module as the factor of a covariance."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _jax
from ..geometry import Grid
from ..geometry.grid import as_image
from .base import AbstractGaussianPrior, image_from, white_noise


@final
class Covariance(AbstractGaussianPrior):
    """The Gaussian prior C = F Fᵀ, to write or learn a covariance that is always a valid one.

    Args:
        factor: a function or module from an image to an image. F is its Jacobian at zero, so a
            linear one is its own F.
    """

    factor: Callable[[Array], Array]

    def _linear(self, like: Array) -> Callable[[Array], Array]:
        return jax.linearize(lambda x: image_from(self.factor, x), jnp.zeros_like(like))[1]

    def covariance(self, image: Float[ArrayLike, "*grid"], grid: Grid) -> Float[Array, "*grid"]:
        x = as_image(image, grid)
        factor = self._linear(x)
        return factor(_jax.transpose(factor, x)(x))

    def sample(self, key: PRNGKeyArray, grid: Grid) -> Float[Array, "*grid"]:
        return self.from_white(white_noise(key, grid.shape), grid)

    def white_shape(self, grid: Grid) -> tuple[int, ...]:
        return grid.shape

    def from_white(self, white: Array, grid: Grid) -> Float[Array, "*grid"]:
        return self._linear(white)(white)
