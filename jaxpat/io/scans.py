"""Loading a scan from any format, and saving it as IPASC."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxtyping import ArrayLike

from ..geometry import Sensors
from . import metadata, text
from ._common import PathLike, as_path, identify, option
from .containers import named_arrays
from .layout import arrange, infer_order, parse_order
from .output import atomic, check_output
from .positions import read_positions, regular_sensors
from .scan import Scan
from .stored import Recording, pick_traces

Quantity = float | str
_NAMES = {"mat": "MATLAB", "mat73": "MATLAB v7.3", "hdf5": "HDF5", "npy": "npy", "npz": "npz"}


def _read(
    path: Path, variable: str | None, delimiter: str | None, decimal: str | None
) -> Recording:
    kind, found = identify(path), None
    if kind == "text":
        found = text.read(path, delimiter, decimal)
    elif kind == "hdf5":
        from . import hdf5, ipasc, patato

        with hdf5.opened(path) as file:
            for layout in (ipasc, patato):
                if found is None and layout.recognises(file):
                    found = layout.read(path, file)
    if found is None:
        arrays = named_arrays(path, kind)
        if kind != "npy":
            return pick_traces(path, _NAMES[kind], arrays, variable)
        found = Recording(kind, arrays[path.stem])
    if variable is not None:
        raise ValueError(
            f"{path} ({found.format}) has only one array of traces: leave out {option('variable')}."
        )
    return found


def load(
    path: PathLike,
    *,
    sampling_rate: Quantity | None = None,
    sound_speed: Quantity | None = None,
    time_offset: Quantity | None = None,
    positions: ArrayLike | Sequence[Sequence[float]] | Sensors | PathLike | None = None,
    positions_unit: str | None = None,
    ring: Quantity | None = None,
    arc: str | Sequence[Quantity] | None = None,
    line: Quantity | None = None,
    variable: str | None = None,
    axis_order: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Scan:
    """Read an IPASC or PATATO file, or a sinogram in a .mat, .npy, .npz, HDF5 or text file.

    Quantities are SI numbers or strings such as "40MHz". Every option overrides the file.

    Args:
        sampling_rate: Needed for a bare sinogram, as is one of `positions`, `ring`, `arc`, `line`.
        sound_speed: The medium's sound speed.
        time_offset: The time of the first sample after the laser pulse.
        positions: An (n, d) array, a `Sensors`, or a file that holds such an array.
        positions_unit: Their unit, such as "mm". By default the header's, or else metres.
        ring: The radius of a full circle of sensors, anticlockwise from +x.
        arc: "RADIUS,SPAN" or "RADIUS,SPAN,START", such as "40mm,270deg,-45deg", or a tuple.
        line: The pitch of sensors along x, centred on 0, at y = 0.
        variable: The name of the sinogram, in a file with several arrays.
        axis_order: The stored axes, such as "sample,sensor" or "frame,wavelength,sensor,sample".
        delimiter: What separates the cells of a text file: a character, "tab" or "space".
        decimal: The decimal mark of a text file: "." or ",".
    """
    path = as_path(path)
    layouts = {"positions": positions, "ring": ring, "arc": arc, "line": line}
    chosen = [name for name, value in layouts.items() if value is not None]
    if len(chosen) > 1:
        raise ValueError(f"{' and '.join(map(option, chosen))} each place the sensors: keep one.")
    if positions_unit is not None and chosen:
        if positions is None or isinstance(positions, Sensors):
            raise ValueError(
                f"{option('positions_unit')} is for an array or a file of positions: leave it out."
            )
    found = _read(path, variable, delimiter, decimal)
    shape, notes = found.data.shape, found.notes
    sources = [path, *([as_path(positions)] if isinstance(positions, str | os.PathLike) else [])]
    if (delimiter, decimal) != (None, None) and "text" not in map(identify, sources):
        raise ValueError(
            f"{option('delimiter')} and {option('decimal')} are for text files, and {path} is "
            "not one: leave them out."
        )
    if found.data.dtype.kind not in "iuf" or not found.data.size:
        raise ValueError(
            f"The array in {path} has type {found.data.dtype} and shape {shape}, but traces are "
            "integers or real floats, and not empty: export the pressure signal itself."
        )

    given = geometry = None
    if isinstance(positions, Sensors):
        given = positions
    elif positions is not None:
        given = read_positions(positions, positions_unit, shape, (delimiter, decimal), notes)
    elif not chosen:
        try:
            geometry = metadata.stored_geometry(path, found, positions_unit)
        except ValueError as error:
            if found.sampling_rate is None and sampling_rate is None:
                also = f"It also needs {option('sampling_rate', '40MHz')}."
                raise ValueError(f"{error} {also}") from None
            raise
    count = len(geometry[0]) if geometry else None if given is None else len(given)

    if axis_order is not None:
        order = parse_order(axis_order, shape)
    else:
        order = found.order or infer_order(path, shape, count, notes)
    data = arrange(found.data, order)
    if count not in (None, data.shape[2]):
        raise ValueError(
            f"There are {count} sensor positions, but the traces in {path} have {data.shape[2]} "
            f"sensors (shape {shape}, as {','.join(filter(None, order))}): give one position for "
            f"each with {option('positions', 'FILE')}, or correct {option('axis_order')}."
        )
    if geometry is None:
        given = regular_sensors(data.shape[2], ring, arc, line) if given is None else given
        geometry = metadata.given_geometry(found, given)
    sensors, axes, field_of_view = geometry

    scan = Scan(
        data,
        sensors,
        metadata.time_axis(path, found, data.shape[3], sampling_rate, time_offset),
        sound_speed=metadata.sound_speed(found, sound_speed),
        wavelengths=metadata.wavelengths(found, data.shape[1]),
        field_of_view=field_of_view,
        impulse_response=found.impulse_response,
        axes=axes,
        wave_dim=found.wave_dim,
    )
    scan.format, scan.notes = found.format, (*notes, *scan.notes)
    scan._sources = tuple(source.resolve() for source in sources)
    return scan


def save(path: PathLike, scan: Scan) -> None:
    """Write `scan` as an IPASC file (.hdf5 or .h5), but never over a file that it came from."""
    from . import ipasc

    if not isinstance(scan, Scan):
        raise ValueError("Write save(path, Scan(traces, sensors, time)); images go to save_image.")
    check_output(path, inputs=scan._sources, kind="scan")
    with atomic(as_path(path)) as temporary:
        ipasc.write(temporary, scan)
