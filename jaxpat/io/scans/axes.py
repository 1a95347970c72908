"""Which axis of a stored array is which."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import option
from ...scans.stored import Stored

AXES: tuple[str, ...] = ("frame", "wavelength", "sensor", "sample")
_SYNONYMS = {"detector": "sensor", "channel": "sensor", "time": "sample", "measurement": "frame"}


def parse_order(order: str | Sequence[str], shape: tuple[int, ...]) -> tuple[str, ...]:
    """A name for each axis of `shape`. Axes of length 1 need none, and then get ""."""
    words: list[str] = re.findall(r"\w+", str(order).lower())
    names = [_SYNONYMS.get(name, name) for name in (word.removesuffix("s") for word in words)]
    if len(set(names)) != len(names) or not {"sensor", "sample"} <= set(names) <= set(AXES):
        raise ValueError(
            f"{option('axis_order')} is {order!r}, but must name sensor and sample, and may name "
            "frame and wavelength, once each: write for example sample,sensor."
        )
    if len(names) == len(shape):
        return tuple(names)
    if len(names) != sum(n > 1 for n in shape):
        raise ValueError(
            f"{option('axis_order')} names {len(names)} axes, but the traces have shape {shape}: "
            "give one name for each axis."
        )
    return tuple(names.pop(0) if n > 1 else "" for n in shape)


def infer_order(
    path: Path, shape: tuple[int, ...], count: int | None, notes: list[str]
) -> tuple[str, ...]:
    """The axes of a bare array, given the number of sensors where that is known."""
    if len(shape) == 1 and count == 1:
        return ("sample",)
    if len(shape) < 2:
        raise ValueError(
            f"The array in {path} has shape {shape}, but a sinogram has an axis of sensors and "
            "one of samples: save it as a 2-D array."
        )
    long = [n for n in shape if n > 1] if len(shape) > 2 else shape
    if len(long) != 2:
        if (
            len(shape) == 4
            and shape[2] == count
            and shape.count(count) == 1
            and shape[3] > max(shape[:2])
        ):
            notes.append(f"The axes of the {shape} array are taken as ({', '.join(AXES)}).")
            return AXES
        example = "frame,sensor,sample" if len(shape) == 3 else ",".join(AXES)
        raise ValueError(
            f"The array in {path} has shape {shape}, and nothing says which axis is which: "
            f"name them in order, for example with {option('axis_order', example)}."
        )
    rows, columns = long
    if count is None and rows >= columns:
        raise ValueError(
            f"The array in {path} has {rows} rows and {columns} columns, so the sensors could be "
            f"either: pass {option('axis_order', 'sample,sensor')} if each column is a sensor, "
            "or sensor,sample if each row is."
        )
    if count is not None and count not in long:
        raise ValueError(
            f"There are {count} sensor positions, but the array in {path} has shape {shape}: "
            "give one position for each sensor, and remove any row or column that is not data."
        )
    if count is None or rows == columns:
        notes.append(
            f"The {rows} rows are taken as sensors and the {columns} columns as samples; "
            f"{option('axis_order', 'sample,sensor')} swaps them."
        )
    elif count == columns:
        notes.append(f"The {columns} columns match the positions, so each is taken as a sensor.")
    return parse_order("sensor,sample" if count in (None, rows) else "sample,sensor", shape)


def arrange(data: Stored, order: tuple[str, ...]) -> Stored:
    """`data`, whose axes are `order`, as (frame, wavelength, sensor, sample)."""
    shape = tuple(data.shape[order.index(name)] if name in order else 1 for name in AXES)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        wanted = dict(zip(AXES, index, strict=True))
        part = data.fetch(tuple(wanted.get(name, 0) for name in order))
        kept = [name for name in AXES if isinstance(wanted[name], slice)]
        stored = [name for name in order if name in kept]
        part = part.transpose([stored.index(name) for name in kept if name in stored])
        return np.expand_dims(part, [i for i, name in enumerate(kept) if name not in stored])

    return Stored(shape, data.dtype, fetch)
