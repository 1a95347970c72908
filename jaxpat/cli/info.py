"""`jaxpat info`."""

from pathlib import Path

import numpy as np

from ..io import load
from .options import Reading


def info(scan: Path, /, *, reading: Reading | None = None) -> None:
    """Describe a scan, as jaxpat reads it.

    Args:
        scan: An IPASC or PATATO file, or a sinogram in a .mat, .npy, .npz or text file.
    """
    data = load(scan, **vars(reading or Reading()))
    frames, wavelengths, sensors, samples = data.shape
    time, positions = data.time, np.asarray(data.sensors.positions)

    def box(low: np.ndarray, high: np.ndarray) -> str:
        spans = zip(data.axes, low * 1e3 + 0, high * 1e3 + 0, strict=True)
        return ", ".join(f"{axis} {a:.4g} to {b:.4g}" for axis, a, b in spans) + " mm"

    light = "" if data.wavelengths is None else ", ".join(f"{w * 1e9:g}" for w in data.wavelengths)
    response = data.impulse_response
    rows = {
        "Format": data.format,
        "Frames": frames,
        "Wavelengths": f"{wavelengths} ({light} nm)" if light else wavelengths,
        "Sensors": f"{sensors}, within {box(positions.min(axis=0), positions.max(axis=0))}",
        "Samples": f"{samples} of {data.read().dtype} at {1e-6 / time.dt:g} MHz, "
        f"from {time.times[0] * 1e6:g} to {time.times[-1] * 1e6:.4g} µs",
        "Sound speed": data.sound_speed and f"{data.sound_speed:g} m/s",
        "Field of view": None if data.field_of_view is None else box(*data.field_of_view),
        "Impulse response": None if response is None else f"{len(response)} samples",
    }
    for name, value in rows.items():
        print(f"{name + ':':18}{'not in the file' if value is None else value}")
    for note in data.notes:
        print(f"Note: {note}")
