"""`jaxpat simulate`."""

from pathlib import Path
from typing import Literal

import jax
import numpy as np

from .. import inference, io, phantoms
from .._checks import positive
from .._memory import require_memory
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..io.scans.positions import read_positions, regular_sensors
from ..operators import forward_operator
from ..scans import Scan, framing
from .options import Output


def simulate(
    image: Path | None = None,
    /,
    *,
    output: Output,
    phantom: Literal["shapes", "vessels", "blobs"] | None = None,
    pixels: int | None = None,
    fov: str | None = None,
    ring: str | None = None,
    arc: str | None = None,
    line: str | None = None,
    positions: Path | None = None,
    positions_unit: str | None = None,
    sensors: int | None = None,
    sampling_rate: str = "40MHz",
    samples: int | None = None,
    sound_speed: str = "1500",
    wave_dim: Literal[2, 3] = 3,
    noise: float = 0.01,
    seed: int = 0,
) -> None:
    """Simulate a scan of a phantom or of an image, and write it as an IPASC file.

    Args:
        image: An image file that jaxpat wrote, to scan in place of a phantom.
        output: The scan, an .hdf5 file.
        phantom: shapes by default.
        pixels: Along each side of the phantom; 256 by default.
        fov: The phantom's width; 25mm by default.
        ring: The radius of a circle of sensors; by default one around the image.
        arc: RADIUS,SPAN or RADIUS,SPAN,START of an arc, such as 40mm,270deg,-45deg.
        line: The pitch of a line of sensors along x, with the phantom above it.
        positions: A file with one row of coordinates for each sensor.
        positions_unit: The unit of that file, such as mm.
        sensors: How many lie on the ring, arc or line; 128 by default.
        sampling_rate: Such as 40MHz.
        samples: By default enough to hear the whole image.
        sound_speed: In m/s.
        wave_dim: 3 takes a 2-D image as a slice of a 3-D world; 2 gives 2-D waves.
        noise: The noise's standard deviation, as a fraction of the largest signal.
        seed: For the noise and the random phantoms.
    """
    io.check_output(output, inputs=[path for path in (image, positions) if path], kind="scan")
    if sum(x is not None for x in (ring, arc, line, positions)) > 1 or positions and sensors:
        raise ValueError(
            "Give one of --ring, --arc and --line with --sensors, or else --positions."
        )
    if positions_unit and not positions:
        raise ValueError("--positions-unit goes with --positions: leave it out.")
    phantom_key, noise_key = jax.random.split(jax.random.key(seed))
    if image is None:
        width = io.quantity(fov or "25mm", "m", "--fov")
        p0, grid = _phantom(
            phantom, 256 if pixels is None else pixels, width, bool(line), phantom_key
        )
    elif any(x is not None for x in (phantom, pixels, fov)):
        raise ValueError(
            "An image file brings its own grid: leave out --phantom, --pixels and --fov."
        )
    else:
        stored = io.load_image(image)
        p0, grid = np.asarray(stored.image), stored.grid

    if positions is not None:
        layout = Sensors(read_positions(positions, positions_unit, (), (None, None), []))
    else:
        ring = ring or (None if arc or line else str(framing.radius_around(grid)))
        layout = regular_sensors(
            count=128 if sensors is None else sensors, ring=ring, arc=arc, line=line
        )
    if layout.ndim < grid.ndim:
        raise ValueError("A 3-D image needs 3-D sensors: pass --positions with three columns.")
    medium = Medium(io.quantity(sound_speed, "m/s", "--sound-speed"))
    dt = 1 / float(positive(io.quantity(sampling_rate, "Hz", "--sampling-rate"), "--sampling-rate"))
    if samples is None:
        samples = framing.samples_to_hear(grid, layout, float(medium.sound_speed), dt)
    time = TimeAxis(samples, dt)
    need = 32 * samples * (len(layout) + max(grid.shape))
    require_memory(need, f"A scan of {samples} samples", "ask for fewer --samples or --sensors")

    operator = forward_operator(
        grid, medium, layout, time, wave_dim=wave_dim, max_frequency=0.5 / dt
    )
    traces = np.asarray(inference.add_noise(operator(p0), noise, noise_key))
    view = framing.view_of(grid, layout.ndim)
    known = {"sound_speed": medium.sound_speed, "field_of_view": view, "wave_dim": wave_dim}
    io.save(output, Scan(traces, layout, time, **known))
    print(f"Wrote {output}: {len(layout)} sensors and {samples} samples.")


def _phantom(
    name: str | None, pixels: int, width: float, above: bool, key: jax.Array
) -> tuple[np.ndarray, Grid]:
    if not 0 < width < 1 or pixels < 2:
        raise ValueError("Give --fov with a unit, such as 25mm, and at least 2 --pixels.")
    require_memory(200 * pixels**2, f"A phantom of {pixels}² pixels", "ask for fewer --pixels")
    grid = Grid((pixels, pixels), width / pixels, (0, width / 2 if above else 0))
    if name in (None, "shapes"):
        drawn = phantoms.shapes(grid)
    else:
        drawn = phantoms.vessels(grid, key) if name == "vessels" else phantoms.blobs(grid, key)
    return np.asarray(phantoms.smooth(drawn, grid)), grid
