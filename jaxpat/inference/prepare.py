"""From a measured scan to a problem that `reconstruct` can take."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..operators import AbstractOperator, BandPass, FreeSpaceOperator, ImpulseResponse
from ..operators.base import with_map
from ..operators.setting import check_setting, distances, wave_dimension
from ..priors import FourierSobolev
from . import channels
from .autofocus import autofocus as find_focus
from .framing import choose_grid, highest_frequency, top_frequency
from .noise import estimate_noise

_SOFT_TISSUE = 1540.0
# Samples over which a muted stretch fades in.
_FADE = 24


@final
class _Cleaning(eqx.Module):
    """The linear steps that both the data and the model go through."""

    time: TimeAxis
    valid: Float[Array, "sensor sample"]
    window: Float[Array, "sensor sample"]
    band: BandPass | None
    remove_offset: bool = eqx.field(static=True)

    def __call__(self, y: Array) -> Array:
        valid, window = self.valid.astype(y.dtype), self.window.astype(y.dtype)
        if self.remove_offset:
            y -= _jax.divide((valid * y).sum(1, keepdims=True), valid.sum(1, keepdims=True))
        return window * (valid * y if self.band is None else self.band(valid * y, self.time))


class Frame(NamedTuple):
    """One frame's cleaned traces, notices of channels left out, and the raw noise level."""

    traces: Float[Array, "sensor sample"]
    notes: tuple[str, ...]
    noise_std: float
    cleaning: _Cleaning


@final
@dataclasses.dataclass(frozen=True)
class Preparation:
    """A scan's grid, medium, default prior and cleaning. `notes` says what was chosen and done.

    `time` covers only the samples that are used.
    """

    grid: Grid
    medium: Medium
    sensors: Sensors
    time: TimeAxis
    prior: FourierSobolev
    wave_dim: int
    notes: tuple[str, ...]
    _scan: Any
    _kept: slice
    _cleaning: _Cleaning
    _response: ImpulseResponse | None
    _check_channels: bool

    def frame(self, frame: int = 0, wavelength: int = 0) -> Frame:
        raw = self._scan.read(frame, wavelength)[:, self._kept].astype(np.float64)
        valid, notes = np.array(self._cleaning.valid), []
        broken = (~np.isfinite(raw) & (valid > 0)).any(axis=1)
        if broken.all() or broken.any() and not self._check_channels:
            raise ValueError(
                f"Channels {channels.listed(broken)} of frame {frame} hold NaN or infinite values: "
                "replace those, or let the check of channels leave the channels out."
            )
        raw = np.where(np.isfinite(raw), raw, np.nanmedian(raw[~broken]))
        if self._check_channels:
            used = (np.asarray(self._cleaning.window) * valid > 0) & ~broken[:, None]
            rails = channels.clipped(raw)
            faults = {"not finite": broken, "dead": channels.dead(raw, used)}
            faults["clipped"] = (rails & used).any(axis=1) & ~faults["dead"]
            if faults["clipped"].mean() > 0.25:
                notes.append(f"{faults.pop('clipped').sum()} channels clip: muted where they do.")
                valid *= ~rails
            for fault, rows in faults.items():
                valid[rows] = 0
                if rows.any():
                    notes.append(f"Left out as {fault}: channels {channels.listed(rows)}.")
        if self._cleaning.remove_offset:
            # In float64 first, as an offset can be far larger than the signal.
            raw -= np.median(raw, axis=1, keepdims=True)
        cleaning = eqx.tree_at(lambda c: c.valid, self._cleaning, jnp.asarray(valid))
        traces = _clean(cleaning, jnp.asarray(raw, jnp.float32))
        return Frame(traces, tuple(notes), estimate_noise(raw * valid), cleaning)

    def operator(self, frame: Frame) -> AbstractOperator:
        """The model of that frame's traces. All frames share one compiled program."""
        return with_map(self._waves, frame.cleaning)

    @functools.cached_property
    def _waves(self) -> AbstractOperator:
        setting, nyquist = (self.grid, self.medium, self.sensors, self.time), 0.5 / self.time.dt
        aliased = float(self.medium.sound_speed) / (2 * max(self.grid.spacing)) > nyquist
        limit = nyquist if aliased else None
        waves = FreeSpaceOperator(*setting, wave_dim=self.wave_dim, max_frequency=limit)
        return waves if self._response is None else waves.filtered(self._response)


@_jax.jit
def _clean(cleaning: _Cleaning, y: Array) -> Array:
    return cleaning(y)


def prepare(
    scan: Any,
    *,
    fov: float | Sequence[float] | None = None,
    pixels: int | Sequence[int] | None = None,
    center: Sequence[float] | None = None,
    wave_dim: int | None = None,
    autofocus: bool = False,
    remove_offset: bool = True,
    band: tuple[float, float] | Literal["auto"] | None = "auto",
    mute: bool = True,
    check_channels: bool = True,
    impulse_response: ArrayLike | bool = True,
) -> Preparation:
    """Choose a grid and a prior for a `Scan`, and how to clean its traces, from its first frame.

    Args:
        fov, pixels, center: the grid. They default to the file's field of view, or the sensors',
            at two pixels to the shortest wavelength in the traces.
        wave_dim: by default the file's, or 3, which takes a 2-D scan as a slice.
        autofocus: refine the scan's sound speed.
        remove_offset: take each channel's mean out, of the data and of the model.
        band: a band-pass in Hz, for data and model; by default the waves that the grid holds.
        mute: silence the laser's spike, and samples that the field of view cannot produce.
        check_channels: leave out dead, clipped and non-finite channels, frame by frame.
        impulse_response: put the file's, or this one, in the model.
    """
    positions, times = np.asarray(scan.sensors.positions), np.asarray(scan.time.times)
    first = scan.read(0, 0).astype(np.float64)
    first = first[np.isfinite(first).all(axis=1)]
    if not len(first):
        raise ValueError("Every channel holds NaN or infinite values: replace those by numbers.")
    speed, notes = scan.sound_speed or _SOFT_TISSUE, []
    start = channels.spike_end(first, times) if mute else 0
    pixel = speed / (2 * highest_frequency(first[:, start:], scan.time.dt))
    grid = choose_grid(positions, scan.field_of_view, speed * times[-1], pixel, fov, pixels, center)
    check_setting(grid, Medium(speed), scan.sensors, scan.time)
    if speed * scan.time.dt > max(np.multiply(grid.shape, grid.spacing)) / 2:
        raise ValueError(
            f"At {1 / scan.time.dt:g} samples a second, sound crosses the field of view between "
            "samples: pass the true --sampling-rate, such as 40MHz, or a larger --fov."
        )
    source = "as given" if scan.sound_speed else "assumed, as the file has none"
    wave_dim = wave_dimension(grid, wave_dim or scan.wave_dim or (3 if grid.ndim > 1 else 1))
    if autofocus:
        framing = {"fov": fov, "pixels": pixels, "center": center, "wave_dim": wave_dim}
        steps: Any = {
            "remove_offset": remove_offset,
            "mute": mute,
            "check_channels": check_channels,
        }
        plain = prepare(scan, band=None, impulse_response=False, **framing, **steps)
        setting = plain.grid, plain.medium, plain.sensors, plain.time
        source = f"by autofocus from {speed:g}"
        speed = find_focus(*setting, plain.frame().traces, wave_dim=wave_dim)
    size = np.multiply(grid.shape, grid.spacing)
    millimetres = lambda values, joint: joint.join(f"{round(v * 1e3, 3) + 0:g}" for v in values)
    notes += [
        f"Grid: {' × '.join(map(str, grid.shape))} pixels over {millimetres(size, ' × ')} mm, "
        f"centred on ({millimetres(grid.center, ', ')}) mm.",
        f"Sound speed: {speed:.1f} m/s, {source}.",
        f"Waves: {wave_dim}-D{', from a slice' * (wave_dim > grid.ndim)}.",
        f"Offset: {'removed' if remove_offset else 'kept'}.",
    ]

    if isinstance(band, str):
        _checks.choice(band, "band, unless it is (low, high) or None,", ("auto",))
        band = speed / (2 * size.max()), top_frequency(grid, speed, scan.time)
    notes.append(
        f"Band-pass: {band[0] / 1e6:.3g} to {band[1] / 1e6:.3g} MHz." if band else "Band-pass: off."
    )
    kernel = scan.impulse_response if impulse_response is True else impulse_response
    response = None if kernel is None or kernel is False else _response(kernel)
    notes.append(f"Impulse response: {'none' if response is None else 'in the model'}.")

    valid = np.broadcast_to(np.arange(len(times)) >= start, (len(positions), len(times)))
    window = valid * _audible(grid, scan, speed, wave_dim) if mute else np.ones(valid.shape)
    heard = np.flatnonzero(window.any(axis=0))
    if not heard.size:
        raise ValueError("No sample hears the field of view: check the time offset and the units.")
    kept = slice(max(heard[0] - 2 * _FADE, 0), heard[-1] + 1 + 2 * _FADE)
    spike = f"a laser spike before sample {start}, and " * (start > 0)
    notes.append(
        f"Muted: {spike}what the grid cannot produce; samples {heard[0]} to {heard[-1]} are used."
        if mute
        else "Muted: nothing."
    )
    notes.append(f"Bad channels: {'left out' if check_channels else 'not looked for'}.")

    time = TimeAxis(len(times[kept]), scan.time.dt, times[kept][0])
    valid, window = (jnp.asarray(x[:, kept], jnp.float32) for x in (valid, window))
    filter_ = None if band is None else BandPass(*band)
    cleaning = _Cleaning(_checks.to_device(time), valid, window, filter_, remove_offset)
    # Tissue has structure at every scale, so the prior is a rough one: s above 1 blurs vessels.
    prior = FourierSobolev(0.85, math.prod(size) ** (1 / grid.ndim) / 16)
    parts = grid, Medium(speed), scan.sensors, time, prior, wave_dim, tuple(notes)
    return Preparation(*parts, scan, kept, cleaning, response, check_channels)


def _audible(grid: Grid, scan: Any, speed: float, wave_dim: int) -> np.ndarray:
    """1 at the samples that sound from the grid can reach, fading to 0 around them."""
    near, far = (d[:, None] / speed for d in distances(grid, np.asarray(scan.sensors.positions)))
    # 2-D waves have a tail that never ends.
    late = scan.time.times - (np.inf if wave_dim == 2 else far)
    outside = np.maximum(near - scan.time.times, late) / (_FADE * scan.time.dt) - 0.5
    return (0.5 + 0.5 * np.cos(np.pi * np.clip(outside, 0, 1))) * (outside < 1)


def _response(kernel: Any) -> ImpulseResponse:
    """The response with its largest gain 1, so that the image keeps the traces' scale."""
    values = np.asarray(ImpulseResponse(kernel).kernel)
    gain = np.abs(np.fft.rfft(values, 4 * values.shape[-1])).max()
    if not gain:
        raise ValueError("The impulse response is all zero: pass --no-impulse-response.")
    return ImpulseResponse(values / gain)
