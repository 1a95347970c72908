"""Sensors on a line or plane across one axis: Fourier transforms and a non-uniform cosine sum.

With k = (kn, ka, kb) along the normal and the plane's axes, the pressure on the plane is
Σ_k p̂0(k) e^{ik·x} cos(‖k‖ c t). Each term is spread on an even grid of ‖k‖, the sums over ka and kb
go to the sensors as matrix products, and one FFT and an interpolation go from ‖k‖ to time.
A 2-D grid is treated as a 3-D one whose b axis has one node.
"""

import math
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ... import _jax
from .cosine_sum import CosineSum, real_sum, split_rfft, split_rfft_transpose
from .green import anti_alias
from .kernel import IN_BOUNDS
from .planar_plan import Lattice, PlanarPlan, in_plane_order


def _phases(x: Array, period: int, count: int) -> Float[Array, "point 2 k"]:
    """The real and the imaginary part of exp(−ikx), for `x` in nodes."""
    k = jnp.arange(count)[None]
    whole = jnp.round(x)[:, None]
    turn = (whole.astype(k.dtype) * k % period).astype(x.dtype)
    angle = (turn + (x[:, None] - whole) * k.astype(x.dtype)) * (2 * np.pi / period)
    return jnp.stack([jnp.cos(angle), -jnp.sin(angle)], axis=1)


def _waves(x: Array, period: int, count: int) -> Float[Array, "point 2 k"]:
    """The weights of an rfft's real and imaginary parts that evaluate it at the nodes `x`."""
    k = np.arange(count)[None, None]
    weights = np.where((k == 0) | (2 * k == period), 1, 2) / period
    return _phases(x, period, count) * weights.astype(x.dtype)


def _rotate(real: Array, imaginary: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    cos, sin = (jnp.broadcast_to(x, real.shape) for x in (cos, sin))
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@final
class Planar(eqx.Module):
    """The tables for one line or plane. Each stage is transposed by hand, for speed."""

    plan: PlanarPlan = eqx.field(static=True)
    turn: Float[Array, "2 ka"]  # moves the origin of a to the middle
    along_a: tuple[Float[Array, "block a ka"], ...]  # the even and the odd waves
    along_b: Float[Array, "b 2 kb"]
    along_normal: Float[Array, "2 kn"]
    rows: Int[Array, " point"]
    sides: Float[Array, "point 1"]
    # Stored, because a product fused into a sum could round one way for a bin and another for
    # the place in it.
    squares: tuple[Float[Array, "..."], ...]
    clock: CosineSum
    cutoff: Float[Array, ""] | None

    def __init__(
        self, plan: PlanarPlan, lattice: Lattice, travel: Array, cutoff: Array | None
    ) -> None:
        (ka, kb, kn), block = plan.counts, plan.block
        self.plan, self.rows, self.sides = plan, lattice.rows, lattice.sides[:, None]
        self.turn = _phases(lattice.middle, plan.periods[0], ka)[0]
        a = _waves(lattice.distances, plan.periods[0], ka + -ka % block)
        self.along_a = tuple(a.reshape(len(a), 2, -1, block).transpose(1, 2, 0, 3))
        self.along_b = _waves(lattice.b, plan.periods[1], kb)
        self.along_normal = _waves(lattice.normal, plan.periods[2], kn)[0]
        # The last block is filled with the last wavenumber, which keeps it inside its window.
        blocks = np.minimum(np.arange(a.shape[-1]), ka - 1).reshape(-1, block)
        self.squares = tuple(
            jnp.asarray((k * step) ** 2, a.dtype)
            for k, step in zip((blocks, np.arange(kb), np.arange(kn)), plan.steps, strict=True)
        )
        self.clock = CosineSum(plan.kernel, plan.bins, travel * plan.bin_width)
        self.cutoff = None if cutoff is None else cutoff / plan.bin_width

    def __call__(self, image: Float[Array, "*grid"]) -> Float[Array, "point sample"]:
        plan, (firsts, size) = self.plan, self.plan.windows

        @_jax.checkpoint
        def block(totals: list[Array], xs: Any) -> tuple[list[Array], None]:
            halves, squares, first = xs
            located, updated = self._locate(squares, first), []
            for total, (spectrum, waves) in zip(totals, halves, strict=True):
                bins = [self._spread(part, *located) for part in self._along_b(spectrum)]
                sums = jax.lax.dynamic_slice_in_dim(total, first, size, axis=1)
                sums += self._to_sensors(jnp.stack(bins), waves)
                updated.append(jax.lax.dynamic_update_slice_in_dim(total, sums, first, axis=1))
            return updated, None

        spectra = split_rfft(self._along_normal(image), plan.periods[0])
        spectra = _rotate(*spectra, self.turn[0], -self.turn[1])
        halves = list(zip(map(self._in_blocks, spectra), self.along_a, strict=True))
        empty = jnp.zeros((self.along_a[0].shape[1] * len(self.along_b), plan.bins), image.dtype)
        even, odd = jax.lax.scan(block, [empty, empty], (halves, self.squares[0], firsts))[0]
        return self.clock(
            even.at[self.rows].get(**IN_BOUNDS) + self.sides * odd.at[self.rows].get(**IN_BOUNDS)
        )

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "*grid"]:
        plan, (firsts, size), bins = self.plan, self.plan.windows, self.clock.adjoint(traces)
        empty = jnp.zeros((self.along_a[0].shape[1] * len(self.along_b), plan.bins), traces.dtype)
        totals = [empty.at[self.rows].add(part, **IN_BOUNDS) for part in (bins, self.sides * bins)]
        na, nb, depth = in_plane_order(plan.grid.shape, plan.normal, 1)

        @_jax.checkpoint
        def block(xs: Any) -> list[Array]:
            halves, squares, first = xs
            located, spectra = self._locate(squares, first), []
            for total, waves in zip(totals, halves, strict=True):
                sums = jax.lax.dynamic_slice_in_dim(total, first, size, axis=1)
                parts = [self._collect(x, *located) for x in self._from_sensors(sums, waves)]
                x = split_rfft_transpose(parts, plan.periods[1], nb) if parts[1:] else parts[0]
                spectra.append(jnp.swapaxes(x, 1, 2))
            return spectra

        # A loop's transposed operand would take a slow path through the CPU's matrix product.
        blocks = jax.lax.map(
            block, ([jnp.swapaxes(x, 1, 2) for x in self.along_a], self.squares[0], firsts)
        )
        whole = lambda x: jax.lax.collapse(jnp.moveaxis(x, 0, -2), 2)[..., : plan.counts[0]]
        spectra = _rotate(whole(blocks[0]), whole(blocks[1]), self.turn[0], self.turn[1])
        even = split_rfft_transpose(spectra, plan.periods[0], na).T
        parts = (weights[None, None] * even for weights in self.along_normal)
        image = split_rfft_transpose(parts, plan.periods[2], depth)
        return jnp.moveaxis(image if plan.grid.ndim == 3 else image[:, 0], -1, plan.normal)

    def _in_blocks(self, x: Float[Array, "kn nb ka"]) -> Float[Array, "block kn nb ka"]:
        x = jnp.pad(x, ((0, 0), (0, 0), (0, -x.shape[-1] % self.plan.block)))
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, self.plan.block), -2, 0)

    def _along_normal(self, image: Array) -> Float[Array, "kn nb na"]:
        """The cosine transform about the plane."""
        x = jnp.moveaxis(image, self.plan.normal, -1)
        x = x.reshape(len(x), -1, x.shape[-1])
        return real_sum(jnp.fft.rfft(x, self.plan.periods[2]), self.along_normal).T

    def _along_b(self, x: Float[Array, "kn nb ka"]) -> Sequence[Float[Array, "kn ka kb"]]:
        x = jnp.swapaxes(x, 1, 2)
        return [x] if self.plan.grid.ndim == 2 else split_rfft(x, self.plan.periods[1])

    def _locate(self, squares: Array, first: Array) -> tuple[Int[Array, "kn ka kb"], Array, Any]:
        """Each wavenumber's first bin in its block's window, its place in the bin, and its gain.

        kn is the slowest axis so that successive updates do not overlap, which would stall a CPU.
        """
        a, (b, n) = squares, self.squares[1:]
        radius = jnp.sqrt(n[:, None, None] + a[None, :, None] + b[None, None])
        rows = jnp.arange(a.size * b.size, dtype=jnp.int32).reshape(1, a.size, b.size)
        cell = radius.astype(jnp.int32)
        gain = 1.0 if self.cutoff is None else anti_alias(radius / self.cutoff)
        index = cell + (rows * self.plan.windows[1] - first)
        return index, radius - cell.astype(a.dtype) - 0.5, gain

    def _spread(
        self, values: Array, index: Array, f: Array, gain: Any
    ) -> Float[Array, "ka kb bin"]:
        shape = (*index.shape[1:], self.plan.windows[1])
        # Zeros that are constant would be hoisted from the loop, and copied back at twice the cost.
        empty = jnp.full(math.prod(shape), 0 * f[0, 0, 0])
        updates = (values * gain)[..., None] * self.plan.kernel.weights(f)
        windows = jax.lax.ScatterDimensionNumbers((3,), (), (0,))
        bins = jax.lax.scatter_add(
            empty, index[..., None], updates, windows, mode="promise_in_bounds"
        )
        return bins.reshape(shape)

    def _collect(self, bins: Array, index: Array, f: Array, gain: Any) -> Float[Array, "kn ka kb"]:
        flat, kernel = bins.ravel(), self.plan.kernel
        near = lambda j: flat.at[index + j].get(**IN_BOUNDS) * kernel.weights(f, j)
        return gain * _jax.total(map(near, range(kernel.width)))

    def _to_sensors(self, bins: Array, waves: Float[Array, "a ka"]) -> Float[Array, "a*b bin"]:
        size = bins.shape[-1]
        if self.plan.grid.ndim == 3:
            bins = jnp.einsum("bdk,dikm->ibm", self.along_b, bins)
        return (waves @ bins.reshape(waves.shape[1], -1)).reshape(-1, size)

    def _from_sensors(self, sums: Array, waves: Float[Array, "ka a"]) -> Array:
        bins = (waves @ sums.reshape(waves.shape[1], -1)).reshape(len(waves), -1, sums.shape[-1])
        if self.plan.grid.ndim == 3:
            return jnp.einsum("bdk,ibm->dikm", self.along_b, bins)
        return bins[None]
