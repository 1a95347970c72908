"""From even steps in time to the samples."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ... import _jax
from ..._checks import namespace
from .kernel import Kernel

_MODE = "promise_in_bounds"


@final
class Resampler(eqx.Module):
    """Smooths values on `count` nodes by the kernel, and reads them at `places`, in nodes.

    The values are even about node 0, as a wave that starts from rest is in time.
    """

    count: int = eqx.field(static=True)
    first: Int[Array, "sample 1"]  # of the nodes that each sample reads
    taps: Float[Array, "sample tap"]

    def __init__(
        self, kernel: Kernel, count: int, places: Float[Array, " sample"], gain: Array | None = None
    ) -> None:
        xp, (cells, taps) = namespace(places), kernel.taps(places)
        taps, offsets = (
            taps if gain is None else taps * gain[:, None],
            np.arange(kernel.width)[None],
        )
        nodes = cells[:, None] + (offsets - kernel.lead).astype(np.int32)
        self.count, self.first = count, xp.clip(nodes[:, :1], 0, count - kernel.width)
        # The taps of nodes before 0 are added to those of their mirror images.
        landing = (abs(nodes) - self.first)[..., None] == offsets[None].astype(np.int32)
        self.taps = xp.where(landing, taps[..., None], 0).sum(axis=1)

    def __call__(self, values: Float[Array, "point node"]) -> Float[Array, "point sample"]:
        width, windows = self.taps.shape[1], jax.lax.GatherDimensionNumbers((1, 2), (), (0,))
        near = jax.lax.gather(values.T, self.first, windows, (width, len(values)), mode=_MODE)
        return _jax.total(near[:, j] * self.taps[:, j, None] for j in range(width)).T

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "point node"]:
        empty = jnp.zeros((self.count, len(traces)), traces.dtype)
        windows = jax.lax.ScatterDimensionNumbers((1, 2), (), (0,))
        updates = traces.T[:, None] * self.taps[..., None]
        return jax.lax.scatter_add(empty, self.first, updates, windows, mode=_MODE).T
