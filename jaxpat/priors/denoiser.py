"""Any function or Equinox module as a plug-in denoiser."""

from collections.abc import Callable
from typing import final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..geometry import Grid
from ..geometry.grid import as_image
from .base import AbstractPrior, image_from


@final
class Denoiser(AbstractPrior):
    """A plug-in denoiser in the place of a proximal step, to use a network as a prior.

    Each step moves the share w / (1 + w) of the way to the denoised image, where w is α times the
    step size. So α still sets the prior's strength.

    Args:
        model: a function or module from an image to a cleaner one.
    """

    model: Callable[[Array], Array]

    def prox(
        self, image: Float[ArrayLike, "*grid"], weight: Array | float, grid: Grid
    ) -> Float[Array, "*grid"]:
        x = as_image(image, grid)
        return x + weight / (1 + weight) * (image_from(self.model, x) - x)

    def prox_start(self, image: Array) -> None:
        return None

    def prox_from(
        self, state: None, image: Array, weight: Array, grid: Grid, floor: Array | None
    ) -> tuple[Array, None]:
        """A denoiser minimises nothing, so under a bound it is simply clipped."""
        x = self.prox(image, weight, grid)
        return x if floor is None else jnp.maximum(x, floor), None
