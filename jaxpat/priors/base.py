"""What the built-in priors share."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..geometry import Grid


class AbstractGaussianPrior(eqx.Module):
    """A base class for a `GaussianPrior` whose parameters JAX can trace and train.

    Solvers need only `covariance`; posterior draws need `sample` too. C is never inverted.
    """

    has_amplitude: ClassVar[bool] = True
    """Whether C is in the image's units squared, so that the noise level fixes α."""

    @abc.abstractmethod
    def covariance(self, image: Float[ArrayLike, "*grid"], grid: Grid) -> Float[Array, "*grid"]:
        """C applied to an image. C must be symmetric and positive definite."""

    def sample(self, key: PRNGKeyArray, grid: Grid) -> Float[Array, "*grid"]:
        """One draw of mean 0 and covariance C."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot be sampled: give it a method sample(key, grid), "
            "or write it as Covariance(factor)."
        )


def image_from(model: Callable[[Array], Array], x: Array) -> Array:
    result = model(x)
    if jnp.shape(result) != x.shape:
        raise ValueError(
            f"The model turns shape {x.shape} into {jnp.shape(result)}, but must return an image "
            "of the same shape: add and remove a network's channel axis inside it."
        )
    return result.astype(x.dtype)
