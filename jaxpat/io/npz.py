"""NumPy's .npz archives."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._common import reading
from .npy import header, pickled
from .stored import Stored


def _fetch(path: Path, member: str, index: tuple[Any, ...]) -> np.ndarray:
    with reading(path, "an .npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)[index]


def _members(path: Path) -> dict[str, Stored]:
    found = {}
    with reading(path, "an .npz"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        for member in members:
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = header(file)
                found[member[:-4]] = Stored(shape, dtype, partial(_fetch, path, member), lazy=False)
    if members and not found:
        raise ValueError(
            f"{path} is a spreadsheet or a zip archive with no NumPy arrays: "
            "export the sheet as CSV, or unpack the archive."
        )
    return found


def arrays(path: Path) -> dict[str, Stored]:
    members = _members(path)
    numeric = {name: array for name, array in members.items() if array.dtype.kind in "iufcb"}
    if not numeric and any(array.dtype.hasobject for array in members.values()):
        raise pickled(path)
    return numeric


def read_fields(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    members = {key: array for key, array in _members(path).items() if key in keys}
    if any(array.dtype.hasobject for array in members.values()):
        raise pickled(path)
    return {key: array.whole(f"Reading {key} from {path}") for key, array in members.items()}


def write_fields(path: Path, fields: dict[str, Any]) -> None:
    # NumPy writes a buffer at a time, so a memory map is never read whole.
    with path.open("wb") as file:
        np.savez(file, **fields)
