"""The quick first look at a scan, which fixes its grid before any long work."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike

from ..geometry import Grid, Medium
from ..operators.setting import check_setting, wave_dimension
from . import channels
from .framing import choose_grid, highest_frequency
from .scan import Scan

_SOFT_TISSUE = 1540.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `prepare`."""

    fov: float | Sequence[float] | None
    pixels: int | Sequence[int] | None
    center: Sequence[float] | None
    wave_dim: int | None
    autofocus: bool
    remove_offset: bool
    band: tuple[float, float] | Literal["auto"] | None
    mute: bool
    check_channels: bool
    impulse_response: ArrayLike | bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Survey:
    """`speed` is the scan's, or an assumed one. `spike_end` is the first sample to be trusted."""

    scan: Scan
    options: Options
    grid: Grid
    speed: float
    wave_dim: int
    spike_end: int


def survey(scan: Scan, options: Options) -> Survey:
    if not isinstance(scan, Scan):
        raise TypeError(f"scan is {scan!r:.60}: pass what load gives, or Scan(traces, ...).")
    times = np.asarray(scan.time.times)
    first = scan.read(0, 0).astype(np.float64)
    first = first[np.isfinite(first).all(axis=1)]
    if not len(first):
        raise ValueError("Every channel holds NaN or infinite values: replace those by numbers.")
    speed = scan.sound_speed or _SOFT_TISSUE
    spike_end = channels.spike_end(first, times) if options.mute else 0
    grid = choose_grid(
        np.asarray(scan.sensors.positions),
        scan.field_of_view,
        travel=speed * times[-1],
        pixel=speed / (2 * highest_frequency(first[:, spike_end:], scan.time.dt)),
        fov=options.fov,
        pixels=options.pixels,
        center=options.center,
    )
    check_setting(grid, Medium(speed), scan.sensors, scan.time)
    if speed * scan.time.dt > max(np.multiply(grid.shape, grid.spacing)) / 2:
        raise ValueError(
            f"At {1 / scan.time.dt:g} samples a second, sound crosses the field of view between "
            "samples: pass the true --sampling-rate, such as 40MHz, or a larger --fov."
        )
    waves = options.wave_dim or scan.wave_dim or (3 if grid.ndim > 1 else 1)
    return Survey(
        scan=scan,
        options=options,
        grid=grid,
        speed=speed,
        wave_dim=wave_dimension(grid, waves),
        spike_end=spike_end,
    )
