"""Weighing down what no image explains, such as reflections and bursts of interference."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _jax
from ..operators import Operator
from ..priors import FourierSobolev
from ..solvers import Problem
from ..solvers.golub_kahan import project
from .prepare import Frame, Preparation

# A residual counts as clutter from this many times the energy that is expected of it.
_OUTLIER = 4.0


def reweighted(prepared: Preparation, frame: Frame) -> tuple[Frame, float]:
    """The frame with Huber's weights from a quick fit, and the share of its energy they remove."""
    from scipy.ndimage import gaussian_filter1d

    y = np.asarray(frame.traces, float)
    window = np.asarray(frame.cleaning.window * frame.cleaning.valid)
    if not y.any():
        return frame, 0.0
    predicted = np.asarray(
        _quick_fit(prepared.operator(frame), frame.traces, prepared.prior), float
    )
    # About the period of the traces' mean frequency.
    period = 2 * np.pi * np.sqrt(np.sum(y**2) / max(np.sum(np.diff(y) ** 2), 1e-300))
    width = float(np.clip(period / 2, 2, y.shape[1] / 20 + 2))
    left, signal = (gaussian_filter1d(x**2, width) for x in (y - predicted, predicted))
    # No model is exact, so a residual as large as the prediction beside it is no outlier.
    expected = _OUTLIER * (np.median(left[window > 0.5 * window.max()]) + signal)
    weights = np.sqrt(np.minimum(expected / np.maximum(left, 1e-300), 1))
    removed = 1 - np.sum((weights * y) ** 2) / np.sum(y**2)
    weights = jnp.asarray(weights, frame.traces.dtype)
    cleaning = eqx.tree_at(lambda c: c.window, frame.cleaning, frame.cleaning.window * weights)
    return frame._replace(traces=frame.traces * weights, cleaning=cleaning), float(removed)


@_jax.jit
def _quick_fit(operator: Operator, y: Array, prior: FourierSobolev) -> Array:
    """The traces of a smooth image, by too few steps to bend to the clutter."""
    problem = Problem(operator, y, prior, jnp.ones((), y.dtype))
    projection = project(problem, y, 8)
    return problem.forward(projection.image(0.03 * projection.singular[0] ** 2))
