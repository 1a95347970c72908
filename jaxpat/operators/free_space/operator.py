"""The operator for a uniform medium."""

import math
from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ... import _checks, _jax, _mesh
from ...geometry import Grid, Medium, Sensors, TimeAxis
from ...geometry.sensors import face_points
from ..setting import beyond_free_space, check_setting, distances, uniform_value, wave_dimension
from ..wave import AbstractWaveOperator, after_pulse, onto_faces, over_faces, start_bound
from .lines import Line, find_lines
from .planar import Planar
from .radial import Points, Radial, RadialPlan, radial_cost

# Faster than any soft tissue: the size allowed for when the sound speed is traced.
_FAST_TISSUE = 2000.0
# Below this cost, about 10 ms, the planar form is taken for its accuracy.
_NEGLIGIBLE = 1e7
_TABLE_LIMIT = 2**30


@final
class FreeSpaceOperator(AbstractWaveOperator):
    """Waves in a uniform, lossless, unbounded medium, without time stepping.

    It evaluates p(x, t) = IFFT[p̂0(k) cos(c‖k‖t)] at the sensors, which may lie anywhere.

    Args:
        grid, medium, sensors, time: the experiment. The medium's values are numbers, not maps.
        wave_dim: 3 makes a 2-D grid a slice, one pixel thick, of a 3-D world, as real scanners
            see it. Sensors may then have a third coordinate, their height above the slice.
        method: "planar" needs sensors on lines or planes parallel to the axes. "radial" takes any
            positions, and keeps only ‖k‖ ≤ π / (the largest spacing). "auto" picks the faster.
        directivity: the angle (radians) from a sensor's normal at which it hears half as well, at
            every frequency. It needs `Sensors(normals=)`, and takes the radial form.
        max_frequency: an anti-aliasing filter that closes at this frequency (Hz), for grids that
            hold waves too short for the sampling rate.
        max_sound_speed, max_start, max_distance: what the tables are sized for when the sound
            speed, the time axis's start or the positions are traced. The defaults are 2000 m/s,
            a quarter of the record, and the sound's path plus the grid's diagonal.
        mesh: devices to split the sensors over, with the radial method.

    The tables are made here, so to differentiate in the medium or the sensors, build the
    operator inside the function that you differentiate.
    """

    grid: Grid
    medium: Medium
    sensors: Sensors
    time: TimeAxis
    wave_dim: int = eqx.field(static=True)
    _parts: tuple[Planar | Radial, ...]
    _members: tuple[Int[Array, " point"], ...] | None
    _face: Float[Array, " point"]
    _heard: Float[Array, " sample"]

    def __init__(
        self,
        grid: Grid,
        medium: Medium,
        sensors: Sensors,
        time: TimeAxis,
        *,
        wave_dim: int | None = None,
        method: Literal["auto", "planar", "radial"] = "auto",
        directivity: float | None = None,
        max_frequency: float | None = None,
        max_sound_speed: float | None = None,
        max_start: float | None = None,
        max_distance: float | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        check_setting(grid, medium, sensors, time, wave_dim)
        self.wave_dim = wave_dimension(grid, wave_dim)
        _checks.choice(method, "method", ("auto", "planar", "radial"))
        extra = beyond_free_space(medium)
        if extra:
            raise ValueError(
                f"FreeSpaceOperator needs a uniform, lossless medium, but this one has "
                f"{' and '.join(extra)}: use KSpaceOperator or forward_operator."
            )
        fastest, speed = _speed_bound(uniform_value(medium.sound_speed), max_sound_speed)
        latest, time = start_bound(time, max_start)
        travel = fastest * (max(latest + time.duration, 0) + time.dt)
        points, face = face_points(sensors, min(grid.spacing), self.wave_dim)
        points = points.reshape(-1, self.wave_dim)
        span, points = _distance_bounds(grid, points, travel, max_distance)
        top = None if max_frequency is None else _checks.positive(max_frequency, "max_frequency")

        looks = _looks(sensors, directivity, len(face), self.wave_dim)
        lines = _lines(grid, points, len(face), travel, method, mesh, looks is not None)
        if lines is None:
            smooth, mesh = _checks.is_traced(points), _mesh.flatten(mesh)
            plan = RadialPlan.covering(grid, self.wave_dim, span, travel, smooth, mesh)
            if plan.cells * plan.columns(time.num_samples) > _TABLE_LIMIT:
                raise ValueError(
                    f"Distances from {span[0]:.3g} to {span[1]:.3g} m and {time.num_samples} "
                    "samples need too large a table: check that the positions are in metres, "
                    "or use larger pixels or fewer samples."
                )
            center = np.pad(grid.center, (0, self.wave_dim - grid.ndim))
            recipes = [(plan, Points(points - center[None], looks))]
        else:
            recipes = [(line.plan, line.lattice()) for line in lines]
        members = None if lines is None or len(lines) == 1 else tuple(x.members for x in lines)

        self.grid = grid
        self.medium, self.sensors, self.time, self._face, self._members = _checks.to_device(
            (medium, sensors, time, face, members)
        )
        given = recipes, speed, time, top
        if lines is None or _checks.is_traced(given) or _checks.tracing():
            self._parts, self._heard = _compiled_tables(_checks.to_device(given))
        else:
            # The planar form's tables are small, and NumPy makes them sooner than JAX compiles.
            tables = _tables(*jax.device_get(given))
            self._parts, self._heard = _checks.to_device(jax.tree.map(_in_default_float, tables))

    @property
    def method(self) -> str:
        """The form in use: "planar" or "radial"."""
        return "radial" if isinstance(self._parts[0], Radial) else "planar"

    def _forward(self, p0: Array) -> Array:
        return _forward(self._parts, self._members, self._face, self._heard, p0)

    def _adjoint(self, traces: Array) -> Array:
        return _adjoint(self._parts, self._members, self._face, self._heard, traces)


def _in_default_float(x: np.ndarray) -> np.ndarray:
    return x.astype(_jax.default_float()) if x.dtype.kind == "f" else x


def _speed_bound(speed: Any, given: float | None) -> tuple[float, Any]:
    known = _checks.peek(speed)
    if given is None and known is not None:
        return float(known), speed
    bound = _FAST_TISSUE if given is None else _checks.static_number(given, "max_sound_speed")
    message = (
        f"The sound speed is above {bound:g} m/s, the most that this operator was sized for: "
        "pass a larger max_sound_speed=."
    )
    return bound, _checks.require(speed, lambda c: c <= bound, message)


def _looks(sensors: Sensors, directivity: Any, face: int, ndim: int) -> Any:
    """Each point's normal, scaled so that exp(‖·‖ (cos θ − 1)) is ½ at θ = `directivity`."""
    if directivity is None:
        return None
    if sensors.normals is None:
        raise ValueError("directivity= needs to know where the sensors look: give them normals=.")
    angle = _checks.require(
        _checks.scalar(_checks.positive(directivity, "directivity"), "directivity"),
        lambda v: v <= np.pi,
        "directivity is an angle in radians, at most π: write 0.52 or 30deg for 30 degrees.",
    )
    xp = _checks.namespace(sensors.normals, angle)
    normals = xp.repeat(xp.pad(sensors.normals, ((0, 0), (0, ndim - sensors.ndim))), face, axis=0)
    return normals * (math.log(2) / (1 - xp.cos(angle)))


def _distance_bounds(
    grid: Grid, points: Any, travel: float, given: float | None
) -> tuple[tuple[float, float], Any]:
    """The least and the greatest distance from a point to a pixel."""
    known = _checks.peek(points)
    if given is None and known is not None:
        nearest, farthest = distances(grid, known.astype(np.float64))
        return (float(nearest.min()), float(farthest.max())), points
    low, high = np.pad(grid.bounds, ((0, 0), (0, points.shape[1] - grid.ndim)))[:, None]
    default = travel + float(np.linalg.norm(high - low))
    bound = default if given is None else _checks.static_number(given, "max_distance")
    message = (
        f"A sensor is more than {bound:g} m from a pixel, the most that this operator was sized "
        "for: pass a larger max_distance=, or check that the positions are in metres."
    )

    def within(p: Any) -> Any:
        corner = abs(p - ((low + high) / 2).astype(p.dtype)) + ((high - low) / 2).astype(p.dtype)
        return (corner**2).sum(axis=1) <= bound**2

    return (0.0, bound), _checks.require(points, within, message)


def _lines(
    grid: Grid,
    points: Any,
    face: int,
    travel: float,
    method: str,
    mesh: Mesh | None,
    directive: bool,
) -> list[Line] | None:
    """The lines for the planar form, or None where the radial form is to be used."""
    obstacles = {
        "a 1-D grid": grid.ndim == 1,
        "a slice (wave_dim=3)": points.shape[1] != grid.ndim,
        "traced positions": _checks.is_traced(points),
        "a mesh": mesh is not None,
        "directivity=": directive,
    }
    found = [name for name, present in obstacles.items() if present]
    if method == "planar":
        lines = None if found else find_lines(grid, points, travel, 16)
        if lines is None:
            reason = found[0] if found else "sensors on more than 16 lines parallel to the axes"
            raise ValueError(f'method="planar" does not work with {reason}: use method="radial".')
        return lines
    if found or method == "radial":
        return None
    lines = find_lines(grid, points, travel, 16)
    # Stray sensors are no lines: moving one a little should not change the form.
    if lines is None or min(len(line.members) for line in lines) < max(2, face):
        return None
    cost = sum(line.cost for line in lines)
    cheap = cost <= _NEGLIGIBLE and len(lines) <= 2 * grid.ndim
    return lines if cheap or cost <= radial_cost(grid, len(points)) else None


def _tables(
    recipes: list[tuple[Any, Any]], speed: Any, time: TimeAxis, top: Any
) -> tuple[tuple[Planar | Radial, ...], Array]:
    heard = after_pulse(time, speed.dtype)
    samples = _checks.namespace(speed).arange(time.num_samples, dtype=speed.dtype)
    travel = speed * (time.start + samples * time.dt) * heard
    cutoff = None if top is None else 2 * np.pi * top / speed
    form: Any = Radial if isinstance(recipes[0][0], RadialPlan) else Planar
    return tuple(form.build(plan, where, travel, cutoff) for plan, where in recipes), heard


@_jax.jit
def _compiled_tables(given: tuple[Any, ...]) -> tuple[tuple[Planar | Radial, ...], Array]:
    return _tables(*_jax.cast(given, _jax.default_float()))


@_jax.jit
def _forward(parts: Any, members: Any, face: Array, heard: Array, p0: Array) -> Array:
    parts, face, heard = _jax.cast((parts, face, heard), p0.dtype)
    values = jnp.concatenate([part(p0) for part in parts])
    if members is not None:
        values = jnp.zeros_like(values).at[jnp.concatenate(members)].add(values)
    return over_faces(values, face) * heard[None]


@_jax.jit
def _adjoint(parts: Any, members: Any, face: Array, heard: Array, traces: Array) -> Array:
    parts, face, heard = _jax.cast((parts, face, heard), traces.dtype)
    values = onto_faces(traces * heard[None], face)
    pieces = [values] if members is None else [values[rows] for rows in members]
    return _jax.total(part.adjoint(piece) for part, piece in zip(parts, pieces, strict=True))
