"""What a reader hands over: arrays that may still be on disk, and what the file says of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import AbstractAperture
from ._common import option
from .memory import require_memory


@dataclass(frozen=True)
class Stored:
    """An array of which `fetch` reads a part, given an integer or a slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[Any, ...]], np.ndarray]
    lazy: bool = True  # False where any fetch reads the whole array.

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, lambda index: array[index])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self, what: str) -> np.ndarray:
        remedy = "split it, or store it as .npy or HDF5, which are read a frame at a time"
        require_memory(self.size * self.dtype.itemsize, what, remedy)
        return np.asarray(self.fetch((slice(None),) * len(self.shape)))


@dataclass
class Recording:
    """A file's traces, and as much of the rest as it gives. Vectors have the file's own axes."""

    format: str
    data: Stored
    order: tuple[str, ...] | None = None
    sampling_rate: float | None = None
    time_offset: float = 0.0
    sound_speed: np.ndarray | None = None
    wavelengths: np.ndarray | None = None
    positions: np.ndarray | None = None
    normals: np.ndarray | None = None
    tangents: np.ndarray | None = None
    aperture: AbstractAperture | None = None
    field_of_view: np.ndarray | None = None
    impulse_response: np.ndarray | None = None
    axes: tuple[str, ...] | None = None  # Only jaxpat's own files state these.
    wave_dim: int | None = None
    notes: list[str] = field(default_factory=list)


def unchanged(path: Path) -> Callable[[], Path]:
    """A function that gives the file's full path for as long as it is the same file."""
    path = path.resolve()

    def state() -> tuple[int, int] | None:
        return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None

    first = state()

    def checked() -> Path:
        if state() != first:
            raise OSError(f"{path} has changed or gone since it was loaded: load it again.")
        return path

    return checked


def listing(arrays: Mapping[str, Stored]) -> str:
    items = [f"{name} {array.shape}" for name, array in arrays.items()]
    return ", ".join(items[:12] + ["..."] * (len(items) > 12)) or "no numeric arrays"


def _is_geometry(array: Stored, traces: Stored) -> bool:
    short, long = min(array.shape), max(array.shape)
    return len(array.shape) == 2 and short <= 3 < min(traces.shape) and long in traces.shape


def pick_traces(
    path: Path, kind: str, arrays: Mapping[str, Stored], variable: str | None
) -> Recording:
    """The sinogram among a file's named arrays."""
    if variable is None:
        if "image" in arrays and "format_version" in arrays:
            raise ValueError(f"{path} holds an image, not a scan: open it with load_image.")
        tables = {
            name: array
            for name, array in arrays.items()
            if sum(n > 1 for n in array.shape) >= 2 and array.dtype.kind != "b"
        }
        names = [
            name
            for name, array in tables.items()
            if not any(_is_geometry(array, other) for other in tables.values())
        ]
        if len(names) != 1:
            raise ValueError(
                f"{path} has {'several arrays' if names else 'no array'} that could be the "
                f"sinogram; it holds {listing(arrays)}. Name the traces with "
                f"{option('variable', names[0] if names else 'NAME')}."
            )
        name = names[0]
    else:
        name = str(variable).lstrip("/")
        if name not in arrays:
            raise ValueError(
                f"{path} has no numeric array {variable!r}; it holds {listing(arrays)}. "
                f"Name one of them with {option('variable')}."
            )
    data = arrays[name]
    if not data.lazy:
        data = Stored.of(data.whole(f"Reading {name} from {path}"))
    chosen = variable is None and len(arrays) > 1
    notes = [f"The traces are the array {name!r}; the file's other arrays are not used."] * chosen
    return Recording(kind, data, notes=notes)
