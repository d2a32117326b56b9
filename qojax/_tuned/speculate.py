"""Run a loop on the hope that nothing unusual happens, and repeat the passes where it does.

Even a branch that is never taken costs a fifth of a small step: all that it might need is stored.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_HOPEFUL_PASSES, _MOST_CAREFUL_PASSES = 64, 4096


def speculate(
    hopeful: Callable[[list], tuple[list, Array]],
    careful: Callable[[list], list],
    start: list,
    length: int,
) -> list:
    """`careful` applied `length` times. `hopeful` does the same, and says whether it really did."""

    def hope(_: Array, last: tuple[list, Array]) -> tuple[list, Array]:
        values, right = hopeful(last[0])
        return values, right & last[1]

    def stretch(progress: tuple[Array, Array, list]) -> tuple[Array, Array, list]:
        left, patience, values = progress
        tried = jnp.minimum(left, _HOPEFUL_PASSES)
        hoped, right = lax.fori_loop(0, tried, hope, (values, jnp.array(True)))
        repeated = jnp.where(right, 0, jnp.minimum(left, patience))
        values = [jnp.where(right, new, old) for new, old in zip(hoped, values, strict=True)]
        values = lax.fori_loop(0, repeated, lambda _, values: careful(values), values)
        # Hope less and less often, so that a run of hard steps wastes little.
        patience = jnp.clip(2 * repeated, _HOPEFUL_PASSES, _MOST_CAREFUL_PASSES)
        return left - jnp.where(right, tried, repeated), patience, values

    first = jnp.array(length, int), jnp.array(_HOPEFUL_PASSES, int), start
    return lax.while_loop(lambda progress: progress[0] > 0, stretch, first)[2]
