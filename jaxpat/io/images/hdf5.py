"""Images as HDF5 files."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..containers.hdf5 import opened, value
from .content import KEYS, ImageFile, to_fields


def read_fields(path: Path) -> dict[str, Any]:
    with opened(path) as file:
        found = {key: value(file, key) for key in KEYS}
    return {key: array for key, array in found.items() if array is not None}


def write(path: Path, content: ImageFile) -> None:
    with h5py.File(path, "w") as file:
        for key, item in to_fields(content).items():
            array = np.asarray(item)
            if array.dtype.kind == "U":
                file.create_dataset(key, data=array.astype(object), dtype=h5py.string_dtype())
                continue
            dataset = file.create_dataset(key, array.shape, array.dtype)
            # A plane or a volume at a time, because the array may be a large memory map.
            for index in np.ndindex(array.shape[: min(2, max(0, array.ndim - 2))]):
                dataset[index] = array[index]
