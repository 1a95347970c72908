"""The scheme for constant density: second order in time, with two FFTs a step.

    p(t + dt) − 2 p(t) + p(t − dt) = c² dt² (κ² ∇² p + Σ_j (D⁻_j ψ_j + ζ_j))

Inside the grid this is the full scheme with the velocity eliminated. ψ and ζ are the memory terms
of a convolutional PML. They live in the layers alone, so their derivatives are thin matrix
products and not FFTs. They are fed q = p + (c_ref dt)² κ²∇²p / 12, which is κ²p to fourth order.
"""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...geometry import Medium
from ...geometry.grid import along
from .domain import Domain


class State(NamedTuple):
    pressure: Array
    change: Array  # p(t) − p(t − dt), kept apart to save digits
    psi: tuple[Array, ...]
    zeta: tuple[Array, ...]


class Layer(NamedTuple):
    """One axis's layers, at the nodes from the grid's last on and the half nodes after them."""

    slopes: Array  # the layers' rows of D⁺, over those of D⁻D⁺
    back: Array  # the layers' columns of D⁻
    keep_half: Array
    take_half: Array
    keep_whole: Array
    take_whole: Array


def apply_along(matrix: Array, field: Array, axis: int) -> Array:
    if axis == field.ndim - 1:
        return field @ matrix.T
    return jnp.moveaxis(jnp.tensordot(matrix, field, (1, axis)), 0, axis)


def in_layer(field: Array, width: int, axis: int) -> Array:
    return jax.lax.slice_in_dim(field, field.shape[axis] - width, None, axis=axis)


def from_layer(strip: Array, length: int, axis: int) -> Array:
    return jnp.pad(strip, [(length - n if a == axis else 0, 0) for a, n in enumerate(strip.shape)])


def _layer(domain: Domain, axis: int, reference: Array, dt: float) -> Layer:
    dtype, dx = reference.dtype, domain.grid.spacing[axis]
    length, first = domain.shape[axis], domain.grid.shape[axis] - 1
    k = jnp.asarray(2 * np.pi * np.fft.rfftfreq(length, dx), dtype)
    # The rest of κ, as if the wave ran along the diagonal. So the layers never take away more than
    # κ²∇² gives, which would be unstable in the corners.
    z = reference * k * (math.sqrt(domain.ndim) * dt / 2)
    gain = k * jnp.sinc(z / math.pi) / jnp.sqrt(1 - jnp.sin(z) ** 2 / 3)
    plus = jax.lax.complex(-gain * jnp.sin(k * dx / 2), gain * jnp.cos(k * dx / 2))
    offsets = (jnp.arange(first, length)[:, None] - jnp.arange(length)[None]) % length
    forward = jnp.fft.irfft(plus, length)[offsets]
    second = jnp.fft.irfft(jax.lax.complex(-(gain**2), 0 * gain), length)[offsets]

    def memory(shift: float) -> tuple[Array, Array]:
        sigma = reference * jnp.asarray(domain.damping(axis, shift)[first:], dtype)
        # A small frequency shift keeps a static pressure from growing in the layer.
        rate = sigma + reference * (0.05 / (length * dx))
        keep = jnp.exp(-rate * dt)
        return along(keep, axis, domain.ndim), along(sigma / rate * (keep - 1), axis, domain.ndim)

    return Layer(jnp.concatenate([forward, second]), -forward.T, *memory(0.5), *memory(0.0))


@final
class SecondOrder(eqx.Module):
    domain: Domain = eqx.field(static=True)
    laplacian: Array
    stride2: Array  # (c dt)²
    blur: Array  # (c_ref dt)² / 12
    layers: tuple[Layer, ...]

    def __init__(self, domain: Domain, medium: Medium, reference: Array, dt: float) -> None:
        k = domain.magnitude(reference.dtype)
        self.domain = domain
        self.laplacian = -((k * jnp.sinc(reference * k * (dt / (2 * math.pi)))) ** 2)
        self.stride2 = (domain.extend(jnp.asarray(medium.sound_speed)) * dt) ** 2
        self.blur = (reference * dt) ** 2 / 12
        axes = range(domain.ndim if domain.shape != domain.grid.shape else 0)
        self.layers = tuple(_layer(domain, axis, reference, dt) for axis in axes)

    def start(self, p0: Array) -> State:
        change = -0.5 * self.stride2 * self.domain.multiply(self.laplacian, p0)
        empty = tuple(
            jnp.zeros_like(in_layer(p0, layer.back.shape[1], axis))
            for axis, layer in enumerate(self.layers)
        )
        return State(p0, change, empty, empty)

    def pressure(self, state: State) -> Array:
        return state.pressure

    def step(self, state: State) -> State:
        p = state.pressure
        force, psis, zetas = self.domain.multiply(self.laplacian, p), [], []
        q = p + self.blur * force
        for axis, layer in enumerate(self.layers):
            length, width = layer.back.shape
            slope, curve = jnp.split(apply_along(layer.slopes, q, axis), 2, axis)
            psi = layer.keep_half * state.psi[axis] + layer.take_half * slope
            curve += apply_along(layer.back[-width:], psi, axis)
            zeta = layer.keep_whole * state.zeta[axis] + layer.take_whole * curve
            force += apply_along(layer.back, psi, axis) + from_layer(zeta, length, axis)
            psis.append(psi)
            zetas.append(zeta)
        change = state.change + self.stride2 * force
        return State(p + change, change, tuple(psis), tuple(zetas))
