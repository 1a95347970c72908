"""A bare sinogram among the arrays of a .npy, .npz, .mat or HDF5 file."""

from collections.abc import Mapping
from pathlib import Path

from ..._checks import option
from ...scans.stored import Stored
from ..containers import listing, named_arrays
from .format import Recording, Source

_NAMES = {"mat": "MATLAB", "mat73": "MATLAB v7.3", "hdf5": "HDF5", "npz": "npz"}


def recognises(source: Source) -> bool:
    return source.container != "text"


def read(source: Source) -> Recording:
    arrays = named_arrays(source.path, source.container)
    if source.container == "npy":
        source.refuse_variable("npy")
        return Recording("npy", arrays[source.path.stem])
    return _pick_traces(source.path, _NAMES[source.container], arrays, source.variable)


def _is_geometry(array: Stored, traces: Stored) -> bool:
    short, long = min(array.shape), max(array.shape)
    return len(array.shape) == 2 and short <= 3 < min(traces.shape) and long in traces.shape


def _pick_traces(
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
    found = Recording(kind, data)
    if variable is None and len(arrays) > 1:
        found.notes.append(
            f"The traces are the array {name!r}; the file's other arrays are not used."
        )
    return found
