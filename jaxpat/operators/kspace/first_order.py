"""The full scheme: first order in time, on a staggered grid, with a split-field PML.

    u_j ← S_j (S_j u_j − dt D⁺_j p / ρ0),   ρ_j ← P_j (P_j ρ_j − dt ρ0 D⁻_j u_j),   p = c² Σ ρ_j

The derivatives D± are spectral and carry κ = sinc(c_ref ‖k‖ dt / 2), which makes the step exact
where the medium is uniform at c_ref.
"""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ... import _jax
from ...geometry import Medium, PowerLaw
from ...geometry.grid import along
from .domain import Domain


class State(NamedTuple):
    velocity: tuple[Array, ...]
    density: tuple[Array, ...]
    lost: Array | None  # absorption's share of p / c²


class Loss(NamedTuple):
    """p gains c² (τ ‖k‖^(y−2) ρ0 ∇·u − η ‖k‖^(y−1) ρ), here with k in units of `unit`."""

    tau: Array
    tau_gain: Array
    eta: Array | None
    eta_gain: Array


def power_law(law: PowerLaw, coefficient: Array, speed: Array, k: Array, unit: float) -> Loss:
    y = jnp.asarray(law.exponent)
    # In nepers a metre at the wavenumber `unit`. In SI the factors would leave float32's range.
    nepers = coefficient * (5 * math.log(10)) * (speed * (unit * 1e-6 / (2 * math.pi))) ** y
    power = lambda e: jnp.where(k == 0, 0, jnp.where(k == 0, 1, k / unit) ** e)
    eta = 2 * nepers / unit * jnp.tan(jnp.pi * y / 2) if law.dispersion else None
    return Loss(-2 * nepers / (speed * unit**2), power(y - 2), eta, power(y - 1))


@final
class FirstOrder(eqx.Module):
    domain: Domain = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    kappa: Array
    speed2: Array
    density: Array
    buoyancy: tuple[Array, ...]  # 1/ρ0 at the half nodes
    whole: tuple[Array, ...]  # P
    half: tuple[Array, ...]  # S
    loss: Loss | None

    def __init__(self, domain: Domain, medium: Medium, reference: Array, dt: float) -> None:
        dtype, axes = reference.dtype, range(domain.ndim)
        k = domain.magnitude(dtype)
        speed = domain.extend(jnp.asarray(medium.sound_speed))
        density = domain.extend(jnp.asarray(medium.density))
        self.domain, self.dt = domain, dt
        self.kappa = jnp.sinc(reference * k * (dt / (2 * math.pi)))
        self.speed2, self.density = speed**2, density
        self.buoyancy = tuple(
            2 / (density + jnp.roll(density, -1, a)) if density.ndim else 1 / density for a in axes
        )

        def layer(axis: int, shift: float) -> Array:
            sigma = reference * jnp.asarray(domain.damping(axis, shift), dtype)
            return along(jnp.exp(-sigma * (dt / 2)), axis, domain.ndim)

        self.whole = tuple(layer(a, 0.0) for a in axes)
        self.half = tuple(layer(a, 0.5) for a in axes)
        self.loss = None
        if (law := medium.absorption) is not None:
            coefficient = domain.extend(jnp.asarray(law.coefficient))
            self.loss = power_law(law, coefficient, speed, k, 1 / min(domain.grid.spacing))

    def _symbol(self, axis: int, sign: int) -> Array:
        return _jax.times(self.kappa, self.domain.derivative(axis, sign, self.kappa.dtype))

    def gradient(self, field: Array) -> list[Array]:
        """D⁺_j of one field, for every axis j."""
        spectrum = self.domain.fft(field)
        return [self.domain.ifft(self._symbol(a, 1) * spectrum) for a in range(field.ndim)]

    def derivative(self, field: Array, axis: int, sign: int) -> Array:
        return self.domain.ifft(self._symbol(axis, sign) * self.domain.fft(field))

    def divergence(self, fields: list[Array]) -> Array:
        """Σ_j D⁻_j of field j."""
        parts = (self._symbol(a, -1) * self.domain.fft(f) for a, f in enumerate(fields))
        return self.domain.ifft(_jax.total(parts))

    def start(self, p0: Array) -> State:
        slopes = zip(self.buoyancy, self.gradient(p0), strict=True)
        velocity = tuple((self.dt / 2) * b * slope for b, slope in slopes)
        lost = None if self.loss is None else jnp.zeros_like(p0)
        return State(velocity, (p0 / (p0.ndim * self.speed2),) * p0.ndim, lost)

    def pressure(self, state: State) -> Array:
        rho = _jax.total(state.density)
        return self.speed2 * (rho if state.lost is None else rho + state.lost)

    def step(self, state: State) -> State:
        velocity, density, stretch = [], [], []
        for a, slope in enumerate(self.gradient(self.pressure(state))):
            S, P = self.half[a], self.whole[a]
            velocity.append(S**2 * state.velocity[a] - (self.dt * S * self.buoyancy[a]) * slope)
            stretch.append(self.derivative(velocity[a], a, -1))
            density.append(P**2 * state.density[a] - (self.dt * P * self.density) * stretch[a])
        lost = None
        if (loss := self.loss) is not None:
            lost = loss.tau * self.domain.multiply(
                loss.tau_gain, self.density * _jax.total(stretch)
            )
            if loss.eta is not None:
                lost -= loss.eta * self.domain.multiply(loss.eta_gain, _jax.total(density))
        return State(tuple(velocity), tuple(density), lost)
