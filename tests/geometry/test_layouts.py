import jax
import numpy as np
import pytest
from helpers import DX, WATER
from hypothesis import given
from hypothesis import strategies as st

import jaxpat as pat

GRID, TIME = pat.Grid((16, 16), DX), pat.TimeAxis(50, 2e-8)
ONE = pat.Sensors([[0.0, 0.0]])


@given(st.integers(1, 50), st.floats(1e-6, 1e-2), st.floats(-1, 1))
def test_nodes_are_counted_from_the_centre(n, spacing, center):
    (axis,) = pat.Grid(n, spacing, center).axes
    assert axis[n // 2] == center
    np.testing.assert_allclose(np.diff(axis), spacing, rtol=1e-6)


def test_layouts():
    ring = pat.Sensors.arc(2.0, 4)
    np.testing.assert_allclose(ring.positions, [[2, 0], [0, 2], [-2, 0], [0, -2]], atol=1e-12)
    np.testing.assert_allclose(pat.Sensors.arc(1, 3, span=np.pi).positions[-1], [-1, 0], atol=1e-12)
    assert pat.Sensors.line((0, 0), (2, 4), 3).positions.tolist() == [[0, 0], [1, 2], [2, 4]]
    plane = pat.Sensors.plane((2, 3), (2, 1), center=(0, 5, 0), axis=1)
    assert plane.positions[:2].tolist() == [[-1, 5, -1], [-1, 5, 0]]
    bowl = pat.Sensors.hemisphere(3.0, 50).positions
    np.testing.assert_allclose(np.linalg.norm(bowl, axis=1), 3)
    assert bowl[:, 2].max() < 0
    sides = pat.Sensors.sides(GRID, 8, ["left", "top"])
    assert np.all(sides[:4].positions[:, 0] == GRID.axes[0][0])
    assert np.all(sides[4:].positions[:, 1] == GRID.axes[1][-1])


def operator(kind=pat.forward_operator, medium=WATER, sensors=ONE, time=TIME, **options):
    return kind(GRID, medium, sensors, time, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pat.Grid((4, 4), 0.0), "spacing must be positive"),
        (lambda: pat.Grid((4, 4), (1, 2, 3)), "one for each axis"),
        (lambda: pat.Grid((4, 0), 1.0), "at least 1"),
        (lambda: pat.Grid((2, 2, 2, 2), 1.0), "one to three"),
        (lambda: pat.Medium(-1.0), "sound_speed must be positive"),
        (lambda: pat.Medium(1500, np.array([1, np.nan])), "density must be positive"),
        (lambda: pat.TimeAxis(10, 0), "dt must be positive"),
        (lambda: pat.Sensors(np.zeros((2, 80))), "one row for each"),
        (lambda: pat.Sensors([[0, np.nan]]), "NaN"),
        (lambda: pat.Sensors([[0, 0]], aperture=pat.Segment(1e-3)), "normals"),
        (lambda: pat.Sensors.arc(1, 4, span=270), "radians"),
        (lambda: operator(medium=pat.Medium(np.ones((3, 3)))), r"\(3, 3\).*\(16, 16\)"),
        (lambda: operator(sensors=pat.Sensors([[0, 0, 0]])), "3 coordinates"),
        (lambda: operator(sensors=pat.Sensors.arc(40.0, 8)), "millimetres"),
        (lambda: operator(pat.KSpaceOperator, sensors=pat.Sensors.arc(40.0, 8)), "millimetres"),
        (lambda: operator(sensors=pat.Sensors.arc(0.04, 8)), "too short"),
        (lambda: operator(pat.KSpaceOperator, sensors=pat.Sensors([[1e-3, 0]])), "outside"),
        (lambda: operator(pat.KSpaceOperator, time=pat.TimeAxis(9, 20.0)), "seconds"),
        (lambda: operator(wave_dim=1), "wave_dim"),
        (lambda: operator()(np.zeros((16, 15))), r"\(16, 15\).*\(16, 16\)"),
        (lambda: operator()(np.full((16, 16), np.nan)), "NaN"),
        (lambda: operator().adjoint(np.zeros((50, 1))), "Transpose"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_traced_values_are_checked_when_the_program_runs():
    speed = jax.jit(lambda c: pat.Medium(c).sound_speed)
    assert speed(1500.0) == 1500
    with pytest.raises(Exception, match="sound_speed must be positive"):
        speed(-1.0).block_until_ready()
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda dx: pat.Grid(4, dx).size)(1.0)


def test_a_line_in_a_volume_takes_the_direction_of_its_faces():
    line = pat.Sensors.line((0, 0, 0), (1e-3, 0, 0), 3, aperture=pat.Disc(1e-4), normals=(0, 0, 2))
    np.testing.assert_allclose(line.normals, [[0, 0, 1]] * 3)
