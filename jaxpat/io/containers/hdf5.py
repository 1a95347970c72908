"""Plain HDF5 files, and what the layouts built on HDF5 share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._memory import require_memory
from ...scans.stored import Stored
from ..encoding import strings
from ..errors import damaged
from ..paths import unchanged


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """The file, for reading. HDF5 checks its length on opening it."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except BlockingIOError:
        raise OSError(f"{path} is being written by another program: close it there.") from None
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise damaged(path, "an HDF5", error) from error


def lazy(path: Path, dataset: h5py.Dataset) -> Stored:
    """A dataset whose file is opened for each read, so that no handle or lock is held."""
    name, source = dataset.name, unchanged(path)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        with opened(source()) as file:
            stored: Any = file[name]
            return np.asarray(stored[index])

    return Stored(dataset.shape or (), dataset.dtype, fetch)


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found = {}
    file.visititems(lambda name, item: found.update({name: item}))
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}


def arrays(path: Path) -> dict[str, Stored]:
    with opened(path) as file:
        return {
            name: lazy(path, dataset)
            for name, dataset in datasets(file).items()
            if dataset.dtype.kind in "iufcb"
        }


def value(group: h5py.Group, name: str) -> np.ndarray | None:
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        return None
    if dataset.nbytes > 2**20:
        require_memory(dataset.nbytes, f"Reading {dataset.name}", "store a smaller array there")
    return np.asarray(dataset[()])


def as_text(stored: Any) -> str:
    return ",".join(strings(stored))


def as_numbers(stored: Any) -> np.ndarray | None:
    """Numbers without their axes of length 1, or None for "None" and other missing values."""
    array = np.asarray(stored)
    if array.size == 1 and array.dtype.kind in "OSU":
        try:
            return np.array(float(as_text(array)))
        except ValueError:
            return None
    return np.squeeze(array).astype(float) if array.size and array.dtype.kind in "iuf" else None


def numbers(group: h5py.Group, *names: str) -> np.ndarray | None:
    """The first of the named datasets that holds numbers."""
    found = (as_numbers(value(group, name)) for name in names)
    return next((array for array in found if array is not None), None)


def single(array: np.ndarray | None) -> float | None:
    """The one value that an array holds, perhaps many times over."""
    return None if array is None or np.ptp(array) != 0 else float(array.flat[0])
