import itertools

import numpy as np
import pytest
from helpers import DX, WATER, C, noise, relative

import jaxpat as pat

GRID, TIME = pat.Grid((7, 6), 5 * DX, (0, 3e-3)), pat.TimeAxis(200, 3e-8)
LINE = pat.Sensors.line((-3e-3, 0), (3e-3, 0), 9)
Y = noise((9, 200))
OFFSETS = np.stack(GRID.coordinates, axis=-1) - LINE.positions[:, None, None]
FLIGHTS = np.linalg.norm(OFFSETS, axis=-1) / C
DELAYED = np.array([np.interp(t, TIME.times, row) for t, row in zip(FLIGHTS, Y, strict=True)])
SETTING = GRID, WATER, LINE, TIME


def test_delay_multiply_and_sum_is_the_mean_over_pairs():
    products = np.array([a * b for a, b in itertools.combinations(DELAYED, 2)])
    size = np.abs(np.mean(np.sign(products) * np.abs(products) ** 0.5, axis=0))
    expected = np.sign(DELAYED.sum(axis=0)) * size
    assert relative(pat.delay_multiply_and_sum(*SETTING, Y), expected) < 1e-9


@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e25])
def test_the_coherence_factor(scale):
    factor = DELAYED.sum(axis=0) ** 2 / (9 * np.sum(DELAYED**2, axis=0))
    image = pat.delay_and_sum(*SETTING, (scale * Y).astype(np.float32), coherence=True)
    assert relative(np.asarray(image, float) / scale, factor * DELAYED.mean(axis=0)) < 1e-4


@pytest.mark.parametrize(("name", "level"), [("box", 1), ("hann", 0.5), ("hamming", 0.54)])
def test_apodization_is_a_window_that_widens_with_depth(name, level):
    u = 2 * 0.71 * np.abs(OFFSETS[..., 0]) / OFFSETS[..., 1]
    weights = (u < 1) * (level + (1 - level) * np.cos(np.pi * u))
    image = pat.delay_and_sum(*SETTING, Y, apodization=name, f_number=0.71)
    assert relative(image, np.average(DELAYED, axis=0, weights=weights)) < 1e-9


@pytest.mark.parametrize("angle", [0.0, 1.0])
def test_the_envelope_of_fringes_in_any_direction(angle):
    grid = pat.Grid((60, 80), (DX, 0.8 * DX))
    x, y = grid.coordinates
    bump = np.exp(-(x**2 + y**2) / (12 * DX) ** 2)
    fringes = bump * np.cos((x * np.cos(angle) + y * np.sin(angle)) * 1.2 / DX)
    assert relative(pat.envelope(fringes, grid), bump) < 0.02
