"""Ways to steer XLA that change no more than round-off."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .primitives import ALONE
from .trees import select

Value = TypeVar("Value")


def stored(value: Value) -> Value:
    """Keep XLA from computing `value` anew inside each operation that reads it."""
    return lax.optimization_barrier(value)


def runs_alone() -> Array:
    """A constant: whether the tuned route has one member, for which a branch costs little."""
    no = lambda: jnp.array(False)  # noqa: E731
    no.__name__ = ALONE
    return jax.jit(no)()


def repeat_while(
    wanted: Callable[[Value], Array],
    step: Callable[[Value], Value],
    start: Value,
    few: int,
    most: int,
) -> Value:
    """Apply `step` while it is `wanted`, up to `most` times.

    A CPU leaves the loop early. An accelerator would wait for the host to test that, so there only
    `few` steps are written out, and those that are not wanted change nothing.
    """
    step = jax.jit(step)  # so that it is traced once

    def one_more(state: tuple) -> tuple:
        count, going, value = state
        value = _for_those(going, step(value), value)
        return count + 1, wanted(value), value

    def looped(value: Value) -> Value:
        test = lambda state: (state[0] < most) & unvmap_any(state[1])  # noqa: E731
        return lax.while_loop(test, one_more, (0, wanted(value), value))[2]

    def written_out(value: Value) -> Value:
        for _ in range(few):
            value = select(wanted(value), step(value), value)
        return value

    return lax.platform_dependent(start, cpu=looped, default=written_out)


def _for_those(some: Array, chosen: Value, otherwise: Value) -> Value:
    """`select`, if `some` holds for a member at least. Outside a batch it then costs nothing."""
    return select(some == unvmap_any(some), chosen, otherwise)


def first_not_below(rising: Array, value: Array, start: Array) -> Array:
    """The first place from `start` on at which `rising`, which ends in ∞, is not below `value`.

    A CPU walks there, which is seldom far. An accelerator bisects, with no loop to test.
    """

    def below(place: Array) -> Array:
        return (
            lax.dynamic_index_in_dim(rising, place, 0, False, allow_negative_indices=False) < value
        )

    def walk() -> Array:
        def step(pair: tuple) -> tuple:
            place = pair[0] + pair[1]
            return place, below(place)

        return lax.while_loop(lambda pair: unvmap_any(pair[1]), step, (start, below(start)))[0]

    def bisect() -> Array:
        place, left = jnp.zeros_like(start), len(rising)
        while left:
            half, left = -(-left // 2), left // 2
            place += jnp.where(below(place + half - 1), half, 0)
        return jnp.maximum(place, start)

    return lax.platform_dependent(cpu=walk, default=bisect)
