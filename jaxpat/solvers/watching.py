"""Calling Python after each step of a compiled solve."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int


class Step(NamedTuple):
    """What a `callback` is given: the steps finished, the image so far, and its residual."""

    step: int
    image: np.ndarray
    residual: float


# Listeners go by number, so that a new one needs no new program.
_LISTENERS: dict[int, Callable[[Step], None]] = {}
_NUMBERS = itertools.count()


def _pass_on(number: np.ndarray, step: np.ndarray, image: np.ndarray, residual: np.ndarray) -> None:
    listener = _LISTENERS.get(int(number))
    if listener is not None:
        listener(Step(int(step), np.array(image), float(residual)))


@final
class Watcher(eqx.Module):
    """`offset` is added to the solver's image, which lacks the prior's mean."""

    number: Int[Array, ""]
    offset: Array | None

    @classmethod
    def of(cls, listener: Callable[[Step], None], offset: Array | None) -> "Watcher":
        number = next(_NUMBERS)
        _LISTENERS[number] = listener
        return cls(np.int32(number), offset)  # pyright: ignore[reportArgumentType]

    def tell(self, step: Array | int, image: Array, residual: Array) -> None:
        image = image if self.offset is None else image + self.offset
        jax.debug.callback(_pass_on, self.number, step, *jax.lax.stop_gradient((image, residual)))

    def close(self) -> None:
        jax.effects_barrier()
        del _LISTENERS[int(self.number)]
