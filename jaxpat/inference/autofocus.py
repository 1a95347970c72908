"""Finding the sound speed from the traces."""

import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..operators import BandPass
from .backprojection import backproject, direct_inputs, faces


def autofocus(
    grid: Grid,
    medium: Medium,
    sensors: Sensors,
    time: TimeAxis,
    traces: Float[ArrayLike, "sensor sample"],
    *,
    span: float = 0.08,
) -> float:
    """The uniform sound speed, within the fraction `span` of the medium's, that focuses best.

    Focus is the sparsity, ‖e‖₂ / ‖e‖₁, of the envelope e of a backprojection of the traces' finer
    detail. An envelope does not depend on the sensors' phase response, which is seldom known.
    The grid should hold the whole object, with pixels that resolve its edges.
    """
    from scipy.signal import hilbert

    y, travel = direct_inputs(grid, medium, sensors, time, traces)
    if _checks.is_traced(y, travel, sensors):
        raise TypeError("autofocus searches in Python, so call it outside jit, grad and vmap.")
    if not 0 < span < 1:
        raise ValueError(f"span is {span}, but must be a fraction: write 0.08 for ±8 %.")
    if grid.ndim == 1:
        raise ValueError("autofocus needs a 2-D or 3-D grid: in 1-D every speed is in focus.")
    speed = float(np.max(np.asarray(medium.sound_speed)))
    top = min(speed / (2 * max(grid.spacing)), 0.5 / time.dt)
    y = BandPass(top / 8, top / 1.5)(y - jnp.median(y, axis=1, keepdims=True), time)
    if not jnp.any(y):
        raise ValueError("The traces are constant, so there is nothing to focus on.")
    y = np.asarray(y / jnp.abs(y).max() * (travel / travel[-1])[None])
    pair = jnp.asarray(np.stack([y, np.imag(np.asarray(hilbert(y)))]), y.dtype)
    layout = [jnp.asarray(x, y.dtype) for x in (sensors.positions, faces(grid, sensors))]

    def scan(factors: np.ndarray) -> tuple[np.ndarray, int]:
        scores = np.array([_focus(grid, pair, travel * float(f), *layout) for f in factors])
        return scores, int(scores.argmax())

    coarse = 1 + np.linspace(-span, span, 2 * int(np.ceil(span / 0.004)) + 1)
    best, step = scan(coarse)[1], coarse[1] - coarse[0]
    if best in (0, len(coarse) - 1):
        warnings.warn(
            f"The best focus is at the edge of the search, {speed * coarse[best]:.0f} m/s: "
            "start from another sound speed, or widen span=.",
            stacklevel=2,
        )
        return speed * float(coarse[best])
    fine = coarse[best] + np.linspace(-step, step, 11)
    scores, best = scan(fine)
    return speed * float(fine[best])


@_jax.jit
def _focus(grid: Grid, pair: Array, travel: Array, positions: Array, normals: Array) -> Array:
    real, imaginary = (backproject(grid, y, travel, positions, normals) for y in pair)
    envelope = jnp.hypot(real, imaginary)
    return _jax.divide(_jax.norm(envelope), jnp.sum(envelope))
