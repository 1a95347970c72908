"""`jaxpat reconstruct`."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any, Literal

from cyclopts import Parameter

from .. import __version__, io
from ..inference import Preparation, prepare
from .options import Flag, Output, Reading, Signed, progress, quantities, whole_numbers
from .solving import Solving


@Parameter(name="*", group="Preparing")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Preparing:
    pixels: str | None = None
    """Along the longest side, or for each axis as in 400,200; by default, from the bandwidth."""
    fov: str | None = None
    """The field of view, such as 25mm or 40mm,20mm; by default the file's or the sensors'."""
    center: Signed = None
    """The middle of the image, such as 0,10mm."""
    wave_dim: Literal[2, 3] | None = None
    """3 takes a 2-D scan as a slice of a 3-D world, as real ones are; 2 is for 2-D simulations."""
    autofocus: Flag = False
    """Find the sound speed, starting from the file's or --sound-speed."""
    band: str = "auto"
    """The band-pass for data and model: LOW,HIGH as in 0.1MHz,7MHz, or auto, or off."""
    remove_offset: bool = True
    """Take out each channel's offset."""
    mute: bool = True
    """Silence the laser's spike and samples that the field of view cannot produce."""
    check_channels: bool = True
    """Leave out dead, clipped and non-finite channels."""
    impulse_response: bool = True
    """Put the file's impulse response in the model."""

    def apply(self, scan: io.Scan, **changes: Any) -> Preparation:
        named = {"auto": "auto", "off": None}
        band = named[self.band] if self.band in named else quantities(self.band, "Hz", "--band")
        if isinstance(band, float) or isinstance(band, list) and len(band) != 2:
            raise ValueError(f"--band is {self.band!r}: write LOW,HIGH as in 0.1MHz,7MHz, or off.")
        parsed = {
            "pixels": whole_numbers(self.pixels, "--pixels"),
            "fov": quantities(self.fov, "m", "--fov"),
            "center": quantities(self.center, "m", "--center"),
            "band": band,
        }
        return prepare(scan, **(vars(self) | parsed | changes))


def reconstruct(
    scan: Path,
    /,
    *,
    output: Output,
    preparing: Preparing | None = None,
    solving: Solving | None = None,
    reading: Reading | None = None,
) -> None:
    """Reconstruct every frame and wavelength of a scan. An interrupted run resumes.

    Args:
        scan: An IPASC or PATATO file, or a sinogram in a .mat, .npy, .npz or text file.
        output: The image file: .npz, .h5, .mat, .tif or .png.
    """
    preparing, solving, reading = (
        preparing or Preparing(),
        solving or Solving(),
        reading or Reading(),
    )
    inputs = [path for path in (scan, reading.positions) if path]
    io.check_output(output, inputs=inputs)
    data = reading.load(scan)
    direct = {} if solving.method == "model" else {"impulse_response": False}
    prepared = preparing.apply(data, autofocus=False, **direct)
    what = f"An image of shape {prepared.grid.shape}"
    io.require_memory(solving.memory(prepared), what, "ask for fewer --pixels or --steps")
    indices = list(itertools.product(*map(range, data.shape[:2])))
    with_std = solving.uncertainty is not None
    io.check_capacity(output, len(indices), prepared.grid, with_std)
    if preparing.autofocus:
        with progress() as bar:
            task = bar.add_task("Focusing", total=1)
            prepared = preparing.apply(data, **direct)
            bar.advance(task)
    prior = solving.make_prior(prepared)
    notes = [*data.notes, *prepared.notes, solving.describe(prior)]
    print("\n".join(notes))

    chosen = vars(reading) | vars(preparing) | vars(solving)
    options = {key: str(v) if isinstance(v, Path) else v for key, v in chosen.items()}
    identity = {"files": [[p.name, p.stat().st_size, p.stat().st_mtime_ns] for p in inputs]}
    shape = (*data.shape[:2], *prepared.grid.shape)
    kept = io.Checkpoint(output, shape, options | identity, with_std=with_std)
    try:
        _fill(kept, indices, prepared, solving, prior)
    finally:
        if not kept.done(*indices[0]):
            kept.remove()

    settings = {
        "jaxpat": __version__,
        "scan": scan.name,
        "options": options,
        "sound_speed": float(prepared.medium.sound_speed),
        "notes": notes,
        "images": [kept.info(*index) for index in indices],
    }
    pick = (0, 0) if len(indices) == 1 else ()
    extras = {"settings": settings, "wavelengths": data.wavelengths, "axes": data.axes}
    std = None if kept.stds is None else kept.stds[pick]
    io.save_image(output, kept.images[pick], prepared.grid, std=std, **extras)
    kept.remove()
    print(f"Wrote {output}.")


def _fill(
    kept: io.Checkpoint,
    indices: list[tuple[int, ...]],
    prepared: Preparation,
    solving: Solving,
    prior: Any,
) -> None:
    left = [index for index in indices if not kept.done(*index)]
    if finished := len(indices) - len(left):
        print(f"Resuming: {finished} of {len(indices)} images are finished.")
    # One α for all images keeps frames and wavelengths comparable. A blank frame cannot choose it.
    earlier = (kept.info(*index) for index in indices if kept.done(*index))
    alpha = next((i["alpha"] for i in earlier if "alpha" in i and not i["blank"]), None)
    with progress() as bar:
        task = bar.add_task("Reconstructing", total=len(indices), completed=finished)
        for number, wavelength in left:
            frame = prepared.frame(number, wavelength)
            image, info, std = solving.run(prepared, frame, prior, alpha or solving.first_alpha())
            info |= {"notes": list(frame.notes), "blank": not image.any()}
            kept.put(number, wavelength, image, info, std)
            alpha = alpha or (None if info["blank"] else info.get("alpha"))
            print(f"Frame {number}, wavelength {wavelength}: {_report(info)}", flush=True)
            bar.advance(task)


def _report(info: dict[str, Any]) -> str:
    words = ["done."]
    if "alpha" in info:
        state = "converged" if info["converged"] else "not converged: --steps allows more"
        words = [f"alpha {info['alpha']:.3g}, residual {info['residual']:.1e} ({state})."]
    return " ".join(words + ["The image is blank."] * info["blank"] + info["notes"])
