"""The event functions, and how near each is to its root."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.traced import Traced
from .._linalg.products import dot
from .._stages.explicit import Stages
from .bracket import march

_ROUNDINGS = 8


class Trigger(eqx.Module):
    function: Traced
    derivatives: Traced  # by t and by y; zeros if JAX knows none
    reset: Traced | None
    modes: Traced | None  # of its switches; None if it has neither jumps nor kinks
    direction: int = eqx.field(static=True)
    stops_at: int = eqx.field(static=True)  # this occurrence; 0 for none


class Reading(NamedTuple):
    """Each has an entry for each trigger."""

    value: Array
    rate: Array  # as the solve goes, so backward in time if it does
    band: Array  # a value within this is zero to round-off

    def seen_from(self, side: Array) -> "Reading":
        """Positive before the root."""
        return Reading(side * self.value, side * self.rate, self.band)


def values(triggers: Sequence[Trigger], t: Array, y: Array) -> Array:
    return jnp.stack([trigger.function(t, y) for trigger in triggers])


def read(triggers: Sequence[Trigger], t: Array, y: Array, slope: Array, h: Array) -> Reading:
    """At a point that a step of about `h` leads to or from."""
    eps = jnp.finfo(y.dtype).eps

    def rate_and_band(trigger: Trigger) -> Array:
        by_t, by_y = trigger.derivatives(t, y)
        rate = jnp.where(h < 0, -1, 1) * (by_t.astype(y.dtype) + dot(by_y, slope))
        rate *= abs(rate) > _ROUNDINGS * eps * dot(abs(by_y), abs(slope))
        of_state = eps * dot(abs(by_y), abs(y) + abs(h * slope))
        of_time = (jnp.finfo(t.dtype).eps * abs(t * by_t)).astype(y.dtype)
        both = jnp.stack([rate, _ROUNDINGS * (of_state + of_time)])
        return jnp.where(jnp.isfinite(both), both, 0)

    rates, bands = jnp.stack([rate_and_band(trigger) for trigger in triggers], axis=1)
    return Reading(values(triggers, t, y), rates, bands)


def first_dip(start: Reading, end: Reading, length: Array, margin: Array) -> Array:
    """The earliest share of a step at which a function may have dipped through zero; or else 1.

    It is a minimum of the cubic through both ends, if below `margin` times the lower end.
    """
    rise, a = end.value - start.value, length * start.rate
    b, c = 3 * rise - 2 * a - length * end.rate, a + length * end.rate - 2 * rise
    unit = 1 / (abs(a) + abs(b) + abs(c))  # so that squares stay in range
    share = -a * unit / (b * unit + jnp.sqrt((b * unit) ** 2 - 3 * (a * unit) * (c * unit)))
    least = start.value + share * (a + share * (b + share * c))
    level = margin * jnp.maximum(jnp.minimum(start.value, end.value), 0) - end.band
    return jnp.min(jnp.where((share > 0) & (share < 1) & (least < level), share, 1))


def between_crossings(
    triggers: Sequence[Trigger], stages: Stages, end: tuple[Array, Array, Array], wanted: Array
) -> Array:
    """For functions with jumps or kinks: a share of the step between their first two changes of
    sign, or else 1. They are read along the cubic to the `end`, a time, a state and a slope.

    A piece is clear if no switch changes its mode, and no function could reach zero and return
    at twice its larger rate.
    """
    t, y, h = stages.t, stages.start, (end[0] - stages.t).astype(stages.h.dtype)
    first, rise, last = h * stages.slopes[0], end[1] - y, h * end[2]
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    finest = jnp.asarray(jnp.finfo(y.dtype).eps ** 0.5 / 16, y.dtype)

    def at(s: Array) -> tuple[Reading, Array]:
        point = t + s * (end[0] - t), y + s * (first + s * (square + s * cube))
        modes = jnp.hstack([x.modes(*point) for x in triggers if x.modes])
        return read(triggers, *point, (first + s * (2 * square + 3 * s * cube)) / h, h), modes

    def judge(a: Array, b: Array) -> tuple[Array, Array]:
        (value, rate, band), modes = jax.vmap(at)(jnp.stack([a, b]))
        changes = jnp.any((value[0] < 0) != (value[1] < 0))
        reaches = 2 * abs(rate).max(0) * abs(h) * (b - a) > (abs(value) + band).sum(0)
        return ~(changes | jnp.any(reaches) | jnp.any(modes[0] != modes[1])), changes

    def next_change(start: Array, _: None) -> tuple[Array, Array]:
        a, b = march(judge, start + finest, lambda _: finest, wanted)
        return b, a

    before = lax.scan(next_change, 0 * finest, length=2)[1]
    return jnp.where(before[1] < 1, (before.sum() + finest) / 2, 1)
