"""NumPy's .npy files, read a part at a time."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...scans.stored import Stored
from ..errors import damaged, reading
from ..paths import unchanged


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def pickled(path: Path) -> ValueError:
    return ValueError(
        f"{path} holds pickled Python objects, which can run code and are never loaded: "
        "save the numbers as a plain array."
    )


def arrays(path: Path) -> dict[str, Stored]:
    with reading(path, "a .npy"), path.open("rb") as file:
        shape, dtype = header(file)
        present = path.stat().st_size - file.tell()
    if dtype.hasobject:
        raise pickled(path)
    needed = math.prod(shape) * dtype.itemsize
    if present < needed:
        raise damaged(path, "a .npy", f"{present} of {needed} bytes of data are there")
    source = unchanged(path)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        checked = source()
        with reading(path, "a .npy"):
            return np.array(np.load(checked, mmap_mode="r", allow_pickle=False)[index])

    return {path.stem: Stored(shape, dtype, fetch)}
