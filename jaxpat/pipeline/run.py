"""The whole way from a scan to its images."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from .. import io
from .._memory import require_memory
from .._progress import progress_bar
from .._version import __version__
from ..io.paths import PathLike
from ..priors import Prior
from ..scans import Preparation, Scan
from ..scans.prepare import complete
from ..scans.survey import Options, Survey, survey
from . import identity
from .frames import fill
from .method import Method
from .parsing import parsed
from .result import Reconstruction
from .stack import InMemory, Stack

Lengths = float | str | Sequence[float | str]
# A stack of up to this many bytes is handed over as an ordinary array.
_SMALL = 2**28


def reconstruct_scan(
    scan: Scan | PathLike,
    *,
    output: PathLike | None = None,
    pixels: int | str | Sequence[int] | None = None,
    fov: Lengths | None = None,
    center: Lengths | None = None,
    wave_dim: int | None = None,
    autofocus: bool = False,
    band: str | Sequence[float | str] | None = "auto",
    remove_offset: bool = True,
    mute: bool = True,
    check_channels: bool = True,
    impulse_response: ArrayLike | bool = True,
    method: Literal["model", "das", "ubp", "fft"] = "model",
    prior: str | Prior | None = None,
    smoothness: float | None = None,
    length_scale: float | str | None = None,
    alpha: float | str | None = None,
    steps: int | None = None,
    nonnegative: bool = False,
    uncertainty: int | None = None,
    seed: int | None = None,
    progress: bool = False,
    log: Callable[[str], None] | None = None,
    **reading: Any,
) -> Reconstruction:
    """Reconstruct every frame and wavelength of a scan, as `jaxpat reconstruct` does.

    Start here with measured data. Quantities are SI numbers, or text such as "25mm".

    Args:
        scan: a `Scan`, or the file to load one from.
        output: an image file to write. Finished images then wait on disk, so the stack may be
            larger than memory, and the same call resumes an interrupted run.
        pixels, fov, center, wave_dim, autofocus, band, remove_offset, mute, check_channels,
            impulse_response: as for `prepare`.
        method: "model" is the regularised fit of the wave model. The previews are "das"
            (delay-and-sum), "ubp" (universal backprojection) and "fft".
        prior: "sobolev" (the default, or "fourier"), "wavelet", "matern", "tv", or any prior.
        smoothness: the Sobolev index s, or Matérn's nu.
        length_scale: the prior's length (m); by default a sixteenth of the field of view.
        alpha: the prior's weight, or the rule that chooses it on the first image.
        steps: the solver's steps.
        nonnegative: keep the image at or above zero.
        uncertainty: also give each pixel's standard deviation, from this many posterior draws.
        seed: for those draws; 0 by default.
        progress: show a progress bar.
        log: is called with each note and each image's summary as they come: try `print`.
        reading: the options of `load`, such as `sound_speed=` or `ring=`.
    """
    preparing = {
        "pixels": pixels,
        "fov": fov,
        "center": center,
        "wave_dim": wave_dim,
        "autofocus": autofocus,
        "band": band,
        "remove_offset": remove_offset,
        "mute": mute,
        "check_channels": check_channels,
        "impulse_response": impulse_response,
    }
    solving = {
        "method": method,
        "prior": prior,
        "smoothness": smoothness,
        "length_scale": length_scale,
        "alpha": alpha,
        "steps": steps,
        "nonnegative": nonnegative,
        "uncertainty": uncertainty,
        "seed": seed,
    }
    how, options = Method(**parsed(solving)), Options(**parsed(preparing))
    if method != "model":
        options = dataclasses.replace(options, impulse_response=False)
    data = io.as_scan(scan, **reading)
    if output is not None:
        io.check_output(output, inputs=data.origin.files)
    given = {**data.origin.options, **preparing, **solving}
    recorded = {name: identity.plain(value) for name, value in given.items()}
    log = log or _silent

    found = survey(data, options)
    stack = _open_stack(found, how, output, recorded)
    try:
        prepared = _prepare(found, progress)
        chosen = how.make_prior(prepared)
        notes = (*data.notes, *prepared.notes, how.describe(chosen))
        for note in notes:
            log(note)
        records = fill(stack, prepared, how, chosen, progress=progress, log=log)
    except BaseException:
        if not stack.done(0, 0):
            stack.remove()
        raise

    settings = {
        "jaxpat": __version__,
        "scan": data.origin.files[0].name if data.origin.files else None,
        "options": recorded,
        "sound_speed": float(prepared.medium.sound_speed),
        "notes": list(notes),
        "images": records,
    }
    result = Reconstruction(
        image=_handed_over(stack.images),
        grid=prepared.grid,
        std=None if stack.stds is None else _handed_over(stack.stds),
        misfit=_misfits(records, data.shape[:2]),
        notes=notes,
        settings=settings,
        wavelengths=data.wavelengths,
        axes=data.axes,
        _inputs=data.origin.files,
    )
    if output is not None:
        result.save(output)
    stack.remove()
    return result


def _silent(line: str) -> None:
    pass


def _open_stack(
    found: Survey, how: Method, output: PathLike | None, recorded: dict[str, Any]
) -> Stack:
    """Room for the images. Whatever would not fit is refused here, before any long work."""
    what = f"An image of shape {found.grid.shape}"
    require_memory(how.memory(found), what, "ask for fewer --pixels or --steps")
    frames, wavelengths = found.scan.shape[:2]
    shape, with_std = (frames, wavelengths, *found.grid.shape), how.uncertainty is not None
    if output is None:
        return InMemory(shape, with_std=with_std)
    io.check_capacity(output, frames * wavelengths, found.grid, with_std)
    fingerprint = identity.fingerprint(found.scan, recorded)
    return io.Checkpoint(
        output, shape, fingerprint, with_std=with_std, comparable=identity.comparable
    )


def _prepare(found: Survey, progress: bool) -> Preparation:
    with progress_bar(progress and found.options.autofocus) as bar:
        task = bar.add_task("Focusing", total=1)
        prepared = complete(found)
        bar.advance(task)
    return prepared


def _handed_over(stack: np.ndarray) -> np.ndarray:
    images = stack[0, 0] if stack.shape[:2] == (1, 1) else stack
    return np.array(images) if isinstance(images, np.memmap) and images.nbytes <= _SMALL else images


def _misfits(records: list[dict[str, Any]], shape: tuple[int, ...]) -> float | np.ndarray | None:
    if "misfit" not in records[0]:
        return None
    if len(records) == 1:
        return records[0]["misfit"]
    return np.reshape([record["misfit"] for record in records], shape)
