"""Fitting a Matérn prior to the data."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _jax
from .._linalg import probe
from ..operators import Operator
from ..priors import Matern
from ..solvers.golub_kahan import Spectrum, project
from .alpha import candidates, evidence
from .model import Model, make_model


def fit_matern(
    operator: Operator,
    traces: Float[ArrayLike, "sensor sample"],
    nu: float = 0.5,
    *,
    steps: int = 100,
    probes: int = 3,
    prior_mean: ArrayLike | None = None,
    noise_mean: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
) -> Matern:
    """The Matérn prior whose `rho` and `std` make the traces most likely, for honest error bars.

    For each `rho` that a line search tries, Golub–Kahan quadrature gives the marginal likelihood
    for every `std` at once.

    Args:
        operator, traces: the model and the data.
        nu: the smoothness, which is not fitted.
        steps: of each quadrature. Cleaner data needs more.
        probes: the fixed random vectors that estimate the log-determinant.
        prior_mean, noise_mean, noise_std, noise_correlation: as for `reconstruct`. An unknown
            `noise_std` is fitted too.
    """
    from scipy.optimize import minimize_scalar

    model = make_model(
        operator,
        traces,
        prior_mean=prior_mean,
        noise_mean=noise_mean,
        noise_std=noise_std,
        noise_correlation=noise_correlation,
    )
    if _checks.is_traced(model):
        raise TypeError("fit_matern searches in Python, so call it outside jit, grad and vmap.")
    if not jnp.any(model.traces):
        raise ValueError("The traces are all zero, so no prior can be fitted to them.")
    steps, probes = _checks.count(steps, "steps"), _checks.count(probes, "probes")
    grid, stds = operator.grid, {}

    def score(log_rho: float) -> float:
        value, stds[log_rho] = _profile(model, Matern(nu, math.exp(log_rho)), steps, probes)
        return float(value)

    width = max(n * dx for n, dx in zip(grid.shape, grid.spacing, strict=True))
    low, high = math.log(min(grid.spacing) / 2), math.log(2 * width)
    search: Any = minimize_scalar(score, bounds=(low, high), options={"xatol": 0.03})
    if min(search.x - low, high - search.x) < 0.1:
        warnings.warn(
            f"The fitted rho, {math.exp(search.x):.3g} m, is at the limit of what this grid can "
            "show, so it is only a bound: try another nu.",
            stacklevel=2,
        )
    return Matern(nu, math.exp(search.x), stds[search.x])


@_jax.jit
def _profile(model: Model, prior: Matern, steps: int, probes: int) -> tuple[Array, Array]:
    """The least −2 log likelihood over the prior's `std`, and that `std`."""
    problem = model.problem(prior, 1.0)
    y = problem.data
    starts = jnp.stack([y] + [probe(y.shape, y.dtype, index) for index in range(probes)])
    runs = jax.lax.map(lambda start: project(problem, start, steps, keep_basis=False), starts)
    data = jax.tree.map(lambda x: x[0], runs)
    nodes, weights = jax.vmap(lambda run: run.spectrum)(runs)
    random = Spectrum(nodes[1:].ravel(), weights[1:].ravel() / probes)
    variance = None if model.noise_std is None else (model.noise_std / data.size) ** 2

    def best_of(alphas: Array) -> tuple[Array, Array, Array]:
        scores, levels = evidence(data.spectrum, random, alphas, y.size, variance)
        best = jnp.argmin(scores)
        return alphas[best], scores[best], levels[best]

    rough = best_of(candidates(data))[0]
    alpha, score, level = best_of(rough * jnp.linspace(0.9, 1.1, 41, dtype=y.dtype))
    return score, data.size * jnp.sqrt(level / alpha)
