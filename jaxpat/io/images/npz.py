"""Images as NumPy archives."""

from pathlib import Path
from typing import Any

import numpy as np

from ..containers.npy import pickled
from ..containers.npz import members
from .content import KEYS, ImageFile, to_fields


def read_fields(path: Path) -> dict[str, Any]:
    found = {key: array for key, array in members(path).items() if key in KEYS}
    if any(array.dtype.hasobject for array in found.values()):
        raise pickled(path)
    return {key: array.whole(f"Reading {key} from {path}") for key, array in found.items()}


def write(path: Path, content: ImageFile) -> None:
    # NumPy writes a buffer at a time, so a memory map is never read whole.
    with path.open("wb") as file:
        np.savez(file, **to_fields(content))
