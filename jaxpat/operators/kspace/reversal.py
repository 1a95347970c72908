"""The stepper run backwards, with the pressure held at the sensors."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _jax
from ...geometry.time_axis import between_samples
from ..wave import anti_alias
from .first_order import State
from .operator import KSpaceOperator
from .run import Setup


def run_reversed(operator: KSpaceOperator, traces: Array, cutoff: Array | None) -> Array:
    return _reverse(operator._setup, traces, cutoff)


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
    held = between_samples(y, places).T

    def step(state: State, values: Array) -> tuple[State, None]:
        state, target = scheme.step(state), zero.at[nodes].add(values / count[nodes])
        lost = None if state.lost is None else jnp.where(count > 0, 0, state.lost)
        return state._replace(elastic=jnp.where(count > 0, target, state.elastic), lost=lost), None

    held = held.reshape(*setup.plan.blocks, -1)
    last = _jax.checkpointed_scan(step, scheme.start(zero), held, reverse=True)[0]
    return domain.crop(scheme.pressure(last))
