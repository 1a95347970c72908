import jax
import pytest
from helpers import DX

import jaxpat as pat

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(("layout", "wave_dim"), [("ring", 3), ("line", 2)])
@pytest.mark.optimised
def test_autofocus_on_simulated_data(layout, wave_dim):
    grid, time = pat.Grid((160, 160), DX), pat.TimeAxis(900, 25e-9)
    sensors = pat.Sensors.arc(12e-3, 96) if layout == "ring" else pat.Sensors.sides(grid, 128)
    p0 = pat.phantoms.smooth(pat.phantoms.shapes(grid), grid)
    y = pat.forward_operator(grid, pat.Medium(1490), sensors, time, wave_dim=wave_dim)(p0)
    y = pat.add_noise(y, 0.02, jax.random.key(0))
    assert pat.autofocus(
        grid, pat.Medium(1550), sensors, time, y, wave_dim=wave_dim
    ) == pytest.approx(1490, rel=0.003)
