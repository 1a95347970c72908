"""Choosing α from the data."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _jax
from .._linalg import probe
from ..geometry import Grid
from ..operators import Operator
from ..solvers import Problem, fista
from ..solvers.golub_kahan import Projection, Spectrum, project
from ..solvers.loop import iterate

Rule = Literal["holdout", "discrepancy", "gcv", "likelihood"]
RULES = get_args(Rule)
FEWEST_FOR_HOLDOUT = 4
# The search along a path for a penalty: its steps for each α, the ratio of two α, and its length.
_PATH_STEPS, _PATH_RATIO, _PATH_LENGTH = 30, 2.0, 16


class Choice(NamedTuple):
    alpha: Array
    evaluations: Array | int
    projection: Projection | None = None  # from all the data, where the rule made one


def held_out(sensors: int) -> np.ndarray:
    """About a seventh of the sensors, from the two ends of the list.

    Predicting the ends of an array takes the weakly heard parts of the image, as the image's own
    error does. A sensor between two others is too easy to predict, and asks for too large an α.
    """
    count = max(1, round(sensors / 7))
    return np.arange(-(count // 2), count - count // 2) % sensors


def candidates(projection: Projection) -> Array:
    """The α to try. Far below the least singular value, all give the same unconverged image."""
    squares = projection.singular**2
    top = jnp.where(squares[0] > 0, squares[0], 1)
    lowest = jnp.log10(jnp.clip(0.2 * squares[-1] / top, 1e-10, 1e-5))
    return top * 10 ** jnp.linspace(2, lowest, 401, dtype=top.dtype)


def _mean(spectrum: Spectrum, fn: Callable[[Array], Array], alphas: Array) -> Array:
    """uᵀ fn(K C Kᵀ / α) u for each α."""
    return fn(spectrum.nodes[None] / alphas[:, None]) @ spectrum.weights


def for_covariance(problem: Problem, rule: str, steps: int, noise_std: Array | None) -> Choice:
    y = jax.lax.stop_gradient(problem.data)
    if rule == "holdout":
        held = held_out(len(y))
        trained = project(problem, y, steps, held=held, keep_basis=False)
        assert trained.predicted is not None
        alphas = candidates(trained)
        target = _jax.divide(y[held], trained.size).ravel()
        guesses = trained.predicted.reshape(steps, -1)

        def error(alpha: Array) -> Array:
            return jnp.sum((trained.coefficients(alpha) @ guesses - target) ** 2)

        return Choice(alphas[jnp.argmin(jax.lax.map(error, alphas))], 2 * steps)

    projection = project(problem, y, steps)
    alphas = candidates(projection)
    misfit = _mean(projection.spectrum, lambda t: 1 / (1 + t) ** 2, alphas)
    if rule == "discrepancy":
        assert noise_std is not None
        goal = y.size * _jax.divide(noise_std, projection.size) ** 2
        # A model that is not exact cannot reach the noise level, so aim just above what it can.
        goal = jnp.maximum(goal, 1.02 * misfit[-1])
        alpha = alphas[jnp.argmax(misfit <= goal)]
        return Choice(jax.lax.stop_gradient(alpha), 2 * steps, projection)

    # The data's own Krylov space says little about traces of K C Kᵀ; a random one does.
    random = project(problem, probe(y.shape, y.dtype), steps, keep_basis=False).spectrum
    if rule == "gcv":
        score = misfit / _mean(random, lambda t: 1 / (1 + t), alphas) ** 2
    else:
        variance = None if noise_std is None else _jax.divide(noise_std, projection.size) ** 2
        score = evidence(projection.spectrum, random, alphas, y.size, variance)[0]
    return Choice(alphas[jnp.argmin(score)], 4 * steps, projection)


def evidence(
    data: Spectrum, random: Spectrum, alphas: Array, count: int, variance: Array | None
) -> tuple[Array, Array]:
    """−2 log p(y) a sample for y ~ N(0, σ² (K C Kᵀ/α + I)) with ‖y‖ = 1, and σ², for each α.

    An unknown σ² takes its most likely value.
    """
    fit = _mean(data, lambda t: 1 / (1 + t), alphas) / count
    level = fit if variance is None else jnp.broadcast_to(variance, fit.shape)
    return _jax.divide(fit, level) + jnp.log(level) + _mean(random, jnp.log1p, alphas), level


class _LeftOut(eqx.Module):
    operator: Operator
    mask: Array

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    def __call__(self, x: Array) -> Array:
        return self.mask * self.operator(x).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.mask * y)


class _Path(NamedTuple):
    state: fista.State
    alpha: Array
    scores: Array
    taken: Array


def for_prox(problem: Problem, rule: str, noise_std: Array | None) -> Choice:
    """Lower α by halves with warm starts, until the rule is met.

    On the way down, the steps that pile up flatter each smaller α. So holdout walks back up.
    """
    problem, noise_std = _jax.stop_gradient((problem, noise_std))
    y, trained = problem.data, problem
    mask = jnp.ones((len(y), *[1] * (y.ndim - 1)), y.dtype)
    if rule == "holdout":
        mask = mask.at[held_out(len(y))].set(0)
        operator = _LeftOut(problem.operator, mask)
        trained = Problem(operator, mask * y, problem.prior, problem.alpha, problem.floor)
    size, back = fista.step_size(trained), trained.adjoint(trained.data)
    scale, top = size * _jax.norm(back), jnp.max(jnp.abs(back))
    top = jnp.where(top > 0, top, 1)

    def advance(path: _Path, ratio: Array | float) -> _Path:
        alpha = path.alpha * ratio
        here = eqx.tree_at(lambda p: p.alpha, trained, alpha)
        state = jax.lax.fori_loop(
            0, _PATH_STEPS, lambda _, state: fista.step(here, state, size, scale), path.state
        )
        misfit = problem.forward(state.x) - y
        score = _jax.norm(misfit * (1 - mask) if rule == "holdout" else misfit)
        return _Path(state, alpha, path.scores.at[path.taken].set(score), path.taken + 1)

    def done(path: _Path) -> Array:
        if rule == "holdout":
            return path.taken > jnp.argmin(path.scores).astype(jnp.int32) + 2
        assert noise_std is not None
        last, before = path.scores[path.taken - 1], path.scores[path.taken - 2]
        return (last <= noise_std * y.size**0.5) | (path.taken > 4) & (last > 0.995 * before)

    scores = jnp.full(_PATH_LENGTH, jnp.inf, y.dtype)

    def walk(path: _Path, ratio: Array | float) -> tuple[_Path, Array]:
        fresh = _Path(path.state, path.alpha, scores, jnp.int32(0))
        path = iterate(lambda path: advance(path, ratio), fresh, _PATH_LENGTH, done)[0]
        return path, path.taken

    ratios = [1 / _PATH_RATIO, _PATH_RATIO] if rule == "holdout" else [1 / _PATH_RATIO]
    first = _Path(fista.begin(trained), top * _PATH_RATIO, scores, jnp.int32(0))
    path, taken = jax.lax.scan(walk, first, jnp.array(ratios, y.dtype))
    evaluations = fista.SETUP_COST + 1 + taken.sum(dtype=jnp.int32) * (2 * _PATH_STEPS + 1)
    if rule != "holdout":
        return Choice(path.alpha, evaluations)
    best = jnp.argmin(path.scores).astype(jnp.int32)
    low, mid, high = jax.lax.dynamic_slice(jnp.pad(path.scores, 1, "reflect"), (best,), (3,))
    shift = jnp.nan_to_num(_jax.divide(low - high, 2 * (low + high - 2 * mid)), posinf=0, neginf=0)
    back_down = (path.taken - 1 - best).astype(y.dtype) - shift
    return Choice(path.alpha / _PATH_RATIO**back_down, evaluations)
