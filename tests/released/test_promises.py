"""Programs written against a release still run, and what it stored still opens."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import record
from helpers import relative, run_blocks
from interface import fields, find, flags, parameters

import jaxpat as pat
from jaxpat.cli import main

RELEASE = Path(__file__).parent / "a3b1a03"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
MANUAL = json.loads((RELEASE / "manual.json").read_text())


def test_every_call_still_binds():
    for name, before in INTERFACE["calls"].items():
        now = parameters(find(name))
        by_position = [p for p in before if p[1].startswith("POSITIONAL")]
        assert now[: len(by_position)] == by_position, name
        assert [p for p in before if p not in now] == [], name
        needed = [p for p in now if p[2] is None and not p[1].startswith("VAR")]
        assert [p for p in needed if p not in before] == [], name


def test_every_attribute_is_still_there():
    for name, before in INTERFACE["members"].items():
        assert set(before) <= set(fields(find(name))), name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_there(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert set(INTERFACE["flags"][command]) <= set(flags(command))


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("page", MANUAL)
def test_the_manual_still_runs(page):
    assert run_blocks(MANUAL[page]) == len(MANUAL[page])


@pytest.mark.parametrize("ending", record.ENDINGS)
def test_images_open_whole(ending):
    stored = pat.load_image(RELEASE / f"image.{ending}")
    assert stored.grid == record.GRID
    np.testing.assert_array_equal(stored.image, record.IMAGE)
    for name, value in record.IMAGE_DETAILS.items():
        np.testing.assert_equal(getattr(stored, name), value)


def test_a_scan_opens_whole():
    stored, expected = pat.load(RELEASE / "scan.hdf5"), record.scan()
    names = "traces sound_speed wavelengths field_of_view impulse_response axes wave_dim"
    for name in names.split():
        np.testing.assert_equal(getattr(stored, name), getattr(expected, name))
    for name in ("positions", "normals", "tangents"):
        np.testing.assert_equal(getattr(stored.sensors, name), getattr(expected.sensors, name))
    assert stored.traces.dtype == np.int16
    assert stored.sensors.aperture == expected.sensors.aperture
    np.testing.assert_allclose(stored.time.times, expected.time.times, rtol=1e-12)


@pytest.fixture
def unfinished(as_a_user):
    shutil.copy(RELEASE / "study.hdf5", ".")
    shutil.copytree(RELEASE / "study.npz.partial", "study.npz.partial")
    os.utime("study.hdf5", ns=(record.MODIFIED, record.MODIFIED))


@pytest.mark.usefixtures("unfinished")
def test_an_unfinished_run_goes_on_as_it_began(capsys):
    first = np.load("study.npz.partial/images.npy")[0]
    assert main(record.RUN.split()) == 0
    assert "Resuming: 1 of 3" in capsys.readouterr().out
    images = pat.load_image("study.npz").image
    np.testing.assert_array_equal(images[0], first)
    assert relative(images, pat.load_image(RELEASE / "finished.npz").image) < 1e-2


@pytest.mark.usefixtures("unfinished")
def test_an_unfinished_run_is_not_mixed_with_another(capsys):
    assert main([*record.RUN.split(), "--smoothness", "2"]) == 1
    assert "smoothness was None and is now 2" in capsys.readouterr().err
    assert Path("study.npz.partial/done-0-0.json").exists()
