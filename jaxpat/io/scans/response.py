"""A measured impulse response, from a file of its own."""

import numpy as np

from ..containers import listing, named_arrays
from ..paths import PathLike, as_path, identify
from ..text.table import read_table


def read_response(path: PathLike) -> np.ndarray:
    """The one row or column of numbers in a text, .npy, .npz, .mat or HDF5 file."""
    path = as_path(path)
    kind = identify(path)
    if kind == "text":
        values = read_table(path, None, None).values
    else:
        arrays = {name: a for name, a in named_arrays(path, kind).items() if a.size > 1}
        if len(arrays) != 1:
            raise ValueError(f"{path} holds {listing(arrays)}: save the impulse response alone.")
        values = next(iter(arrays.values())).whole(f"Reading {path}")
    if np.squeeze(values).ndim != 1:
        raise ValueError(
            f"The numbers in {path} have shape {values.shape}, but an impulse response is one row "
            "or one column, at the scan's sampling rate: remove any column of times."
        )
    return np.squeeze(values)
