"""Pin a release: `python tests/released/record.py CHECKOUT FOLDER`, with that jaxpat installed.

It stores the interface, the code of the manual, and a small file of each kind that jaxpat writes.
"""

import json
import os
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from interface import describe

import jaxpat as pat
from jaxpat.cli import main

GRID = pat.Grid((5, 4), (1e-4, 2e-4), (1e-3, -2e-3))
IMAGE = np.arange(120, dtype=np.float32).reshape(2, 3, 5, 4)
IMAGE_DETAILS = {
    "settings": {"alpha": 1e-3, "notes": ["µs"]},
    "std": IMAGE / 8,
    "wavelengths": [700e-9, 800e-9, 850e-9],
    "axes": ("x", "z"),
}
ENDINGS = ("npz", "h5", "mat", "tif")
RUN = "reconstruct study.hdf5 -o study.npz --pixels 24 --fov 6mm --sound-speed 1500 --steps 30"
MODIFIED = 1_700_000_000 * 10**9


def scan():
    """A scan that uses every key of our group."""
    sensors = pat.Sensors(
        [[0, 0, 0], [1e-3, 0, 1e-3], [0, 2e-3, 0]],
        aperture=pat.Rectangle(3e-4, 1e-4),
        normals=(0, 0, 1),
        tangents=(0, 1, 0),
    )
    return pat.Scan(
        np.arange(120, dtype=np.int16).reshape(2, 2, 3, 10),
        sensors,
        pat.TimeAxis(10, 25e-9, 1e-6),
        sound_speed=1490,
        wavelengths=[700e-9, 800e-9],
        field_of_view=[[0, 0, 1e-3], [1e-3, 2e-3, 4e-3]],
        impulse_response=[0.25, 1, -0.5],
        wave_dim=3,
    )


def manual(checkout):
    pages = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    blocks = {
        p.name: re.findall(r"(?ms)^```(python|console)\n(.*?)^```", p.read_text()) for p in pages
    }
    return {name: found for name, found in blocks.items() if found}


def unfinished_run():
    """A run of three frames, interrupted after the first, and the images of the whole run."""
    grid, time = pat.Grid((24, 24), 2.5e-4), pat.TimeAxis(160, 5e-8)
    sensors = pat.Sensors.arc(6e-3, 16)
    K = pat.forward_operator(grid, pat.Medium(1500), sensors, time, wave_dim=3)
    y = np.asarray(K(pat.phantoms.smooth(pat.phantoms.disc(grid, 5e-4, 1e-3), grid)))
    y = 1000 * y / np.abs(y).max() + 20 * np.random.default_rng(0).standard_normal((3, 1, *y.shape))
    pat.save("study.hdf5", pat.Scan(y.astype(np.int16), sensors, time))
    os.utime("study.hdf5", ns=(MODIFIED, MODIFIED))
    assert main(RUN.split()) == 0
    shutil.move("study.npz", "finished.npz")
    read = pat.Scan.read

    def interrupted(self, frame=0, wavelength=0):
        if frame == 1:
            raise KeyboardInterrupt
        return read(self, frame, wavelength)

    with mock.patch.object(pat.Scan, "read", interrupted):
        assert main(RUN.split()) == 130


if __name__ == "__main__":
    checkout, folder = (Path(name).resolve() for name in sys.argv[1:])
    os.chdir(folder)
    os.environ["COLUMNS"] = "200"
    Path("interface.json").write_text(json.dumps(describe()) + "\n")
    Path("manual.json").write_text(json.dumps(manual(checkout), indent=1) + "\n")
    for ending in ENDINGS:
        pat.save_image(f"image.{ending}", IMAGE, GRID, **IMAGE_DETAILS)
    pat.save("scan.hdf5", scan())
    unfinished_run()
