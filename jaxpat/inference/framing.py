"""Choosing the grid for a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from ..geometry import Grid

# The most pixels along a side that are chosen unasked, by the number of axes.
_MOST_PIXELS = {1: 4096, 2: 400, 3: 96}


def _view_from_sensors(positions: np.ndarray, travel: float) -> tuple[np.ndarray, int | None]:
    """A box (low, high) that the sensors look at, and the axis that a flat array looks along."""
    low, high = positions.min(axis=0), positions.max(axis=0)
    width, ndim = float(np.max(high - low)), positions.shape[1]
    flat = np.flatnonzero(high - low <= 1e-3 * width)
    if flat.size:
        depth = min(travel, width or travel)
        side = np.isin(np.arange(ndim), flat[:-1]) * depth / 2
        low, high = low - side, high + side
        high[flat[-1]] += depth
        return np.stack([low, high]), int(flat[-1])
    # A ring, an arc or a bowl looks at the middle of the sphere through it.
    fit = np.linalg.lstsq(np.c_[2 * positions, np.ones(len(positions))], (positions**2).sum(1))[0]
    radii = np.linalg.norm(positions - fit[:-1], axis=1)
    if ndim > 1 and radii.std() < 0.02 * radii.mean() and radii.mean() < 2 * width:
        half = min(radii.mean() / np.sqrt(ndim), max(travel - radii.mean(), radii.mean() / 4))
        return np.stack([fit[:-1] - half, fit[:-1] + half]), None
    if np.min(high - low) < 0.2 * width:
        raise ValueError(
            "The sensors lie near a line or plane, so it is unclear which side they look at: "
            "pass --fov and --center (fov= and center= in Python)."
        )
    return np.stack([low, high]), None


def highest_frequency(traces: np.ndarray, dt: float) -> float:
    """Where the traces' mean spectrum last stands clear of its floor, or of −60 dB."""
    from scipy.signal import welch

    frequencies, power = welch(traces, 1 / dt, nperseg=min(128, traces.shape[-1]))
    power = power.mean(axis=0)
    clear = np.flatnonzero(power > max(4 * np.quantile(power, 0.2), 1e-6 * power.max()))
    return float(max(frequencies[clear[-1]], 0.05 / dt)) if clear.size else 0.25 / dt


def _per_axis(value: Any, ndim: int, name: str) -> np.ndarray:
    values = np.ravel(value)
    if len(values) not in (1, ndim):
        raise ValueError(
            f"{name} has {len(values)} values, but the scan has {ndim} axes: "
            "give one, or one for each axis."
        )
    return np.broadcast_to(values, (ndim,))


def choose_grid(
    positions: np.ndarray,
    box: np.ndarray | None,
    travel: float,
    pixel: float,
    fov: float | Sequence[float] | None,
    pixels: int | Sequence[int] | None,
    center: Sequence[float] | None,
) -> Grid:
    """The grid for the file's `box`, or else the sensors' view, at `pixel` unless told otherwise.

    One number of `pixels` is for the longest side, and the pixels are then square.
    """
    ndim, facing = positions.shape[1], None
    if (box is None or not np.all(box[1] > box[0])) and (fov is None or center is None):
        box, facing = _view_from_sensors(positions, travel)
    if fov is not None:
        size = _per_axis(_checks.positive(fov, "fov"), ndim, "fov")
        if size.max() > max(1.0, 4 * travel):
            raise ValueError(f"fov is {size.max():g} m: give it with a unit, such as 25mm.")
    else:
        assert box is not None
        size = box[1] - box[0]
    if center is not None:
        middle = _per_axis(_checks.finite(center, "center"), ndim, "center")
    else:
        assert box is not None
        middle = box.mean(axis=0).round(12)
        if facing is not None:
            middle[facing] = box[0, facing] + size[facing] / 2
    if pixels is None:
        pixels = int(np.clip(np.ceil(size.max() / pixel), 32, _MOST_PIXELS[ndim]))
    counts = np.array([_checks.count(n, "pixels", 2) for n in _per_axis(pixels, ndim, "pixels")])
    if np.size(pixels) > 1:
        return Grid(counts.tolist(), size / counts, middle)
    spacing = size.max() / counts[0]
    return Grid(np.maximum(np.round(size / spacing), 1).astype(int).tolist(), spacing, middle)
