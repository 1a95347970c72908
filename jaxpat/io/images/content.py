"""An image with its grid, and the keys under which every data format stores it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, final

import numpy as np

from ...geometry import Grid
from ...geometry.grid import axis_names
from ..encoding import strings, to_json
from ..errors import check_version, damaged

VERSION = 1
KEYS = (
    *("format_version", "image", "std", "x", "y", "z"),
    *("spacing", "center", "shape", "axes", "wavelengths", "settings"),
)


@final
@dataclass(frozen=True, eq=False)
class ImageFile:
    """What `save_image` stored.

    `image` and `std` have the grid's shape, perhaps after (frame, wavelength) axes. `axes` names
    the scan's axes that the grid's are. `wavelengths` is in metres.
    """

    image: np.ndarray
    grid: Grid
    settings: dict[str, Any]
    std: np.ndarray | None
    wavelengths: np.ndarray | None
    axes: tuple[str, ...]


def stacks(content: ImageFile) -> list[np.ndarray]:
    """The image and any std, each with (frame, wavelength) axes."""
    arrays = [array for array in (content.image, content.std) if array is not None]
    return [array[None, None] if array.ndim == content.grid.ndim else array for array in arrays]


def to_fields(content: ImageFile) -> dict[str, Any]:
    fields = {
        "format_version": VERSION,
        "image": content.image,
        "std": content.std,
        **dict(zip("xyz", content.grid.axes, strict=False)),
        # The coordinates give these only to rounding, and not at all for an axis of one node.
        "spacing": np.array(content.grid.spacing),
        "center": np.array(content.grid.center),
        "shape": np.array(content.image.shape),
        "axes": np.array(content.axes),
        "wavelengths": content.wavelengths,
        "settings": to_json(content.settings, "settings"),
    }
    return {key: value for key, value in fields.items() if value is not None}


def from_fields(path: Path, fields: dict[str, Any]) -> ImageFile:
    if "format_version" not in fields:
        raise ValueError(
            f"{path} is not an image that jaxpat wrote (it has no format_version): "
            "open a scan with load, and other files with their own library."
        )
    check_version(path, fields["format_version"], VERSION)
    try:
        # MATLAB gives every array at least two axes, so each shape is restored.
        shape, spacing = np.ravel(fields["shape"]).tolist(), np.ravel(fields["spacing"])
        grid = Grid(shape[-len(spacing) :], spacing, np.ravel(fields["center"]))
        return ImageFile(
            np.reshape(fields["image"], shape),
            grid,
            json.loads(strings(fields["settings"])[0]),
            np.reshape(fields["std"], shape) if "std" in fields else None,
            np.ravel(fields["wavelengths"]) if "wavelengths" in fields else None,
            axis_names(strings(fields["axes"]), grid.ndim),
        )
    except (KeyError, IndexError, TypeError, ValueError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise damaged(path, "an image", detail) from error
