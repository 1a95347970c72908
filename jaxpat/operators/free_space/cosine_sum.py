"""From a spectrum that the kernel has spread on even bins to any set of times."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ... import _jax
from .kernel import OVERSAMPLING, Kernel


def fast_even(length: float) -> int:
    return 2 * _jax.fast_length(length / 2)


def real_sum(z: Array, weights: Float[Array, "2 k"]) -> Array:
    """A weighted sum of the real and the imaginary part."""
    cos, sin = (jnp.broadcast_to(w, z.shape) for w in weights)
    return z.real * cos + z.imag * sin


def split_rfft(x: Array, length: int) -> Array:
    """The real and the imaginary part of a padded rfft, on a new first axis."""
    spectrum = jnp.fft.rfft(x, length)
    return jnp.stack([spectrum.real, spectrum.imag])


def split_rfft_transpose(parts: Array, length: int, size: int) -> Array:
    """Autodiff's own divides complex numbers, which is slow. `length` is even."""
    k = np.arange(parts.shape[-1])
    weights = np.where((k == 0) | (2 * k == length), length, length / 2).astype(parts.dtype)
    real, imaginary = parts * np.expand_dims(weights, tuple(range(parts.ndim - 1)))
    return jnp.fft.irfft(jax.lax.complex(real, imaginary), length)[..., :size]


@final
class CosineSum(eqx.Module):
    """Σ_m b_m cos(mθ) / φ̂(θ) at angles 0 ≤ θ ≤ π / OVERSAMPLING, by an FFT and the kernel φ.

    The bins m start at −lead, as the kernel spreads a wavenumber of zero that far.
    """

    kernel: Kernel = eqx.field(static=True)
    length: int = eqx.field(static=True)
    gain: Float[Array, " bin"]
    shift: Float[Array, "2 node"]
    cells: Int[Array, " sample"]
    taps: Float[Array, "sample tap"]

    def __init__(self, kernel: Kernel, bins: int, angle: Float[Array, " sample"]) -> None:
        self.kernel, self.length = kernel, fast_even(2 * OVERSAMPLING * bins)
        turn, angle = 2 * np.pi / self.length, jnp.abs(angle)
        kept = math.ceil(np.pi / OVERSAMPLING / turn) + kernel.width
        shift = np.arange(kept) * (turn * kernel.lead)
        gain = 1 / kernel.spectrum((np.arange(bins) - kernel.lead) * turn)
        self.gain = jnp.asarray(gain, angle.dtype)
        self.shift = jnp.asarray(np.stack([np.cos(shift), -np.sin(shift)]), angle.dtype)
        self.cells, taps = kernel.taps(angle / turn)
        self.taps = taps / kernel.spectrum(angle)[:, None]

    def _even(self, bins: Array) -> Float[Array, "node point"]:
        """The sum at even angles, from −lead steps on."""
        z = jnp.fft.rfft(bins * self.gain[None], self.length)[:, : self.shift.shape[1]]
        even = real_sum(z, self.shift).T
        return jnp.concatenate([even[1 : self.kernel.lead + 1][::-1], even])

    def __call__(self, bins: Float[Array, "point bin"]) -> Float[Array, "point sample"]:
        even = self._even(bins)
        near = lambda j: even.at[self.cells + j].get(mode="clip") * self.taps[:, j, None]
        return _jax.total(map(near, range(self.kernel.width))).T

    def adjoint(self, traces: Float[Array, "point sample"]) -> Float[Array, "point bin"]:
        empty = jnp.zeros((self.kernel.lead + self.shift.shape[1], len(traces)), traces.dtype)
        windows = jax.lax.ScatterDimensionNumbers((1, 2), (), (0,))
        updates = traces.T[:, None] * self.taps[..., None]
        even = jax.lax.scatter_add(empty, self.cells[:, None], updates, windows, mode="clip")
        lead = self.kernel.lead
        even = even[lead:].at[1 : lead + 1].add(even[:lead][::-1]).T
        parts = self.shift[:, None] * even[None]
        return split_rfft_transpose(parts, self.length, len(self.gain)) * self.gain[None]
