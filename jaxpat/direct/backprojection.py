"""Delay-and-sum and universal backprojection, for any geometry in a uniform medium."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..geometry.grid import along
from ..operators.base import as_traces
from ..operators.setting import beyond_free_space, check_setting, uniform_value, wave_dimension


def direct_inputs(
    grid: Grid, medium: Medium, sensors: Sensors, time: TimeAxis, traces: ArrayLike
) -> tuple[Array, Array]:
    """The checked traces, and how far sound has travelled at each sample."""
    check_setting(grid, medium, sensors, time, 3 if grid.ndim == 2 else None)
    extra = beyond_free_space(medium)
    if extra:
        raise ValueError(
            f"Direct methods need a uniform, lossless medium, but this one has "
            f"{' and '.join(extra)}: use time_reversal or reconstruct."
        )
    if time.num_samples < 2:
        raise ValueError("Direct methods need at least two samples.")
    y = as_traces(traces, (len(sensors), time.num_samples))
    speed: Any = uniform_value(medium.sound_speed)
    return y, jnp.asarray(speed * time.times, y.dtype)


def delay_and_sum(
    grid: Grid,
    medium: Medium,
    sensors: Sensors,
    time: TimeAxis,
    traces: Float[ArrayLike, "sensor sample"],
) -> Float[Array, "*grid"]:
    """Each pixel's mean over the sensors of the trace at its time of flight.

    A quick preview, in arbitrary units. Sensors count as points at their centres.

    Args:
        grid, medium, sensors, time: the experiment, in a uniform, lossless medium.
        traces: (sensor, sample).
    """
    y, travel = direct_inputs(grid, medium, sensors, time, traces)
    return backproject(grid, y, travel, jnp.asarray(sensors.positions, y.dtype), None)


def universal_backprojection(
    grid: Grid,
    medium: Medium,
    sensors: Sensors,
    time: TimeAxis,
    traces: Float[ArrayLike, "sensor sample"],
    *,
    wave_dim: int | None = None,
) -> Float[Array, "*grid"]:
    """The filtered backprojection of Xu and Wang: a quick image where sensors surround the object.

    It then gives the pressure itself. Sensors count as points at their centres; without `normals`
    they are taken to face across their line or plane, or else the grid's centre.

    Args:
        grid, medium, sensors, time: the experiment, in a uniform, lossless medium.
        traces: (sensor, sample).
        wave_dim: 3 takes a 2-D grid as a slice of a 3-D world; the units are then arbitrary.
    """
    y, travel = direct_inputs(grid, medium, sensors, time, traces)
    wave_dim = wave_dimension(grid, wave_dim)
    normals = jnp.asarray(faces(grid, sensors), y.dtype) if grid.ndim > 1 else None
    positions = jnp.asarray(sensors.positions, y.dtype)
    return backproject(grid, _filtered(y, travel, wave_dim), travel, positions, normals)


def faces(grid: Grid, sensors: Sensors) -> np.ndarray:
    """Each sensor's normal, scaled by the length or area of the array that it stands for."""
    from scipy.spatial import KDTree

    positions = _checks.peek(sensors.positions)
    if positions is None:
        raise TypeError("universal_backprojection needs positions that are not traced.")
    normals = sensors.normals
    if normals is None:
        normals = np.pad(grid.center, (0, sensors.ndim - grid.ndim)) - positions
        offsets = positions - positions.mean(axis=0)
        spread, directions = np.linalg.eigh(offsets.T @ offsets)
        if len(positions) >= grid.ndim == sensors.ndim and spread[0] <= 1e-6 * spread[1]:
            normals = np.broadcast_to(directions[:, 0], positions.shape)
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    neighbours = min(2 * (grid.ndim - 1), len(positions) - 1)
    ranks: Any = list(range(2, neighbours + 2)) or [1]
    gaps = np.asarray(KDTree(positions).query(positions, ranks)[0])
    share = gaps.mean(axis=1) ** (grid.ndim - 1)
    typical = np.median(share)
    return np.asarray(normals) * (np.clip(share / typical, 0.1, 3)[:, None] if typical else 1)


@_jax.jit
def _filtered(y: Array, travel: Array, wave_dim: int) -> Array:
    step = travel[1] - travel[0]
    if wave_dim == 1:
        return 2 * y
    if wave_dim == 3:
        return 2 * y - 2 * travel[None] * jnp.asarray(jnp.gradient(y, axis=1)) / step
    # The 3-D formula summed along z: −2r² ∫ ∂τ(p/τ) / √(τ² − r²) dτ, exact between samples.
    tau = jnp.maximum(travel, step / 2)
    slopes = jnp.diff(y / tau[None], axis=1) / step

    def at(r: Array) -> Array:
        return -2 * r**2 * (slopes @ jnp.diff(jnp.arccosh(jnp.maximum(tau / r, 1))))

    return jax.lax.map(at, tau, batch_size=256).T


@_jax.jit
def backproject(
    grid: Grid, y: Array, travel: Array, positions: Array, normals: Array | None
) -> Array:
    """The weighted mean over the sensors of `y` at each pixel's distance."""
    axes = [along(jnp.asarray(x, y.dtype), a, grid.ndim) for a, x in enumerate(grid.axes)]
    nearest = min(grid.spacing) / 2

    def add(sums: tuple[Array, Array], sensor: Any) -> tuple[tuple, None]:
        trace, position, face = sensor
        offsets = [x - position[a] for a, x in enumerate(axes)] + list(-position[grid.ndim :])
        distance = _jax.root(jnp.asarray(sum(d**2 for d in offsets)))
        # One zero at each end of the trace stands for all that is outside the record.
        place = jnp.clip((distance - travel[0]) / (travel[1] - travel[0]) + 1, 0, len(trace) + 1)
        index, padded = place.astype(jnp.int32), jnp.pad(trace, (1, 2))
        value = padded[index] + (place - index.astype(y.dtype)) * jnp.diff(padded)[index]
        weight = 1.0
        if face is not None:
            facing = jnp.abs(sum(d * n for d, n in zip(offsets, face, strict=True)))
            weight = facing / jnp.maximum(distance, nearest) ** grid.ndim
        return (sums[0] + weight * value, sums[1] + weight), None

    zero = jnp.zeros(grid.shape, y.dtype)
    return _jax.divide(*jax.lax.scan(add, (zero, zero), (y, positions, normals))[0])
