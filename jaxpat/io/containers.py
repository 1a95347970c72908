"""The named arrays of any binary file."""

from pathlib import Path

from .stored import Stored


def named_arrays(path: Path, kind: str) -> dict[str, Stored]:
    """The numeric arrays of a file that `identify` found to be `kind`."""
    if kind == "npy":
        from .npy import arrays
    elif kind == "npz":
        from .npz import arrays
    elif kind == "mat":
        from .mat import arrays
    elif kind == "mat73":
        from .mat73 import arrays
    elif kind == "hdf5":
        from .hdf5 import arrays
    else:
        raise ValueError(
            f"{path} is a {kind.upper()} picture: give an HDF5, .mat, .npy, .npz or text file."
        )
    return arrays(path)
