"""TIFF hyperstacks for ImageJ: frames as time, wavelengths (then their std) as channels."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._memory import require_memory, size_text
from ..encoding import to_json
from ..errors import reading
from .content import KEYS, VERSION, ImageFile, stacks, to_fields

_LARGEST = 4e9  # ImageJ's TIFF has 32-bit offsets.


def _volume_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1, 1)[:3]


def check_size(images: int, shape: tuple[int, ...]) -> None:
    nx, ny, nz = _volume_shape(shape)
    nbytes = images * nz * (4 * nx * ny + 256)  # Each page has a header.
    if nbytes > _LARGEST:
        raise ValueError(f"The image is {size_text(nbytes)}, but TIFF holds 4 GB: write .h5.")


def write(path: Path, content: ImageFile) -> None:
    arrays, (nx, ny, nz) = stacks(content), _volume_shape(content.grid.shape)
    frames, wavelengths = arrays[0].shape[:2]
    check_size(frames * wavelengths * len(arrays), content.grid.shape)
    shape = (frames, nz, wavelengths * len(arrays), ny, nx)

    def pages() -> Iterator[np.ndarray]:
        for frame, z, part, wavelength in np.ndindex(frames, nz, len(arrays), wavelengths):
            plane = arrays[part][frame, wavelength].reshape(nx, ny, nz)[:, :, z]
            # A viewer draws row 0 at the top, and y points up.
            yield np.ascontiguousarray(plane.T[::-1], dtype=np.float32)

    info = {key: item for key, item in to_fields(content).items() if key not in ("image", "std")}
    info["has_std"] = content.std is not None
    dx, dy, dz = (1e3 * step for step in (content.grid.spacing * 3)[:3])
    metadata = {"axes": "TZCYX", "unit": "mm", "mode": "grayscale", "Info": to_json(info, "info")}
    tifffile.imwrite(
        path,
        pages(),
        shape=shape,
        dtype=np.float32,
        imagej=True,
        resolution=(1 / dx, 1 / dy),
        metadata=metadata | ({"spacing": dz} if content.grid.ndim == 3 else {}),
    )


def read_fields(path: Path) -> dict[str, Any]:
    require_memory(2 * path.stat().st_size, f"Reading {path}", "open it as a virtual stack")
    with reading(path, "a TIFF"), tifffile.TiffFile(path) as file:
        info = str((file.imagej_metadata or {}).get("Info", ""))
        if not info.startswith('{"format_version"'):
            return {}
        fields = json.loads(info)
        if fields["format_version"] != VERSION:
            return fields
        ndim, shape = len(fields["spacing"]), tuple(fields["shape"])
        frames, wavelengths = shape[:-ndim] or (1, 1)
        nx, ny, nz = _volume_shape(shape[-ndim:])
        data = file.asarray().reshape(frames, nz, 1 + fields["has_std"], wavelengths, ny, nx)
    parts = data[..., ::-1, :].transpose(2, 0, 3, 5, 4, 1)
    fields |= dict(zip(("image", "std"), parts, strict=False))
    return {key: item for key, item in fields.items() if key in KEYS}
