"""Time and memory against the size of the problem."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpat as pat

from ..paper.setting import WATER
from ..record import Program

STEPS = 16


def _measure(form, ndim, n, sensors=1, samples=1):
    """Forward and adjoint; for the stepper, a step of each. The record spans the diagonal."""
    grid = pat.Grid((n,) * ndim, 50e-3 / n)
    dt = 0.3 * grid.spacing[0] / 1500
    time = pat.TimeAxis(samples * round(n * ndim**0.5 / 0.3), dt / samples)
    if form == "radial":
        layout = (pat.Sensors.arc if ndim == 2 else pat.Sensors.hemisphere)(45e-3, 80 * sensors)
    elif ndim == 2:
        layout = pat.Sensors.sides(grid, 80 * sensors)
    else:
        layout = pat.Sensors.plane((16, 16), 3e-3, center=(0, 0, -25e-3))
    if form == "stepper":
        K = pat.KSpaceOperator(grid, WATER, layout, pat.TimeAxis(STEPS - 8, dt))
    else:
        K = pat.FreeSpaceOperator(grid, WATER, layout, time, method=form)
    program = Program(lambda K, x: K.adjoint(K(x)), K, jnp.ones(grid.shape))
    seconds = program.seconds(1 if grid.size > 2e6 else 5) / (STEPS if form == "stepper" else 1)
    sizes = {"grid": f"{n}^{ndim}", "sensors": len(layout), "samples": K.data_shape[1]}
    return {"form": form, **sizes, "seconds": seconds, "peak MB": program.megabytes}


def scaling(folder):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    rows = []
    for pair, ndim, sizes in zip(
        axes, (2, 3), ((128, 256, 512, 1024, 2048), (64, 128, 256)), strict=True
    ):
        pixels = np.array(sizes, float) ** ndim
        for form in ("planar", "radial", "stepper"):
            found = [_measure(form, ndim, n) for n in sizes]
            rows += found
            for ax, key in zip(pair, ("seconds", "peak MB"), strict=True):
                label = "stepper (time of one step)" if form == "stepper" else form
                ax.loglog(pixels, [row[key] for row in found], "o-", label=label)
        for ax, key in zip(pair, ("seconds", "peak MB"), strict=True):
            ax.loglog(
                pixels, rows[-1][key] * pixels / pixels[-1], ":", color="gray", label="linear"
            )
            ax.set(xlabel="pixels", ylabel=key, title=f"{ndim}-D, forward and adjoint")
    axes[0, 0].legend()
    figure.savefig(folder / "scaling.png", dpi=90)
    for form in ("planar", "radial"):
        rows += [_measure(form, 2, 512, sensors=10), _measure(form, 2, 512, samples=10)]
    return [*rows, _measure("stepper", 2, 512, sensors=10)]
