"""The condition number of the dense K as sensors are added around a square."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpat as pat

from .setting import WATER


def conditioning(folder, pixels, kind):
    grid = pat.Grid((pixels, pixels), 50e-3 / pixels)
    dt = 0.3 * grid.spacing[0] / 1500
    (low, _), (high, _) = grid.bounds
    corners = np.array([[low, low], [high, low], [high, high], [low, high], [low, low]])
    positions = np.stack([np.interp(np.arange(100) / 25, range(5), x) for x in corners.T], axis=1)
    with jax.enable_x64(True):
        K = kind(grid, WATER, pat.Sensors(positions), pat.TimeAxis(round(49e-6 / dt), dt))
        blocks = np.asarray(pat.dense_matrix(K)).reshape(100, -1, grid.size)
    # The triangular factor has the singular values of all the rows so far.
    factor, numbers = np.zeros((grid.size, grid.size)), []
    for block in blocks:
        factor = np.linalg.qr(np.vstack([factor, block]), mode="r")
        values = np.linalg.svd(factor, compute_uv=False)
        numbers.append(values[0] / max(values[-1], 1e-16 * values[0]))
    figure, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    ax.semilogy(range(1, 101), numbers)
    ax.set(xlabel="sensors", ylabel="condition number (capped at 1e16)", title=f"{pixels}² pixels")
    figure.savefig(folder / "conditioning.png", dpi=90)
    return numbers
