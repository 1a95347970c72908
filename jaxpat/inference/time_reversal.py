"""Time reversal."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax
from ..geometry import Grid, Medium, Sensors, TimeAxis
from ..operators import KSpaceOperator
from ..operators.base import as_traces
from ..operators.free_space.green import anti_alias
from ..operators.kspace.first_order import State
from ..operators.kspace.run import Setup
from ..operators.setting import absorbs


def time_reversal(
    grid: Grid,
    medium: Medium,
    sensors: Sensors,
    time: TimeAxis,
    traces: Float[ArrayLike, "sensor sample"],
    *,
    cutoff: float | None = None,
    **options: Any,
) -> Float[Array, "*grid"]:
    """Run the wave backwards while holding the pressure at each sensor's node to its trace.

    This approximates K⁻¹, and is not the adjoint Kᵀ, which adds the traces as sources. The image is
    in units of pressure where the sensors close around the object with no gap between nodes, and
    fainter otherwise. Each sensor counts as a point at its nearest node.

    Args:
        cutoff: in an absorbing medium, the frequency up to which the loss is undone. Above it,
            noise would grow without bound.
        options: for `KSpaceOperator`, such as `pml` and `substeps`.
    """
    points = Sensors(sensors.positions) if isinstance(sensors, Sensors) else sensors
    operator = KSpaceOperator(grid, medium, points, time, scheme="first-order", **options)
    y = as_traces(traces, operator.data_shape)
    if absorbs(medium) != (cutoff is not None):
        raise ValueError(
            "cutoff= goes with an absorbing medium, and only with one: give the highest frequency "
            "(Hz) whose loss should be undone, or leave out both it and the absorption."
        )
    top = None if cutoff is None else _checks.parameter(cutoff, "cutoff")
    return _reverse(operator._setup, y, top)


@_jax.jit
def _reverse(setup: Setup, y: Array, cutoff: Array | None) -> Array:
    setup, cutoff = _jax.cast((setup, cutoff), y.dtype)
    domain, scheme = setup.plan.domain, setup.scheme()
    if cutoff is not None:
        keep = anti_alias(scheme.spectral.magnitude * setup.reference / (2 * np.pi * cutoff))
        gains = -keep * scheme.loss.tau_gain, keep * scheme.loss.eta_gain
        scheme = eqx.tree_at(lambda s: (s.loss.tau_gain, s.loss.eta_gain), scheme, gains)
    nearest = jnp.round(setup.places).astype(jnp.int32).T
    nodes = tuple(index % n for index, n in zip(nearest, domain.shape, strict=True))
    zero = jnp.zeros(domain.shape, y.dtype)
    count = zero.at[nodes].add(1)

    steps = math.prod(setup.plan.blocks)
    start = jnp.asarray(setup.time.start) / setup.time.dt
    places = jnp.arange(steps, dtype=y.dtype) / setup.plan.substeps - start
    samples = jnp.arange(y.shape[1], dtype=y.dtype)
    held = jax.vmap(lambda row: jnp.interp(places, samples, row, left=0, right=0), out_axes=1)(y)

    def step(state: State, values: Array) -> tuple[State, None]:
        state, target = scheme.step(state), zero.at[nodes].add(values / count[nodes])
        lost = None if state.lost is None else jnp.where(count > 0, 0, state.lost)
        return state._replace(elastic=jnp.where(count > 0, target, state.elastic), lost=lost), None

    held = held.reshape(*setup.plan.blocks, -1)
    last = _jax.checkpointed_scan(step, scheme.start(zero), held, reverse=True)[0]
    return domain.crop(scheme.pressure(last))
