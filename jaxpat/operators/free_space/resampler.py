"""From even steps in time to the samples."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ... import _jax
from .kernel import IN_BOUNDS, Kernel


@final
class Resampler(eqx.Module):
    """Smooths values on `count` nodes by the kernel, and reads them at `places`, in nodes.

    The values are even about node 0, as a wave that starts from rest is in time.
    """

    count: int = eqx.field(static=True)
    nodes: Int[Array, "tap sample"]
    taps: Float[Array, "tap sample"]

    def __init__(
        self, kernel: Kernel, count: int, places: Float[Array, " sample"], gain: Array | float = 1.0
    ) -> None:
        cells, taps = kernel.taps(places)
        offsets = np.arange(kernel.width, dtype=np.int32) - kernel.lead
        self.count, self.taps = count, taps.T * jnp.reshape(gain, (1, -1))
        self.nodes = jnp.minimum(jnp.abs(cells[None] + offsets[:, None]), count - 1)

    def __call__(self, values: Float[Array, "point node"]) -> Float[Array, "point sample"]:
        near = values.T.at[self.nodes].get(**IN_BOUNDS)
        return _jax.total(x * taps[:, None] for x, taps in zip(near, self.taps, strict=True)).T

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "point node"]:
        empty = jnp.zeros((self.count, len(traces)), traces.dtype)
        return empty.at[self.nodes].add(traces.T[None] * self.taps[..., None], **IN_BOUNDS).T
