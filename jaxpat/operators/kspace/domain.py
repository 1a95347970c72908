"""The periodic domain that the stepper works on: the user's grid and the PML around it."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array
from scipy.fft import next_fast_len

from ... import _checks, _jax, _mesh
from ...geometry import Grid
from ...geometry.grid import along

# Fields are cut along axis 0 and their spectra along the last axis but one, or in 2-D the last.
_COLUMNS = PartitionSpec(None, _mesh.AXIS)


@final
class PML(eqx.Module):
    """The absorbing layer outside the grid: at least `size` nodes a side, grown to a fast FFT.

    It damps by `strength * (depth / thickness)**4` nepers a node. `size=0` makes the grid periodic.
    """

    size: int = eqx.field(static=True)
    strength: float = eqx.field(static=True)

    def __init__(self, size: int = 14, strength: float = 2.0) -> None:
        self.size = _checks.count(size, "The PML's size", 0)
        self.strength = _checks.static_number(strength, "The PML's strength")


@dataclasses.dataclass(frozen=True)
class Domain:
    """The grid comes first on each axis; then the high side's layer, then the low side's."""

    grid: Grid
    shape: tuple[int, ...]
    strength: float
    mesh: Mesh | None

    @classmethod
    def around(cls, grid: Grid, pml: PML, mesh: Mesh | None) -> "Domain":
        devices = 1 if mesh is None else mesh.size
        if mesh is not None and grid.ndim != 3:
            raise ValueError(f"The stepper splits only 3-D grids over a mesh, not {grid.shape}.")
        if not pml.size and any(n % devices for n in grid.shape[:2]):
            raise ValueError(
                f"A periodic grid of shape {grid.shape} does not split over {devices} devices: "
                f"make its first two sizes multiples of {devices}."
            )

        def grown(n: int, parts: int) -> int:
            return parts * (next_fast_len(-(-(n + 2 * pml.size) // parts), real=True) or 1)

        shape = tuple(grown(n, devices if a < 2 else 1) for a, n in enumerate(grid.shape))
        return cls(grid, shape if pml.size else grid.shape, pml.strength, mesh)

    @property
    def ndim(self) -> int:
        return self.grid.ndim

    def split(self, field: Any) -> Any:
        return _mesh.place(field, self.mesh, _mesh.SPLIT)

    def embed(self, image: Array) -> Array:
        widths = [(0, m - n) for m, n in zip(self.shape, image.shape, strict=True)]
        return self.split(jnp.pad(self.split(image), widths))

    def crop(self, field: Array) -> Array:
        return field[tuple(slice(n) for n in self.grid.shape)]

    def extend(self, values: Array) -> Array:
        """A map continued into the layer by its edge values; a number stays one."""
        if values.ndim == 0:
            return values
        values = self.split(values)
        for axis in reversed(range(self.ndim)):
            extra = self.shape[axis] - self.grid.shape[axis]
            last = jnp.repeat(jax.lax.slice_in_dim(values, -1, None, axis=axis), extra // 2, axis)
            first = jax.lax.slice_in_dim(values, 0, 1, axis=axis)
            first = jnp.repeat(first, extra - extra // 2, axis)
            values = self.split(jnp.concatenate([values, last, first], axis))
        return values

    def damping(self, axis: int, shift: float) -> np.ndarray:
        """The layer's σ / c at the nodes, moved by `shift` nodes."""
        n, m = self.grid.shape[axis], self.shape[axis]
        if m == n:
            return np.zeros(m)
        high, place = (m - n) // 2, np.arange(m) + shift
        depth = np.where(
            place < n + high, np.maximum(place - (n - 1), 0) / high, (m - place) / (m - n - high)
        )
        return self.strength / self.grid.spacing[axis] * depth**4

    def wavenumbers(self, axis: int) -> np.ndarray:
        frequencies = np.fft.rfftfreq if axis == self.ndim - 1 else np.fft.fftfreq
        return 2 * np.pi * frequencies(self.shape[axis], self.grid.spacing[axis])

    def magnitude(self, dtype: Any) -> Array:
        """‖k‖ at every entry of a spectrum."""
        squares = [
            along(jnp.asarray(self.wavenumbers(a) ** 2, dtype), a, self.ndim)
            for a in range(self.ndim)
        ]
        return _mesh.place(jnp.sqrt(_jax.total(squares)), self.mesh, _COLUMNS)

    def derivative(self, axis: int, sign: int, dtype: Any) -> Array:
        """The multiplier i k exp(± i k dx/2), which differentiates and moves half a node."""
        k = self.wavenumbers(axis)
        symbol = 1j * k * np.exp(sign * 0.5j * k * self.grid.spacing[axis])
        return along(jnp.asarray(symbol.astype(np.result_type(dtype, 1j))), axis, self.ndim)

    def fft(self, field: Array) -> Array:
        if self.mesh is None:
            return jnp.fft.rfftn(field)

        def slab(x: Array) -> Array:
            x = jax.lax.all_to_all(jnp.fft.rfft2(x), _mesh.AXIS, 1, 0, tiled=True)
            return jnp.fft.fft(x, axis=0)

        return _mesh.on_each(slab, self.mesh, _mesh.SPLIT, _COLUMNS)(field)

    def ifft(self, spectrum: Array) -> Array:
        if self.mesh is None:
            return jnp.fft.irfftn(spectrum, self.shape, axes=range(self.ndim))

        def slab(x: Array) -> Array:
            x = jax.lax.all_to_all(jnp.fft.ifft(x, axis=0), _mesh.AXIS, 0, 1, tiled=True)
            return jnp.fft.irfft2(x, self.shape[1:])

        return _mesh.on_each(slab, self.mesh, _COLUMNS, _mesh.SPLIT)(spectrum)

    def multiply(self, gain: Array, field: Array) -> Array:
        """Apply a real Fourier multiplier."""
        return self.ifft(_jax.times(gain, self.fft(field)))
