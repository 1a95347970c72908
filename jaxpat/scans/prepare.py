"""From a measured scan to a problem that `reconstruct` can take."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..inference import estimate_noise
from ..operators import AbstractOperator, BandPass, FreeSpaceOperator, ImpulseResponse
from ..operators.base import with_map
from ..priors import FourierSobolev
from . import channels
from .autofocus import autofocus as find_focus
from .cleaning import FADE, Cleaning, audible
from .framing import top_frequency
from .scan import Scan
from .survey import Options, Survey, survey


class Frame(NamedTuple):
    """One frame's cleaned traces, notices of channels left out, and the raw noise level."""

    traces: Float[Array, "sensor sample"]
    notes: tuple[str, ...]
    noise_std: float | None
    cleaning: Cleaning


@final
@dataclasses.dataclass(frozen=True)
class Preparation:
    """What `prepare` chose for a scan: its grid, medium, default prior and cleaning.

    `notes` says what was chosen and done. `time` covers only the samples that are used.
    """

    grid: Grid
    medium: Medium
    sensors: Sensors
    time: TimeAxis
    prior: FourierSobolev
    wave_dim: int
    notes: tuple[str, ...]
    _scan: Scan
    _kept: slice
    _cleaning: Cleaning
    _response: ImpulseResponse | None
    _check_channels: bool

    def frame(self, frame: int = 0, wavelength: int = 0, *, noise: bool = True) -> Frame:
        """Read and clean the traces of one image.

        Args:
            frame, wavelength: its indices in the scan.
            noise: estimate the noise level; otherwise `noise_std` is None.
        """
        raw = self._scan.read(frame, wavelength)[:, self._kept].astype(np.float64)
        valid, notes = np.array(self._cleaning.valid), []
        broken = np.asarray((~np.isfinite(raw) & (valid > 0)).any(axis=1))
        if broken.all() or broken.any() and not self._check_channels:
            raise ValueError(
                f"Channels {channels.listed(broken)} of frame {frame} hold NaN or infinite values: "
                "replace those, or let the check of channels leave the channels out."
            )
        raw = np.where(np.isfinite(raw), raw, np.nanmedian(raw[~broken]))
        if self._check_channels:
            used = np.asarray(self._cleaning.window) * valid > 0
            keep, notes = channels.screen(raw, used, broken)
            valid *= keep
        if self._cleaning.remove_offset:
            # In float64 first, as an offset can be far larger than the signal.
            raw -= np.median(raw, axis=1, keepdims=True)
        cleaning = eqx.tree_at(lambda c: c.valid, self._cleaning, jnp.asarray(valid))
        return Frame(
            traces=cleaning(jnp.asarray(raw, jnp.float32)),
            notes=tuple(notes),
            noise_std=estimate_noise(raw * valid) if noise else None,
            cleaning=cleaning,
        )

    def operator(self, frame: Frame) -> AbstractOperator:
        """The model of that frame's traces. All frames share one compiled program."""
        return with_map(self._waves, frame.cleaning)

    @functools.cached_property
    def _waves(self) -> AbstractOperator:
        nyquist = 0.5 / self.time.dt
        aliased = float(self.medium.sound_speed) / (2 * max(self.grid.spacing)) > nyquist
        waves = FreeSpaceOperator(
            self.grid,
            self.medium,
            self.sensors,
            self.time,
            wave_dim=self.wave_dim,
            max_frequency=nyquist if aliased else None,
        )
        return waves if self._response is None else waves.filtered(self._response)


def prepare(
    scan: Scan,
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
    """Choose a grid and a prior for a scan, and how to clean its traces, from its first frame.

    Use it to get a measured scan's operator and traces in hand; `reconstruct_scan` gives images.

    Args:
        scan: from `load`, or your own.
        fov, pixels, center: the grid's width (m), size and middle (m). They default to the file's
            field of view, or the sensors', at two pixels to the shortest wavelength in the traces.
        wave_dim: by default the file's, or 3, which takes a 2-D scan as a slice.
        autofocus: refine the scan's sound speed.
        remove_offset: take each channel's mean out, of the data and of the model.
        band: a band-pass in Hz, for data and model; by default the waves that the grid holds.
        mute: silence the laser's spike, and samples that the field of view cannot produce.
        check_channels: leave out dead, clipped and non-finite channels, frame by frame.
        impulse_response: put the file's, or this one, in the model.
    """
    options = Options(
        fov=fov,
        pixels=pixels,
        center=center,
        wave_dim=wave_dim,
        autofocus=autofocus,
        remove_offset=remove_offset,
        band=band,
        mute=mute,
        check_channels=check_channels,
        impulse_response=impulse_response,
    )
    return complete(survey(scan, options))


def complete(found: Survey) -> Preparation:
    """The rest of `prepare`, which may take long, once the grid is known."""
    scan, options, grid = found.scan, found.options, found.grid
    speed, speed_note = _sound_speed(found)
    band, band_note = _band(found, speed)
    response = _response(found)
    used = _used_samples(found, speed)
    size = np.multiply(grid.shape, grid.spacing)
    notes = (
        _describe(grid),
        speed_note,
        f"Waves: {found.wave_dim}-D{', from a slice' if found.wave_dim > grid.ndim else ''}.",
        f"Offset: {'removed' if options.remove_offset else 'kept'}.",
        band_note,
        f"Impulse response: {'none' if response is None else 'in the model'}.",
        used.note,
        f"Bad channels: {'left out' if options.check_channels else 'not looked for'}.",
    )
    cleaning = Cleaning(
        _checks.to_device(used.time), used.valid, used.window, band, options.remove_offset
    )
    return Preparation(
        grid=grid,
        medium=Medium(speed),
        sensors=scan.sensors,
        time=used.time,
        # Tissue has structure at every scale, so the prior is a rough one: s above 1 blurs vessels.
        prior=FourierSobolev(0.85, math.prod(size) ** (1 / grid.ndim) / 16),
        wave_dim=found.wave_dim,
        notes=notes,
        _scan=scan,
        _kept=used.kept,
        _cleaning=cleaning,
        _response=response,
        _check_channels=options.check_channels,
    )


def _describe(grid: Grid) -> str:
    def millimetres(values: ArrayLike | Sequence[float], joint: str) -> str:
        return joint.join(f"{round(v * 1e3, 3) + 0:g}" for v in np.asarray(values))

    size = millimetres(np.multiply(grid.shape, grid.spacing), " × ")
    return (
        f"Grid: {' × '.join(map(str, grid.shape))} pixels over {size} mm, "
        f"centred on ({millimetres(grid.center, ', ')}) mm."
    )


def _sound_speed(found: Survey) -> tuple[float, str]:
    if not found.options.autofocus:
        source = "as given" if found.scan.sound_speed else "assumed, as the file has none"
        return found.speed, f"Sound speed: {found.speed:.1f} m/s, {source}."
    options = dataclasses.replace(found.options, autofocus=False, band=None, impulse_response=False)
    plain = complete(dataclasses.replace(found, options=options))
    traces = plain.frame(noise=False).traces
    speed = find_focus(
        plain.grid, plain.medium, plain.sensors, plain.time, traces, wave_dim=found.wave_dim
    )
    return speed, f"Sound speed: {speed:.1f} m/s, by autofocus from {found.speed:g}."


def _band(found: Survey, speed: float) -> tuple[BandPass | None, str]:
    band, grid = found.options.band, found.grid
    if band is None:
        return None, "Band-pass: off."
    if isinstance(band, str):
        _checks.choice(band, "band, unless it is (low, high) or None,", ("auto",))
        width = max(np.multiply(grid.shape, grid.spacing))
        band = speed / (2 * width), top_frequency(grid, speed, found.scan.time)
    return BandPass(*band), f"Band-pass: {band[0] / 1e6:.3g} to {band[1] / 1e6:.3g} MHz."


def _response(found: Survey) -> ImpulseResponse | None:
    """The response with its largest gain 1, so that the image keeps the traces' scale."""
    given = found.options.impulse_response
    kernel = found.scan.impulse_response if given is True else given
    if kernel is None or kernel is False:
        return None
    values = np.asarray(ImpulseResponse(kernel).kernel)
    gain = np.abs(np.fft.rfft(values, 4 * values.shape[-1])).max()
    if not gain:
        raise ValueError("The impulse response is all zero: pass --no-impulse-response.")
    return ImpulseResponse(values / gain)


class _Used(NamedTuple):
    """The stretch of the record that is kept, and the weights of its samples."""

    kept: slice
    time: TimeAxis
    valid: Float[Array, "sensor sample"]
    window: Float[Array, "sensor sample"]
    note: str


def _used_samples(found: Survey, speed: float) -> _Used:
    scan, mute = found.scan, found.options.mute
    valid = np.broadcast_to(np.arange(scan.shape[3]) >= found.spike_end, scan.shape[2:])
    window = np.ones(valid.shape)
    if mute:
        window = valid * audible(found.grid, scan.sensors, scan.time, speed, found.wave_dim)
    heard = np.flatnonzero(window.any(axis=0))
    if not heard.size:
        raise ValueError("No sample hears the field of view: check the time offset and the units.")
    kept = slice(max(heard[0] - 2 * FADE, 0), heard[-1] + 1 + 2 * FADE)
    spike = f"a laser spike before sample {found.spike_end}, and " if found.spike_end else ""
    note = (
        f"Muted: {spike}what the grid cannot produce; samples {heard[0]} to {heard[-1]} are used."
    )
    times = scan.time.times[kept]
    return _Used(
        kept=kept,
        time=TimeAxis(len(times), scan.time.dt, times[0]),
        valid=jnp.asarray(valid[:, kept], jnp.float32),
        window=jnp.asarray(window[:, kept], jnp.float32),
        note=note if mute else "Muted: nothing.",
    )
