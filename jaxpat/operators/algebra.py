"""Operators made of others: transposes, products, sums and stacks."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _jax
from ..geometry import Grid, TimeAxis
from ..geometry.grid import as_image
from .base import AbstractOperator, as_traces, check_operator, settle
from .contract import Operator


@final
class Transposed(AbstractOperator):
    """Its `grid` only holds the shape of the traces that it takes."""

    grid: Grid
    inner: AbstractOperator

    def __init__(self, inner: AbstractOperator) -> None:
        self.grid, self.inner = Grid(inner.data_shape, inner.grid.spacing[0]), inner

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.inner.grid.shape

    @property
    def T(self) -> AbstractOperator:
        return self.inner

    def settled(self) -> "Transposed":
        return Transposed(self.inner.settled())

    def __call__(self, p0: ArrayLike) -> Array:
        return self.inner.adjoint(p0)

    def adjoint(self, traces: ArrayLike) -> Array:
        return self.inner(traces)


@final
class Chain(AbstractOperator):
    grid: Grid
    last: Operator
    first: Operator
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, last: Operator, first: Operator) -> None:
        between = check_operator(first)
        if between != last.grid.shape:
            raise ValueError(
                f"In A @ B, B gives shape {between}, but A takes {last.grid.shape}: "
                "check their order, and whether one needs .T."
            )
        self.grid, self.last, self.first, self.shape = first.grid, last, first, check_operator(last)

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.shape

    def settled(self) -> "Chain":
        return Chain(settle(self.last), settle(self.first))

    def __call__(self, p0: ArrayLike) -> Array:
        return self.last(self.first(as_image(p0, self.grid, "p0")))

    def adjoint(self, traces: ArrayLike) -> Array:
        return self.first.adjoint(self.last.adjoint(as_traces(traces, self.shape)))


def _shared_grid(operators: tuple[Operator, ...], axes: slice) -> Grid:
    """Their one grid, given that their traces agree along those axes."""
    shapes, grids = [check_operator(each) for each in operators], [each.grid for each in operators]
    if any(grid != grids[0] for grid in grids) or len({shape[axes] for shape in shapes}) > 1:
        raise ValueError(
            f"These operators do not fit together: their grids are {grids}, and their traces have "
            f"the shapes {shapes}. Give them one grid and one time axis."
        )
    return grids[0]


def _shared_time(operators: tuple[Operator, ...]) -> TimeAxis | None:
    times = [getattr(each, "time", None) for each in operators]
    steps = {None if time is None else time.dt for time in times}
    return times[0] if len(steps) == 1 else None


@final
class Sum(AbstractOperator):
    grid: Grid
    terms: tuple[Operator, ...]

    def __init__(self, *terms: Operator) -> None:
        self.grid, self.terms = _shared_grid(terms, slice(None)), terms

    @property
    def data_shape(self) -> tuple[int, ...]:
        return check_operator(self.terms[0])

    @property
    def time(self) -> TimeAxis | None:
        return _shared_time(self.terms)

    def settled(self) -> "Sum":
        return Sum(*map(settle, self.terms))

    def __call__(self, p0: ArrayLike) -> Array:
        x = as_image(p0, self.grid, "p0")
        return _jax.total(term(x).astype(x.dtype) for term in self.terms)

    def adjoint(self, traces: ArrayLike) -> Array:
        y = as_traces(traces, self.data_shape)
        return _jax.total(term.adjoint(y).astype(y.dtype) for term in self.terms)


@final
class _Stack(AbstractOperator):
    grid: Grid
    parts: tuple[Operator, ...]

    @property
    def data_shape(self) -> tuple[int, ...]:
        shapes = [check_operator(part) for part in self.parts]
        return sum(shape[0] for shape in shapes), *shapes[0][1:]

    @property
    def time(self) -> TimeAxis | None:
        return _shared_time(self.parts)

    def settled(self) -> "_Stack":
        return _Stack(self.grid, tuple(map(settle, self.parts)))

    def __call__(self, p0: ArrayLike) -> Array:
        x = as_image(p0, self.grid, "p0")
        return jnp.concatenate([part(x).astype(x.dtype) for part in self.parts])

    def adjoint(self, traces: ArrayLike) -> Array:
        y = as_traces(traces, self.data_shape)
        ends = np.cumsum([check_operator(part)[0] for part in self.parts[:-1]], dtype=int)
        pairs = zip(self.parts, jnp.split(y, ends), strict=True)
        return _jax.total(part.adjoint(rows).astype(y.dtype) for part, rows in pairs)


def stack(*operators: Operator) -> AbstractOperator:
    """One operator for several arrays or poses that hear the same image.

    Args:
        operators: on one grid, with one number of samples. Their traces are joined along the
            sensor axis, as by `concatenate`.
    """
    if len(operators) == 1 and isinstance(operators[0], list | tuple):
        operators = tuple(operators[0])
    if not operators:
        raise ValueError("stack needs at least one operator: write stack(K1, K2).")
    return _Stack(_shared_grid(operators, slice(1, None)), operators)
