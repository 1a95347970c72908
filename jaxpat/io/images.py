"""Saving and loading images, in the format that the file's ending names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..geometry import Grid
from ._common import PathLike, as_path, axis_names, identify
from .image_file import KEYS, ImageFile, from_fields, to_fields
from .output import atomic, check_output


def _checked(array: ArrayLike, grid: Grid, name: str) -> np.ndarray:
    values = np.asarray(array)  # A view, so a memory map stays on disk.
    if grid.shape not in (values.shape, values.shape[2:]) or not values.size:
        raise ValueError(
            f"{name} has shape {values.shape}, but the grid has {grid.shape}: "
            "give the grid's shape, x first, alone or after (frame, wavelength) axes."
        )
    if values.dtype.kind not in "iufb":
        raise ValueError(f"{name} has type {values.dtype}: convert it to float32 or float64.")
    return values


def check_capacity(path: PathLike, images: int, grid: Grid, with_std: bool) -> None:
    """Raise now, before any long work, if that many float32 images do not fit the format."""
    ending = as_path(path).suffix.lower()
    if ending in (".tif", ".tiff"):
        from . import tiff

        tiff.check_size(images * (1 + with_std), grid.shape)
    elif ending == ".mat":
        from . import mat

        mat.check_size(4 * images * grid.size)


def save_image(
    path: PathLike,
    image: ArrayLike,
    grid: Grid,
    *,
    settings: Mapping[str, Any] | None = None,
    std: ArrayLike | None = None,
    wavelengths: ArrayLike | Sequence[float] | None = None,
    axes: Sequence[str] | None = None,
) -> None:
    """Write an image as .npz, .h5, .hdf5, .mat, .tif or .tiff, or draw it as a .png.

    `image` and `std` have the grid's shape, perhaps after (frame, wavelength) axes, and may be
    memory maps. `settings` is stored as JSON. `axes` names the scan's axes that the grid's are.
    """
    check_output(path)
    path, image = as_path(path), _checked(image, grid, "image")
    if std is not None:
        std = _checked(std, grid, "std")
        if std.shape != image.shape:
            raise ValueError(f"std has shape {std.shape}: give the image's, {image.shape}.")
    if wavelengths is not None:
        wavelengths = np.ravel(np.asarray(wavelengths, dtype=float))
        count = 1 if image.ndim == grid.ndim else image.shape[1]
        if len(wavelengths) != count:
            raise ValueError(
                f"There are {len(wavelengths)} wavelengths, but the image has {count}: "
                "give one for each."
            )
    names = axis_names(axes, grid.ndim)
    content = ImageFile(image, grid, dict(settings or {}), std, wavelengths, names)
    ending = path.suffix.lower()
    with atomic(path) as temporary:
        if ending == ".png":
            from . import png

            png.write(temporary, content)
        elif ending in (".tif", ".tiff"):
            from . import tiff

            tiff.write(temporary, content)
        else:
            if ending == ".npz":
                from .npz import write_fields
            elif ending == ".mat":
                from .mat import write_fields
            else:
                from .hdf5 import write_fields
            write_fields(temporary, to_fields(content))


def load_image(path: PathLike) -> ImageFile:
    """Read what `save_image` wrote in any format but .png."""
    path = as_path(path)
    kind = identify(path)
    if kind == "npz":
        from .npz import read_fields
    elif kind == "hdf5":
        from .hdf5 import read_fields
    elif kind == "mat":
        from .mat import read_fields
    elif kind == "tiff":
        from .tiff import read_fields
    else:
        cause = "is a figure, not data" if kind == "png" else "is not an image that jaxpat wrote"
        raise ValueError(f"{path} {cause}: load an image saved as .npz, .h5, .mat or .tif.")
    return from_fields(path, read_fields(path, KEYS))
