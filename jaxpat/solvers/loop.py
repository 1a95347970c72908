"""An iteration that can stop early and still be differentiated in both modes."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _jax

State = TypeVar("State")


def iterate(
    step: Callable[[State], State],
    state: State,
    steps: int,
    done: Callable[[State], Any],
    record: Callable[[State], Any] = lambda _: None,
) -> tuple[State, Array, Any]:
    """Up to `steps` steps: the last state, the steps taken, and `steps + 1` stacked records."""

    def active(carry: tuple[State, Array]) -> Array:
        return (carry[1] < steps) & ~jnp.asarray(done(carry[0]))

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        # Under vmap, members that have finished keep their state while the others go on.
        going, moved = active(carry), (step(carry[0]), carry[1] + 1)
        return jax.tree.map(lambda new, old: jax.lax.select(going, new, old), moved, carry)

    @_jax.checkpoint
    def body(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        carry = jax.lax.cond(eqxi.unvmap_any(active(carry)), advance, lambda same: same, carry)
        return carry, record(carry[0])

    outer, inner = _jax.blocks(steps)

    def run(carry: tuple[State, Array]) -> tuple[tuple[State, Array], Any]:
        return jax.lax.scan(body, carry, None, length=inner)

    def skip(carry: tuple[State, Array]) -> tuple[tuple[State, Array], Any]:
        same = jax.tree.map(lambda x: jnp.broadcast_to(x, (inner, *x.shape)), record(carry[0]))
        return carry, same

    @_jax.checkpoint
    def block(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        return jax.lax.cond(eqxi.unvmap_any(active(carry)), run, skip, carry)

    def join(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first[None], rest.reshape(-1)[:steps]])

    (last, taken), records = jax.lax.scan(block, (state, jnp.int32(0)), None, length=outer)
    return last, taken, jax.tree.map(join, record(state), records)
