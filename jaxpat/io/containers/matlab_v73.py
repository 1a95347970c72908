"""MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

from pathlib import Path

import numpy as np

from ...scans.stored import Stored
from . import hdf5
from .matlab_v5 import CLASSES


def _as_in_matlab(array: Stored, dtype: np.dtype) -> Stored:
    return Stored(array.shape[::-1], dtype, lambda index: array.fetch(index[::-1]).T)


def arrays(path: Path) -> dict[str, Stored]:
    """Numeric variables, and the fields of structures under names such as `sensor_data.p`."""
    found = {}
    with hdf5.opened(path) as file:
        for name, dataset in hdf5.datasets(file).items():
            kind = hdf5.as_text(dataset.attrs.get("MATLAB_class", "double"))
            if name.startswith("#") or kind not in CLASSES or "MATLAB_empty" in dataset.attrs:
                continue
            dtype = np.dtype(bool) if kind == "logical" else dataset.dtype
            if dtype.names == ("real", "imag"):
                dtype = np.dtype(complex)  # Listed so that the refusal can say what it is.
            if dtype.kind in "iufcb":
                found[name.replace("/", ".")] = _as_in_matlab(hdf5.lazy(path, dataset), dtype)
    return found
