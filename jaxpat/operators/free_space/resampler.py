"""From even steps in time to the samples."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import namespace
from ..._jax import IN_BOUNDS
from .kernel import Kernel


@final
class Resampler(eqx.Module):
    """Smooths values on `count` nodes by the kernel, and reads them at `places`, in nodes.

    The values are even about node 0, as a wave that starts from rest is in time.
    """

    count: int = eqx.field(static=True)
    nodes: Int[Array, "tap sample"]
    taps: Float[Array, "tap sample"]

    def __init__(
        self, kernel: Kernel, count: int, places: Float[Array, " sample"], gain: Array | None = None
    ) -> None:
        cells, taps = kernel.taps(places)
        offsets = np.arange(kernel.width, dtype=np.int32) - kernel.lead
        self.count, self.taps = count, taps.T if gain is None else taps.T * gain[None]
        self.nodes = namespace(places).minimum(abs(cells[None] + offsets[:, None]), count - 1)

    # Both go tap by tap, which needs no more memory than the traces do.
    def __call__(self, values: Float[Array, "point node"]) -> Float[Array, "point sample"]:
        rows, empty = values.T, jnp.zeros((self.nodes.shape[1], len(values)), values.dtype)
        add = lambda total, tap: (total + rows.at[tap[0]].get(**IN_BOUNDS) * tap[1][:, None], None)
        return jax.lax.scan(add, empty, (self.nodes, self.taps))[0].T

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "point node"]:
        rows, empty = traces.T, jnp.zeros((self.count, len(traces)), traces.dtype)
        add = lambda total, tap: (total.at[tap[0]].add(rows * tap[1][:, None], **IN_BOUNDS), None)
        return jax.lax.scan(add, empty, (self.nodes, self.taps))[0].T
