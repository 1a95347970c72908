"""The files that a run reads and writes, and the options that a preview can take."""

import dataclasses
import os
from typing import Any, NamedTuple

from .. import _checks, io
from ..io.paths import PathLike, as_path
from ..scans import Calibration
from ..scans.options import Options


class Files(NamedTuple):
    """What a run writes, each under the name of its kind."""

    image: PathLike | None
    report: PathLike | None
    calibration: PathLike | None

    def check(self, inputs: list[Any]) -> None:
        paths = {kind: path for kind, path in self._asdict().items() if path is not None}
        for kind, path in paths.items():
            io.check_output(path, inputs=inputs, kind=kind)
        if len({as_path(path).resolve() for path in paths.values()}) < len(paths):
            raise ValueError("The output and the report have one name: give each its own.")


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def with_files_read(preparing: dict[str, Any], response: Any) -> dict[str, Any]:
    preparing = dict(preparing)
    if is_path(preparing["calibration"]):
        preparing["calibration"] = io.load_calibration(preparing["calibration"])
    if response is not None:
        if preparing["impulse_response"] is not True:
            raise ValueError("--response has no meaning with --no-impulse-response: keep one.")
        preparing["impulse_response"] = (
            io.read_response(response) if is_path(response) else response
        )
    return preparing


def for_preview(options: Options, method: str) -> Options:
    """A preview has no model. Of a calibration it takes the speed and the time offset alone."""
    for name in ("center_frequency", "element_width", "directivity"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"{_checks.option(name)} has no meaning with --method {method}: leave one out."
            )
    if not isinstance(options.impulse_response, bool):
        raise ValueError(f"--response has no meaning with --method {method}: leave one out.")
    saved = options.calibration
    if saved is None:
        return dataclasses.replace(options, impulse_response=False, taper=False)
    timing = Calibration(
        sensors=saved.sensors,
        sampling_rate=saved.sampling_rate,
        sound_speed=saved.sound_speed,
        time_offset=saved.time_offset,
        delay=saved.delay,
    )
    return dataclasses.replace(options, calibration=timing, taper=False)
