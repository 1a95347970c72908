"""What the formats share: recognising files, and wording errors alike."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]

_MARKS = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"MATLAB 5.0": "mat",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"\x89PNG": "png",
}


def option(name: str, example: str = "") -> str:
    """An option as the command line and as Python spell it."""
    return f"--{name.replace('_', '-')} {example}".rstrip() + f" ({name}= in Python)"


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected a file's path, but got {path!r:.60}: pass a string or a Path.")
    return Path(os.path.expanduser(path))


def identify(path: Path) -> str:
    """The container that a file is, by its first bytes; "text" where they mark none."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file in it.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: check the name and the folder.")
    if not path.is_file():
        raise OSError(f"{path} is a pipe or a device: save its contents to a file first.")
    with reading(path, "a data"), path.open("rb") as file:
        head = file.read(2056)
    if not head:
        raise ValueError(f"{path} is empty: copy or export it again.")
    for mark, kind in _MARKS.items():
        if head.startswith(mark):
            return kind
    if any(head.startswith(b"\x89HDF", offset) for offset in (512, 1024, 2048)):
        # Early v7.3 files call themselves 7.0.
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat"
    if path.suffix.lower() in (".h5", ".hdf5", ".npy", ".npz", ".mat"):
        advice = "save it with -v7 or -v7.3" if path.suffix.lower() == ".mat" else "export it again"
        raise ValueError(
            f"{path} does not begin as a {path.suffix} file does, so it is damaged or in another "
            f"format: {advice}, or rename it to .txt if it is a table of numbers."
        )
    return "text"


def damaged(path: Path, kind: str, detail: object) -> OSError:
    return OSError(
        f"{path} cannot be read as {kind} file; it is truncated or damaged "
        f"({' '.join(str(detail).split()):.160}). Copy or export it again."
    )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Around a library's parser, which may raise nearly anything on a damaged file."""
    try:
        yield
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory: split it into smaller files.") from None
    except PermissionError:
        raise PermissionError(f"{path} may not be read: check its permissions.") from None
    except Exception as error:
        raise damaged(path, kind, str(error) or type(error).__name__) from error


def check_version(path: Path, version: Any, newest: int) -> None:
    values = np.ravel(version)
    if values.size != 1 or values.dtype.kind not in "iuf" or not values[0] >= 1:
        raise damaged(path, "a jaxpat", f"its format version is {version!r}")
    if values[0] > newest:
        raise ValueError(
            f"{path} has format version {values[0]:g}, but this jaxpat reads up to version "
            f"{newest}: upgrade jaxpat."
        )


def to_json(value: Any, name: str) -> str:
    """JSON text, in which arrays and paths count as lists and strings."""

    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else os.fspath(item)

    try:
        return json.dumps(value, default=plain)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} cannot be stored as JSON: use only numbers, strings, lists and dicts."
        ) from None


def axis_names(axes: Any, ndim: int) -> tuple[str, ...]:
    names = tuple("xyz"[:ndim] if axes is None else map(str, axes))
    if len(names) != ndim or len(set(names) & set("xyz")) != ndim:
        raise ValueError(
            f"axes is {names}, but there are {ndim} coordinates: "
            "give each a different one of the names 'x', 'y' and 'z'."
        )
    return names


def strings(stored: Any) -> list[str]:
    items = np.ravel(stored).tolist()
    return [i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items]
