"""PATATO's HDF5 layout."""

from pathlib import Path

import h5py
import numpy as np

from ..containers import hdf5
from .axes import AXES
from .format import Recording, Source


def recognises(source: Source) -> bool:
    if source.container != "hdf5":
        return False
    with hdf5.opened(source.path) as file:
        data = file.get("raw_data")
        if not isinstance(data, h5py.Dataset):
            return False
        return "GEOMETRY" in file or "fs" in file.attrs or "fs" in data.attrs


def read(source: Source) -> Recording:
    source.refuse_variable("PATATO")
    with hdf5.opened(source.path) as file:
        return _read(source.path, file)


def _read(path: Path, file: h5py.File) -> Recording:
    data = file["raw_data"]
    assert isinstance(data, h5py.Dataset)

    def attribute(name: str) -> np.ndarray | None:
        return hdf5.as_numbers(file.attrs.get(name, data.attrs.get(name)))

    found = Recording(
        "PATATO",
        hdf5.lazy(path, data),
        order=AXES if data.ndim == 4 else None,
        sampling_rate=hdf5.single(attribute("fs")),
        sound_speed=attribute("speedofsound"),
        wavelengths=hdf5.numbers(file, "wavelengths"),
    )
    positions = hdf5.numbers(file, "GEOMETRY")
    if positions is not None and positions.ndim in (1, 2) and positions.shape[-1] in (2, 3):
        found.positions = np.atleast_2d(positions)
    response = hdf5.numbers(file, "irf")
    if (
        response is not None
        and response.ndim == 1
        and np.isfinite(response).all()
        and response.any()
    ):
        found.impulse_response = response
    elif response is not None:
        found.notes.append("The impulse response is not one finite, non-zero trace: it is ignored.")
    return found
