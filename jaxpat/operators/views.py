"""Operators as other libraries take them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _jax
from .base import AbstractOperator


def as_scipy(operator: AbstractOperator) -> Any:
    from scipy.sparse.linalg import LinearOperator

    operator, dtype = operator.settled(), _jax.default_float()
    images, traces = operator.grid.shape, operator.data_shape

    def matvec(x: np.ndarray) -> np.ndarray:
        return np.array(operator(jnp.asarray(x.reshape(images), dtype))).ravel()

    def rmatvec(y: np.ndarray) -> np.ndarray:
        return np.array(operator.adjoint(jnp.asarray(y.reshape(traces), dtype))).ravel()

    products: Any = {"matvec": matvec, "rmatvec": rmatvec}
    return LinearOperator(shape=(math.prod(traces), math.prod(images)), dtype=dtype, **products)


def as_lineax(operator: AbstractOperator) -> Any:
    try:
        import lineax
    except ImportError:
        raise ImportError("as_lineax needs lineax: run pip install lineax.") from None

    operator, dtype = operator.settled(), _jax.default_float()
    image = jax.ShapeDtypeStruct(operator.grid.shape, dtype)

    return lineax.FunctionLinearOperator(lambda x: operator(x), image)
