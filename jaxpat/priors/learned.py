"""Any function or Equinox module as a prior. Its arrays can be trained through `reconstruct`."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _jax
from ..geometry import Grid
from ..geometry.grid import as_image
from .base import AbstractGaussianPrior


def _image_from(model: Callable[[Array], Array], x: Array) -> Array:
    result = model(x)
    if jnp.shape(result) != x.shape:
        raise ValueError(
            f"The model turns shape {x.shape} into {jnp.shape(result)}, but must return an image "
            "of the same shape: add and remove a network's channel axis inside it."
        )
    return result.astype(x.dtype)


@final
class Penalty(eqx.Module):
    """The differentiable penalty `sum(model(image))`."""

    model: Callable[[Array], Array]

    def penalty(self, image: Float[ArrayLike, "*grid"], grid: Grid) -> Float[Array, ""]:
        x = as_image(image, grid)
        return jnp.sum(self.model(x)).astype(x.dtype)


@final
class Denoiser(eqx.Module):
    """A plug-in denoiser, `model(image)`, in the place of a proximal step.

    Each step moves the share w / (1 + w) of the way to the denoised image, where w is α times the
    step size. So α still sets the prior's strength.
    """

    model: Callable[[Array], Array]

    def prox(
        self, image: Float[ArrayLike, "*grid"], weight: Array | float, grid: Grid
    ) -> Float[Array, "*grid"]:
        x = as_image(image, grid)
        return x + weight / (1 + weight) * (_image_from(self.model, x) - x)


@final
class Covariance(AbstractGaussianPrior):
    """The Gaussian prior C = F Fᵀ, where F is the Jacobian at zero of `factor`, image to image.

    So C is symmetric and never negative, whatever the module. A linear `factor` is its own F.
    """

    factor: Callable[[Array], Array]

    def _linear(self, like: Array) -> Callable[[Array], Array]:
        return jax.linearize(lambda x: _image_from(self.factor, x), jnp.zeros_like(like))[1]

    def covariance(self, image: Float[ArrayLike, "*grid"], grid: Grid) -> Float[Array, "*grid"]:
        x = as_image(image, grid)
        factor = self._linear(x)
        return factor(_jax.transpose(factor, x)(x))

    def sample(self, key: PRNGKeyArray, grid: Grid) -> Float[Array, "*grid"]:
        noise = jax.random.normal(key, grid.shape, _jax.default_float())
        return self._linear(noise)(noise)
