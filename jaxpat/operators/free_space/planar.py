"""Sensors on a line or plane across one axis: Fourier transforms and a non-uniform cosine sum.

With k = (kn, ka, kb) along the normal and the plane's axes, the pressure on the plane is
Σ_k p̂0(k) e^{ik·x} cos(‖k‖ c t). Each term is spread on an even grid of ‖k‖, the sums over ka and kb
go to the sensors as matrix products, and one FFT and an interpolation go from ‖k‖ to time.
A 2-D grid is treated as a 3-D one whose b axis has one node.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ... import _jax
from ...geometry import Grid
from .cosine_sum import CosineSum, fast_even, real_sum, split_rfft, split_rfft_transpose
from .green import anti_alias
from .kernel import IN_BOUNDS, OVERSAMPLING, Kernel

# Spare nodes between the last wave that is heard and the first that would wrap around.
_MARGIN = 12
# Wavenumbers to a loop step: few enough that the spread spectrum stays in the cache.
_BLOCK = 150_000


def in_plane_order(values: Sequence[Any], normal: int, fill: Any) -> tuple[Any, ...]:
    """Per-axis values as (a, b, normal), with `fill` for a 2-D grid's missing b."""
    lateral = [v for axis, v in enumerate(values) if axis != normal]
    return (*lateral, *[fill] * (2 - len(lateral)), values[normal])


@dataclasses.dataclass(frozen=True)
class PlanarPlan:
    """The static sizes for one line or plane. Per-axis entries are in the order (a, b, normal)."""

    grid: Grid
    normal: int
    periods: tuple[int, ...]
    reach: float
    kernel: Kernel

    @classmethod
    def covering(cls, grid: Grid, normal: int, points: np.ndarray, travel: float) -> "PlanarPlan":
        low, high = grid.bounds
        farthest = np.maximum(points - low, high - points).max(axis=0)
        # Sizes go in coarse steps, so that a nearby sound speed reuses the compiled program.
        unit = 4 * max(grid.spacing)
        reach = max(1, math.ceil(travel / unit)) * unit
        periods = [
            fast_even(max((far + reach) / dx, n) + _MARGIN)
            for far, dx, n in zip(farthest, grid.spacing, grid.shape, strict=True)
        ]
        return cls(
            grid,
            normal,
            in_plane_order(periods, normal, 1),
            reach,
            Kernel.for_dtype(_jax.default_float()),
        )

    @property
    def counts(self) -> tuple[int, ...]:
        """How many non-negative wavenumbers each axis has."""
        return tuple(n // 2 + 1 for n in self.periods)

    @property
    def bin_width(self) -> float:
        """The step of the even grid of ‖k‖, in rad/m."""
        return np.pi / (OVERSAMPLING * self.reach)

    @property
    def steps(self) -> tuple[float, ...]:
        """The step between wavenumbers on each axis, in bins."""
        spacing = in_plane_order(self.grid.spacing, self.normal, 1.0)
        return tuple(
            2 * np.pi / (n * dx * self.bin_width)
            for n, dx in zip(self.periods, spacing, strict=True)
        )

    @property
    def bins(self) -> int:
        top = math.hypot(*(s * (n - 1) for s, n in zip(self.steps, self.counts, strict=True)))
        return math.ceil((top + self.kernel.width + 1) / 16) * 16

    def cost(self, na: int, nb: int) -> float:
        """On the scale of `radial_cost`, for sensors on `na` by `nb` distinct coordinates."""
        ka, kb, kn = self.counts
        channels = 2 ** (self.grid.ndim - 1)
        products = self.bins * 2 * ka * nb * (na + (2 * kb if kb > 1 else 0))
        return 12 * channels * ka * kb * kn + 0.03 * products + 60 * na * nb * self.bins

    def build(
        self, coordinates: Sequence[Array], rows: Array, travel: Array, cutoff: Array | None
    ) -> "Planar":
        """`coordinates` are the sensors' distinct ones on each axis, in nodes from the first."""
        a, b, normal = map(_waves, coordinates, self.periods)
        squares = tuple(
            jnp.asarray((np.arange(count) * step) ** 2, a.dtype)
            for count, step in zip(self.counts, self.steps, strict=True)
        )
        clock = CosineSum(self.kernel, self.bins, travel * self.bin_width)
        cutoff = None if cutoff is None else cutoff / self.bin_width
        return Planar(self, a, b, normal[0], rows, squares, clock, cutoff)


def _waves(x: Array, period: int) -> Float[Array, "point 2 k"]:
    """The weights of an rfft's real and imaginary parts that evaluate it at the nodes `x`."""
    k = jnp.arange(period // 2 + 1)[None]
    whole = jnp.round(x)[:, None]
    turn = (whole.astype(k.dtype) * k % period).astype(x.dtype)
    angle = (turn + (x[:, None] - whole) * k.astype(x.dtype)) * (2 * np.pi / period)
    weight = jnp.where((k == 0) | (2 * k == period), 1, 2).astype(x.dtype) / period
    return jnp.stack([weight * jnp.cos(angle), -weight * jnp.sin(angle)], axis=1)


@final
class Planar(eqx.Module):
    """The tables for one line or plane. Each stage is transposed by hand, for speed."""

    plan: PlanarPlan = eqx.field(static=True)
    along_a: Float[Array, "a 2 ka"]
    along_b: Float[Array, "b 2 kb"]
    along_normal: Float[Array, "2 kn"]
    rows: Int[Array, " point"]  # into the flattened (a, b) lattice
    # Stored, because a product fused into a sum could round one way for a bin and another for
    # the place in it.
    squares: tuple[Float[Array, " k"], ...]
    clock: CosineSum
    cutoff: Float[Array, ""] | None

    def __call__(self, image: Float[Array, "*grid"]) -> Float[Array, "point sample"]:
        @_jax.checkpoint
        def block(total: Array, xs: tuple[Array, Array, Array]) -> tuple[Array, None]:
            spectrum, waves, squares = xs
            bins = self._spread(self._along_b(spectrum), squares)
            return total + self._to_sensors(bins, waves), None

        spectrum = split_rfft(self._along_normal(image), self.plan.periods[0])
        xs = spectrum, self.along_a, self.squares[0]
        total = jnp.zeros((len(self.along_a), len(self.along_b) * self.plan.bins), image.dtype)
        total = jax.lax.scan(block, total, self._in_blocks(xs))[0]
        return self.clock(total.reshape(-1, self.plan.bins)[self.rows])

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "*grid"]:
        plan, bins = self.plan, self.clock.adjoint(traces)
        lattice = jnp.zeros((len(self.along_a) * len(self.along_b), plan.bins), traces.dtype)
        total = lattice.at[self.rows].add(bins).reshape(len(self.along_a), -1)
        na, nb, depth = in_plane_order(plan.grid.shape, plan.normal, 1)

        @_jax.checkpoint
        def block(xs: tuple[Array, Array]) -> Array:
            waves, squares = xs
            x = self._collect(self._from_sensors(total, waves), squares)
            if plan.grid.ndim == 3:
                x = split_rfft_transpose(x.reshape(2, 2, *x.shape[1:]), plan.periods[1], nb)
            return jnp.swapaxes(x, 2, 3)

        waves, squares = self._in_blocks((self.along_a, self.squares[0]))
        # A loop's transposed operand would take a slow path through the CPU's matrix product.
        blocks = jax.lax.map(block, (waves.transpose(0, 2, 3, 1), squares))
        spectrum = jax.lax.collapse(jnp.moveaxis(blocks, 0, -2), 3)[..., : plan.counts[0]]
        even = split_rfft_transpose(spectrum, plan.periods[0], na)
        parts = self.along_normal[:, None, None] * even.T[None]
        image = split_rfft_transpose(parts, plan.periods[2], depth)
        return jnp.moveaxis(image if plan.grid.ndim == 3 else image[:, 0], -1, plan.normal)

    def _in_blocks(self, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        """Cut each array's last axis, ka, into (block, ..., ka in the block)."""
        ka = self.plan.counts[0]
        size = -(-ka // min(-(-math.prod(self.plan.counts) // _BLOCK), ka))
        if size > 32:
            size += -size % 8  # Ragged sizes make the CPU's kernels slow.
        padded = (jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -ka % size)]) for x in arrays)
        return tuple(jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0) for x in padded)

    def _along_normal(self, image: Array) -> Float[Array, "kn nb na"]:
        """The cosine transform about the plane."""
        x = jnp.moveaxis(image, self.plan.normal, -1)
        x = x.reshape(len(x), -1, x.shape[-1])
        return real_sum(jnp.fft.rfft(x, self.plan.periods[2]), self.along_normal).T

    def _along_b(self, x: Float[Array, "2 kn nb ka"]) -> Float[Array, "channel kn ka kb"]:
        x = jnp.swapaxes(x, 2, 3)
        if self.plan.grid.ndim == 3:
            x = split_rfft(x, self.plan.periods[1])
        return x.reshape(-1, *x.shape[-3:])

    def _locate(self, squares: Array) -> tuple[Int[Array, "kn ka kb"], Array, Array | float]:
        """Each wavenumber's first bin, its place in the bin, and its gain.

        kn is the slowest axis so that successive updates do not overlap, which would stall a CPU.
        """
        a, (b, n) = squares, self.squares[1:]
        radius = jnp.sqrt(n[:, None, None] + a[None, :, None] + b[None, None])
        rows = jnp.arange(a.size * b.size, dtype=jnp.int32).reshape(1, a.size, b.size)
        cell = radius.astype(jnp.int32)
        gain = 1.0 if self.cutoff is None else anti_alias(radius / self.cutoff)
        return cell + rows * self.plan.bins, radius - cell.astype(a.dtype) - 0.5, gain

    def _spread(self, channels: Array, squares: Array) -> Float[Array, "channel ka kb bin"]:
        index, f, gain = self._locate(squares)
        taps = self.plan.kernel.weights(f)
        shape = (*index.shape[1:], self.plan.bins)
        windows = jax.lax.ScatterDimensionNumbers((3,), (), (0,))

        def one(values: Array) -> Array:
            empty, updates = jnp.zeros(math.prod(shape), f.dtype), (values * gain)[..., None] * taps
            return jax.lax.scatter_add(
                empty, index[..., None], updates, windows, mode="promise_in_bounds"
            ).reshape(shape)

        return jnp.stack([one(values) for values in channels])

    def _collect(self, bins: Array, squares: Array) -> Float[Array, "channel kn ka kb"]:
        index, f, gain = self._locate(squares)
        starts = jnp.arange(0, bins.size, bins[0].size, dtype=index.dtype).reshape(-1, 1, 1, 1)
        flat, kernel, index = bins.reshape(-1), self.plan.kernel, index[None] + starts
        near = lambda j: flat.at[index + j].get(**IN_BOUNDS) * (gain * kernel.weights(f, j))[None]
        return _jax.total(map(near, range(kernel.width)))

    def _to_sensors(self, bins: Array, waves: Float[Array, "a 2 ka"]) -> Float[Array, "a b*bin"]:
        if self.plan.grid.ndim == 3:
            bins = jnp.einsum("bdk,dcikm->cibm", self.along_b, bins.reshape(2, 2, *bins.shape[1:]))
        return waves.reshape(len(waves), -1) @ bins.reshape(waves[0].size, -1)

    def _from_sensors(self, total: Array, waves: Float[Array, "2 ka a"]) -> Array:
        bins = waves.reshape(-1, len(total)) @ total
        bins = bins.reshape(*waves.shape[:2], -1, self.plan.bins)
        if self.plan.grid.ndim == 3:
            bins = jax.lax.collapse(jnp.einsum("bdk,cibm->dcikm", self.along_b, bins), 0, 2)
        return bins
