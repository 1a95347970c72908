"""Images as MATLAB files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..._memory import require_memory, size_text
from ..containers.matlab_v5 import contents, variable
from .content import KEYS, ImageFile, to_fields

_LARGEST = 2**31 - 1024  # MATLAB's limit on the bytes of one variable.


def read_fields(path: Path) -> dict[str, Any]:
    names = [name for name, _, _ in contents(path) if name in KEYS]
    require_memory(2 * path.stat().st_size, f"Reading {path}", "use a machine with more memory")
    return {name: variable(path, name) for name in names}


def check_size(nbytes: int) -> None:
    remedy = "write .h5 instead, which MATLAB opens with h5read"
    if nbytes > _LARGEST:
        raise ValueError(f"The image is {size_text(nbytes)}, but .mat holds 2.1 GB: {remedy}.")
    require_memory(2 * nbytes, "Writing a .mat file", remedy)


def write(path: Path, content: ImageFile) -> None:
    fields = to_fields(content)
    check_size(max(np.asarray(value).nbytes for value in fields.values()))
    with path.open("wb") as file:
        scipy.io.savemat(file, fields)
