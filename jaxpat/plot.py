"""Plots with matplotlib. Each function takes axes, or makes them, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from . import _checks
from .geometry import Grid, Sensors, TimeAxis
from .metrics import sample
from .solvers import Solution

__all__ = ["animation", "compare", "convergence", "image", "profile", "traces"]


def _axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def _on_grid(values: ArrayLike, grid: Grid) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != grid.shape:
        raise ValueError(
            f"The image has shape {array.shape}, but the grid has {grid.shape}: "
            "pass the grid that the image is on."
        )
    return array


def _flat(values: ArrayLike, grid: Grid, project: int) -> np.ndarray:
    array = _on_grid(values, grid)
    return array.max(axis=project) if grid.ndim == 3 else array


def image(
    values: ArrayLike,
    grid: Grid,
    sensors: Sensors | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    labels: Sequence[str] | None = None,
    project: int = 2,
    colorbar: bool = True,
    top: Literal["+y", "-y", "+x", "-x"] = "+y",
    decibels: float | None = None,
    **style: Any,
) -> Axes:
    """An image in millimetres with x across and y up. A 1-D image is a curve.

    Args:
        values, grid: the image, and the grid that it is on.
        sensors: drawn as dots.
        ax: the axes to draw in.
        title: above the image.
        labels: names for the grid's axes.
        project: a volume is shown as its maximum along this axis.
        colorbar: whether to add one.
        top: the side of the picture's two axes that is drawn at the top: a probe's, say.
        decibels: show this range below the peak (or `vmax`) on a logarithmic scale.
        style: for `imshow`.
    """
    ax = _axes(ax)
    names = labels or "xyz"
    _checks.choice(project, "project", (0, 1, 2))
    shown = [a for a in range(grid.ndim) if grid.ndim < 3 or a != project]
    flat = _flat(values, grid, project)
    _checks.choice(top, "top", ("+y", "-y", "+x", "-x"))
    if top[1] == "x" and grid.ndim > 1:
        flat, shown = flat.T, shown[::-1]
    if decibels is not None:
        floor = -_checks.static_number(decibels, "decibels")
        peak = style.pop("vmax", np.abs(flat).max()) or 1.0
        flat = 20 * np.log10(np.maximum(np.abs(flat) / peak, 10 ** (floor / 20)))
        style |= {"vmin": floor, "vmax": 0} if grid.ndim > 1 else {}
    if grid.ndim == 1:
        ax.plot(grid.axes[0] * 1e3, flat, **style)
    else:
        half = np.array(grid.spacing) / 2
        (x0, y0), (x1, y1) = (grid.bounds + np.stack([-half, half]))[:, shown] * 1e3
        style = {"cmap": "inferno", "interpolation": "antialiased", **style}
        drawn = ax.imshow(flat.T, origin="lower", extent=(x0, x1, y0, y1), **style)
        ax.set_ylabel(f"{names[shown[1]]} (mm)")
        if top[0] == "-":
            ax.invert_yaxis()
        if colorbar:
            ax.figure.colorbar(drawn, ax=ax, shrink=0.85, label=None if decibels is None else "dB")
    if sensors is not None:
        spots = np.asarray(sensors.positions)[:, shown] * 1e3
        heights = spots[:, 1] if grid.ndim > 1 else np.zeros(len(spots))
        ax.plot(spots[:, 0], heights, ".", color="deepskyblue", markersize=4, clip_on=False)
    ax.set_xlabel(f"{names[shown[0]]} (mm)")
    if title:
        ax.set_title(title)
    return ax


def compare(
    images: Mapping[str, ArrayLike],
    grid: Grid,
    sensors: Sensors | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    project: int = 2,
    **style: Any,
) -> Sequence[Axes]:
    """Images side by side, on one colour scale.

    Args:
        images: each image under its title.
        grid, sensors, project, style: as for `image`.
        axes: one for each image.
    """
    if axes is None:
        size = (3.1 * len(images) + 0.9, 3.4)
        row = plt.subplots(1, len(images), figsize=size, layout="constrained", squeeze=False)[1]
        axes = list(row[0])
    if len(axes) != len(images):
        raise ValueError(f"There are {len(images)} images, but {len(axes)} axes: give one each.")
    flat = [_flat(values, grid, project) for values in images.values()]
    low, high = min(map(np.nanmin, flat)), max(map(np.nanmax, flat))
    if grid.ndim > 1:
        style = {"vmin": low, "vmax": high, **style}
    for ax, (title, values) in zip(axes, images.items(), strict=True):
        image(values, grid, sensors, ax=ax, title=title, project=project, colorbar=False, **style)
        if ax is not axes[0]:
            ax.set_ylabel("")
        if grid.ndim == 1:
            ax.set_ylim(low, high)
    if grid.ndim > 1:
        axes[0].figure.colorbar(axes[0].images[0], ax=list(axes), shrink=0.85)
    return axes


def animation(
    snapshots: tuple[ArrayLike, ArrayLike],
    grid: Grid,
    sensors: Sensors | None = None,
    *,
    ax: Axes | None = None,
    interval: float = 50,
    **style: Any,
) -> FuncAnimation:
    """The wave as it spreads. Keep it by `.save("wave.gif")`, or show it by `.to_jshtml()`.

    Args:
        snapshots: the times (s) and the fields, as `KSpaceOperator.snapshots` gives them.
        grid, sensors, ax, style: as for `image`.
        interval: the milliseconds between two pictures.
    """
    times, fields = (np.asarray(part) for part in snapshots)
    if fields.shape != (len(times), *grid.shape):
        raise ValueError(
            f"The fields have shape {fields.shape}, but must be one image on the grid for each of "
            f"the {len(times)} times: pass what snapshots gives, and its grid."
        )
    # The first fields are far stronger than the wave that they send out.
    limit = np.median(np.abs(fields).reshape(len(fields), -1).max(axis=1)) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if grid.ndim > 1 else {}
    shown = image(fields[0], grid, sensors, ax=ax, **(colours | style))
    if grid.ndim == 1:
        shown.set_ylim(fields.min(), fields.max())

    def draw(index: int) -> list[Any]:
        flat = _flat(fields[index], grid, style.get("project", 2))
        if grid.ndim == 1:
            shown.lines[0].set_ydata(flat)
        else:
            shown.images[0].set_data(flat if style.get("top", "+y")[1] == "x" else flat.T)
        return [shown.set_title(f"{times[index] * 1e6:.2f} µs")]

    figure: Any = shown.figure
    return FuncAnimation(figure, draw, len(times), interval=interval)


def traces(
    values: ArrayLike,
    time: TimeAxis,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    **style: Any,
) -> Axes:
    """Traces against time in microseconds: curves for up to eight sensors, else a sinogram.

    Args:
        values, time: (sensor, sample), and the times of those samples.
        ax: the axes to draw in.
        title: above the plot.
        style: for `plot` or `imshow`.
    """
    rows = np.atleast_2d(np.asarray(values))
    if rows.ndim != 2 or rows.shape[1] != time.num_samples:
        raise ValueError(
            f"The traces have shape {rows.shape}, but must be (sensor, {time.num_samples})."
        )
    ax = _axes(ax, (7, 3.5))
    micro = np.asarray(time.times) * 1e6
    if len(rows) <= 8:
        ax.plot(micro, rows.T, **{"linewidth": 1, **style})
        ax.set_ylabel("pressure")
    else:
        limit = np.nanpercentile(np.abs(rows), 99.9)
        half = time.dt * 1e6 / 2
        extent = (micro[0] - half, micro[-1] + half, -0.5, len(rows) - 0.5)
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "aspect": "auto", **style}
        ax.figure.colorbar(ax.imshow(rows, origin="lower", extent=extent, **style), ax=ax)
        ax.set_ylabel("sensor")
    ax.set_xlabel("time (µs)")
    if title:
        ax.set_title(title)
    return ax


def profile(
    values: ArrayLike,
    grid: Grid,
    start: Sequence[float],
    end: Sequence[float],
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The image along a line, to compare edges and amplitudes.

    The horizontal axis is the coordinate for a line parallel to an axis, else the distance.

    Args:
        values, grid: the image, and the grid that it is on.
        start, end: the line's ends, in metres.
        ax: the axes to draw in.
        style: for `plot`.
    """
    ax = _axes(ax, (7, 3))
    step = np.subtract(end, start)
    length = float(np.linalg.norm(step))
    points = np.linspace(start, end, 2 * round(length / min(grid.spacing)) + 2)
    moving = np.flatnonzero(step)
    if len(moving) == 1:
        across, name = points[:, moving[0]], "xyz"[moving[0]]
    else:
        across, name = np.linspace(0, length, len(points)), "distance"
    ax.plot(across * 1e3, sample(_on_grid(values, grid), grid, points), **style)
    ax.set(xlabel=f"{name} (mm)", ylabel="pressure")
    if "label" in style:
        ax.legend()
    return ax


def convergence(
    solution: Solution, quantity: str = "residual", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A solution's history against the step, to see whether more steps would help.

    Args:
        solution: from a solver that keeps a history.
        quantity: "residual" or "functional".
        ax: the axes to draw in.
        style: for `plot`.
    """
    _checks.choice(quantity, "quantity", ("residual", "functional"))
    values = getattr(solution.history, quantity, None)
    if values is None:
        raise ValueError(
            f"This solution has no history of its {quantity}: "
            "solve with CG(), GMRES(history=True), FISTA() or GradientDescent()."
        )
    ax = _axes(ax, (5.5, 3.5))
    ax.semilogy(np.asarray(values)[: int(solution.steps) + 1], **style)
    ax.set(xlabel="step", ylabel=quantity)
    if "label" in style:
        ax.legend()
    return ax
