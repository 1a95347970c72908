"""Time and memory of the dense, FFT and wavelet forms of the Ornstein–Uhlenbeck prior."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import psutil
from numpy.lib.stride_tricks import sliding_window_view

import jaxpat as pat

from ..record import Program, timed


def _dense(n):
    offsets = np.arange(1 - n, n) * 50e-3 / n
    kernel = np.exp(-np.hypot(offsets[:, None], offsets) / 0.4e-3).astype(np.float32)
    # Subnormal numbers would slow the product down.
    kernel[kernel < 1e-30] = 0
    matrix = sliding_window_view(kernel, (n, n))[::-1, ::-1].reshape(n * n, n * n)
    x = np.ones(n * n, np.float32)
    return min(timed(np.dot, matrix, x)[1] for _ in range(3)), matrix.nbytes / 1e6


def _matrix_free(prior, n):
    grid = pat.Grid((n, n), 50e-3 / n)
    program = Program(lambda x: prior.covariance(x, grid), jnp.ones((n, n)))
    return program.seconds(9), program.megabytes


def prior_cost(folder, dense_sizes, sizes):
    fits = [n for n in dense_sizes if 5 * n**4 < psutil.virtual_memory().available]
    costs = {"dense": {n: _dense(n) for n in fits}}
    for name, prior in {
        "FFT": pat.Matern(0.5, 0.4e-3),
        "wavelet": pat.WaveletSobolev(1.5, 0.4e-3),
    }.items():
        costs[name] = {n: _matrix_free(prior, n) for n in sizes}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, column, label in zip(axes, (0, 1), ("seconds", "megabytes"), strict=True):
        for name, cost in costs.items():
            ax.loglog([n * n for n in cost], [c[column] for c in cost.values()], "o-", label=name)
        pixels, last = np.square(sizes), costs["wavelet"][sizes[-1]][column]
        ax.loglog(pixels, last * pixels / pixels[-1], ":", color="gray", label="linear")
        ax.set(xlabel="pixels", ylabel=label)
        ax.legend()
    figure.savefig(folder / "prior_cost.png", dpi=90)
    return [
        {"prior": name, "pixels a side": n, "seconds": seconds, "megabytes": megabytes}
        for name, cost in costs.items()
        for n, (seconds, megabytes) in cost.items()
    ]
