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
from scipy.fft import next_fast_len

from ... import _jax
from ...geometry import Grid
from .green import anti_alias
from .kernel import IN_BOUNDS, OVERSAMPLING, Kernel

# Spare nodes between the last wave that is heard and the first that would wrap around.
_MARGIN = 12
# Wavenumbers to a loop step: few enough that the spread spectrum stays in the cache.
_BLOCK = 150_000


def _fast_even(length: float) -> int:
    return 2 * (next_fast_len(math.ceil(length / 2), real=True) or 1)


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
            _fast_even(max((far + reach) / dx, n) + _MARGIN)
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

    @property
    def fft_length(self) -> int:
        return _fast_even(2 * OVERSAMPLING * self.bins)

    def cost(self, na: int, nb: int) -> float:
        """On the scale of `radial_cost`, for sensors on `na` by `nb` distinct coordinates."""
        ka, kb, kn = self.counts
        channels = 2 ** (self.grid.ndim - 1)
        products = self.bins * 2 * ka * nb * (na + (2 * kb if kb > 1 else 0))
        return 12 * channels * ka * kb * kn + 0.03 * products + 20 * na * nb * self.fft_length

    def build(
        self, coordinates: Sequence[Array], rows: Array, travel: Array, cutoff: Array | None
    ) -> "Planar":
        """`coordinates` are the sensors' distinct ones on each axis, in nodes from the first."""
        a, b, normal = map(_waves, coordinates, self.periods)
        kernel, turn = self.kernel, 2 * np.pi / self.fft_length
        angle = jnp.abs(travel) * self.bin_width
        cells, taps = kernel.taps(angle / turn)
        gain = 1 / kernel.spectrum((jnp.arange(self.bins, dtype=a.dtype) - kernel.lead) * turn)
        kept = math.ceil(np.pi / OVERSAMPLING / turn) + kernel.width
        shift = _jax.phase(jnp.arange(kept, dtype=a.dtype) * (turn * kernel.lead))
        taps /= kernel.spectrum(angle)[:, None]
        cutoff = None if cutoff is None else cutoff / self.bin_width
        squares = tuple(
            jnp.asarray((np.arange(count) * step) ** 2, a.dtype)
            for count, step in zip(self.counts, self.steps, strict=True)
        )
        shift = jnp.stack([shift.real, -shift.imag])
        return Planar(self, a, b, normal[0], rows, squares, gain, shift, cells, taps, cutoff)


def _waves(x: Array, period: int) -> Float[Array, "point 2 k"]:
    """The weights of an rfft's real and imaginary parts that evaluate it at the nodes `x`."""
    k = jnp.arange(period // 2 + 1)[None]
    whole = jnp.round(x)[:, None]
    turn = (whole.astype(k.dtype) * k % period).astype(x.dtype)
    angle = (turn + (x[:, None] - whole) * k.astype(x.dtype)) * (2 * np.pi / period)
    weight = jnp.where((k == 0) | (2 * k == period), 1, 2).astype(x.dtype) / period
    return jnp.stack([weight * jnp.cos(angle), -weight * jnp.sin(angle)], axis=1)


def _real_sum(z: Array, weights: Float[Array, "2 k"]) -> Array:
    cos, sin = (jnp.broadcast_to(w, z.shape) for w in weights)
    return z.real * cos + z.imag * sin


def _split_rfft(x: Array, length: int) -> Array:
    spectrum = jnp.fft.rfft(x, length)
    return jnp.stack([spectrum.real, spectrum.imag])


def _like(shape: Sequence[int], array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(tuple(shape), array.dtype)


@final
class Planar(eqx.Module):
    """The stages are transposed by autodiff, but for the spreading, which is faster by hand."""

    plan: PlanarPlan = eqx.field(static=True)
    along_a: Float[Array, "a 2 ka"]
    along_b: Float[Array, "b 2 kb"]
    along_normal: Float[Array, "2 kn"]
    rows: Int[Array, " point"]  # into the flattened (a, b) lattice
    # Stored, because a product fused into a sum could round one way for a bin and another for
    # the place in it.
    squares: tuple[Float[Array, " k"], ...]
    gain: Float[Array, " bin"]
    shift: Float[Array, "2 node"]
    cells: Int[Array, " sample"]
    taps: Float[Array, "sample tap"]
    cutoff: Float[Array, ""] | None

    def __call__(self, image: Float[Array, "*grid"]) -> Float[Array, "point sample"]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def block(total: Array, xs: tuple[Array, Array, Array]) -> tuple[Array, None]:
            spectrum, waves, ka = xs
            return total + self._to_sensors(self._spread(self._along_b(spectrum), ka), waves), None

        total = jnp.zeros(self._lattice_shape, image.dtype)
        total = jax.lax.scan(block, total, (self._transform(image), *self._blocks()))[0]
        return self._to_time(total)

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "*grid"]:
        image = _like(self.plan.grid.shape, traces)
        _, *spectrum = jax.eval_shape(lambda x: self._transform(x), image).shape
        total = _jax.transpose(lambda x: self._to_time(x), _like(self._lattice_shape, traces))(
            traces
        )

        def block(xs: tuple[Array, Array]) -> Array:
            waves, ka = xs
            shape = (2 ** (self.plan.grid.ndim - 1), len(ka), self.plan.counts[1], self.plan.bins)
            bins = _jax.transpose(lambda x: self._to_sensors(x, waves), _like(shape, traces))(total)
            along_b = _jax.transpose(lambda x: self._along_b(x), _like(spectrum, traces))
            return along_b(self._collect(bins, ka))

        blocks = jax.lax.map(jax.checkpoint(block), self._blocks())  # pyright: ignore[reportPrivateImportUsage]
        return _jax.transpose(lambda x: self._transform(x), image)(blocks)

    @property
    def _lattice_shape(self) -> tuple[int, int]:
        return len(self.along_a), len(self.along_b) * self.plan.bins

    def _in_blocks(self, x: Array) -> Array:
        """Cut the last axis, ka, into (block, ..., ka in the block)."""
        count = min(-(-math.prod(self.plan.counts) // _BLOCK), x.shape[-1])
        size = -(-x.shape[-1] // count)
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % size)])
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0)

    def _blocks(self) -> tuple[Array, Array]:
        return self._in_blocks(self.along_a), self._in_blocks(self.squares[0])

    def _transform(self, image: Array) -> Float[Array, "block 2 kn nb ka"]:
        x = jnp.moveaxis(image, self.plan.normal, -1)
        x = x.reshape(len(x), -1, x.shape[-1])
        even = _real_sum(jnp.fft.rfft(x, self.plan.periods[2]), self.along_normal)
        return self._in_blocks(_split_rfft(even.T, self.plan.periods[0]))

    def _along_b(self, x: Float[Array, "2 kn nb ka"]) -> Float[Array, "channel kn ka kb"]:
        x = jnp.swapaxes(x, 2, 3)
        if self.plan.grid.ndim == 3:
            x = _split_rfft(x, self.plan.periods[1])
        return x.reshape(-1, *x.shape[-3:])

    def _locate(self, ka: Array) -> tuple[Int[Array, "kn ka kb"], Array, Array | float]:
        """Each wavenumber's first bin, its place in the bin, and its gain.

        kn is the slowest axis so that successive updates do not overlap, which would stall a CPU.
        """
        plan = self.plan
        a, (b, n) = ka, self.squares[1:]
        radius = jnp.sqrt(n[:, None, None] + a[None, :, None] + b[None, None])
        rows = jnp.arange(a.size * b.size, dtype=jnp.int32).reshape(1, a.size, b.size)
        cell = jnp.floor(radius)
        gain = 1.0 if self.cutoff is None else anti_alias(radius / self.cutoff)
        return cell.astype(jnp.int32) + rows * plan.bins, radius - cell - 0.5, gain

    def _spread(self, channels: Array, ka: Array) -> Float[Array, "channel ka kb bin"]:
        index, f, gain = self._locate(ka)
        taps = self.plan.kernel.weights(f)
        shape = (*index.shape[1:], self.plan.bins)
        windows = jax.lax.ScatterDimensionNumbers((3,), (), (0,))

        def one(values: Array) -> Array:
            empty, updates = jnp.zeros(math.prod(shape), f.dtype), (values * gain)[..., None] * taps
            return jax.lax.scatter_add(
                empty, index[..., None], updates, windows, mode="promise_in_bounds"
            ).reshape(shape)

        return jnp.stack([one(values) for values in channels])

    def _collect(self, bins: Array, ka: Array) -> Float[Array, "channel kn ka kb"]:
        index, f, gain = self._locate(ka)
        flat, kernel = bins.reshape(-1), self.plan.kernel

        def one(start: int) -> Array:
            near = lambda j: flat.at[index + (start + j)].get(**IN_BOUNDS) * kernel.weights(f, j)
            return gain * sum(map(near, range(1, kernel.width)), near(0))

        return jnp.stack([one(start) for start in range(0, bins.size, bins[0].size)])

    def _to_sensors(self, bins: Array, waves: Float[Array, "a 2 ka"]) -> Array:
        if self.plan.grid.ndim == 3:
            bins = jnp.einsum("bdk,dcikm->cibm", self.along_b, bins.reshape(2, 2, *bins.shape[1:]))
        return waves.reshape(len(waves), -1) @ bins.reshape(waves[0].size, -1)

    def _to_time(self, lattice: Array) -> Float[Array, "point sample"]:
        kernel = self.plan.kernel
        x = lattice.reshape(-1, self.plan.bins)[self.rows] * self.gain[None]
        z = jnp.fft.rfft(x, self.plan.fft_length)[:, : self.shift.shape[1]]
        even = _real_sum(z, self.shift).T
        mirrored = jnp.concatenate([even[1 : kernel.lead + 1][::-1], even])
        near = lambda j: mirrored.at[self.cells + j].get(mode="clip") * self.taps[:, j, None]
        return sum(map(near, range(1, kernel.width)), near(0)).T
