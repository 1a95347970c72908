"""Closed forms and small problems that several test files use."""

import shlex

import equinox as eqx
import jax
import numpy as np
from scipy.special import j0

import jaxpat as pat
from jaxpat.cli import main

C, DX = 1500.0, 1e-4
WATER = pat.Medium(C)


def relative(a, b):
    return np.linalg.norm(np.asarray(a, float) - np.asarray(b, float)) / np.linalg.norm(b)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def gaussian(grid, center, sigma):
    square = sum((x - c) ** 2 for x, c in zip(grid.coordinates, center, strict=True))
    return np.exp(-square / (2 * sigma**2))


def gaussian_traces(positions, times, center, sigma, speed=C):
    """The exact pressure from a Gaussian in one, two or three dimensions."""
    r = np.linalg.norm(np.asarray(positions) - center, axis=1)[:, None]
    travel = speed * np.asarray(times)[None]
    bump = lambda u: np.exp(-(u**2) / (2 * sigma**2))
    if len(center) == 1:
        return (bump(r - travel) + bump(r + travel)) / 2
    if len(center) == 3:
        return ((r - travel) * bump(r - travel) + (r + travel) * bump(r + travel)) / (2 * r)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    panels = int((r.max() + travel.max()) / sigma / 20) + 1
    k = ((np.arange(panels)[:, None] + (nodes + 1) / 2) * 8 / (panels * sigma)).ravel()
    weights = np.tile(weights, panels) * 4 / (panels * sigma)
    gain = weights * k * sigma**2 * np.exp(-((k * sigma) ** 2) / 2)
    return (j0(r * k) * gain) @ np.cos(k[:, None] * travel)


def dot_gap(operator, adjoint=None):
    x, y = noise(operator.grid.shape), noise(operator.data_shape, 1)
    forward, back = operator(x), (adjoint or operator.adjoint)(y)
    return abs(np.vdot(forward, y) - np.vdot(x, back)) / np.linalg.norm(forward)


def check_derivative(fn, value, step, tolerance=1e-5):
    """Forward and reverse mode, under jit, against central differences in a random direction."""
    value = np.asarray(value, float)
    direction = noise(value.shape, 7) if value.ndim else np.asarray(1.0)
    run = jax.jit(lambda v, d: (*jax.jvp(fn, (v,), (d,)), (jax.grad(fn)(v) * d).sum()))
    _, forward, reverse = run(value, direction)
    high, low = (run(value + sign * step * direction, direction)[0] for sign in (1, -1))
    expected = (high - low) / (2 * step)
    assert expected != 0
    np.testing.assert_allclose([forward, reverse], expected, rtol=tolerance)


class Matrix(pat.AbstractOperator):
    """A dense operator, written as a user would."""

    grid: pat.Grid
    matrix: jax.Array
    sensors: int = eqx.field(static=True)

    def __call__(self, p0):
        return (self.matrix.astype(p0.dtype) @ p0.ravel()).reshape(self.sensors, -1)


def small_problem(rows=72):
    """An operator on a 6 × 5 grid, its matrix, and data."""
    matrix = noise((rows, 30)) * np.logspace(0, -1, 30) / np.sqrt(rows)
    y = matrix @ np.abs(noise(30, 1)) * (noise(rows, 3) > -2) + 0.05 * noise(rows, 2)
    return Matrix(pat.Grid((6, 5), DX), jax.numpy.asarray(matrix), 8), matrix, y.reshape(8, -1)


def covariance_matrix(prior, grid):
    basis = np.eye(grid.size).reshape(-1, *grid.shape)
    return np.asarray(jax.vmap(lambda x: prior.covariance(x, grid))(basis)).reshape(grid.size, -1)


def run_blocks(blocks):
    """Run a page's (language, code) blocks in turn, and count them."""
    names, count = {"pat": pat}, 0
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        else:
            assert all(main(shlex.split(line)[2:]) == 0 for line in code.splitlines())
        count += 1
    return count
