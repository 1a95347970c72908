"""`jaxpat reconstruct`."""

import dataclasses
import functools
from pathlib import Path
from typing import Literal

from cyclopts import Parameter

from ..pipeline import reconstruct_scan
from .options import Flag, Output, Reading, Signed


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


@Parameter(name="*", group="Solving")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solving:
    method: Literal["model", "das", "ubp", "fft"] = "model"
    """The regularised fit of the wave model; or, for a preview, delay-and-sum, universal
    backprojection or the FFT method."""
    prior: Literal["sobolev", "fourier", "wavelet", "matern", "tv"] | None = None
    """The default, sobolev (or fourier), is applied by FFT; tv is total variation."""
    smoothness: float | None = None
    """The Sobolev index s, or Matérn's nu."""
    length_scale: str | None = None
    """The prior's length, such as 1mm; by default a sixteenth of the field of view."""
    alpha: str | None = None
    """The prior's weight, or the rule that chooses it on the first image: holdout (the
    default), discrepancy, gcv or likelihood."""
    steps: int | None = None
    """The solver's steps."""
    nonnegative: Flag = False
    """Keep the image at or above zero."""
    uncertainty: int | None = None
    """Also write each pixel's standard deviation, from this many posterior draws."""
    seed: int | None = None
    """For the posterior draws; 0 by default."""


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
    reconstruct_scan(
        scan,
        output=output,
        progress=True,
        log=functools.partial(print, flush=True),
        **vars(preparing or Preparing()),
        **vars(solving or Solving()),
        **vars(reading or Reading()),
    )
    print(f"Wrote {output}.")
