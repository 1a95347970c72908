"""A small problem with real waves, in float32, and its dense solutions in float64."""

import functools

import jax
import numpy as np
from helpers import WATER, noise

import jaxpat as pat

GRID, TIME = pat.Grid((32, 32), 2e-4), pat.TimeAxis(130, 4.5e-8)
LAYOUTS = {
    "two sides": pat.Sensors.sides(GRID, 24, ["left", "bottom"]),
    "one side": pat.Sensors.sides(GRID, 24),
    "arc": pat.Sensors.arc(4.6e-3, 24, span=2.0),
}


@functools.cache
def problem(layout="two sides"):
    """The operator, its matrix, the truth, and traces with 5 % noise."""
    with jax.enable_x64(False):
        K = pat.forward_operator(GRID, WATER, LAYOUTS[layout], TIME)
        matrix = np.asarray(pat.dense_matrix(K), float)
        truth = np.asarray(pat.phantoms.smooth(pat.phantoms.shapes(GRID), GRID))
    clean = (matrix @ truth.ravel()).reshape(K.data_shape)
    y = clean + 0.05 * np.abs(clean).max() * noise(clean.shape)
    return K, matrix, truth, y.astype(np.float32)


def sobolev(s, length):
    """The covariance matrix, from its definition."""
    k = 2 * np.pi * np.fft.fftfreq(64, GRID.spacing[0])
    kernel = np.fft.ifft2((1 + length**2 * (k[:, None] ** 2 + k**2)) ** -s).real
    lag = np.subtract.outer(np.arange(32), np.arange(32))
    return kernel[lag[:, None, :, None], lag[None, :, None, :]].reshape(1024, 1024)


@functools.cache
def _normal_equations(layout):
    _, matrix, _, y = problem(layout)
    return matrix.T @ matrix, matrix.T @ y.ravel()


def dense(covariance, alpha, layout="two sides"):
    gram, back = _normal_equations(layout)
    x = np.linalg.solve(covariance @ gram + alpha * np.eye(GRID.size), covariance @ back)
    return x.reshape(GRID.shape)
