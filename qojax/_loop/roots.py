"""Read the event functions, and narrow down where the first of them is zero."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.traced import Traced
from .._backend.trees import select
from .._linalg.dense import dot
from .._stages.explicit import Stages

_BEFORE_BISECTING, _MOST_TRIES, _MOST_PIECES = 8, 160, 4096


class End(NamedTuple):
    length: Array
    values: Array  # negative for the functions that have crossed


def march(judge: Callable, start: Array, finest: Callable, wanted: Array) -> tuple[Array, Array]:
    """Scan the fractions of a step from `start` to 1, halving each piece that is not clear.

    `judge(a, b)` returns whether the piece is clear, and whether it holds what is sought. Return
    the ends of the first sought piece that is no wider than `finest(a)`, or (1, 1).
    """

    def one_piece(found: tuple) -> tuple:
        a, b, _, pieces = found
        (clear, sought), fine = judge(a, b), b - a <= finest(a)
        stops = (~clear & fine & sought) | (pieces >= _MOST_PIECES)
        a, b = select(clear | fine, (b, jnp.minimum(b + 2 * (b - a), 1)), (a, (a + b) / 2))
        return *select(stops, found[:2], (a, b)), ~stops & (a < 1), pieces + 1

    first = jnp.where(wanted, start, 1), jnp.ones_like(start), wanted & (start < 1), 0
    return lax.while_loop(lambda found: found[2], one_piece, first)[:2]


class Bracket(NamedTuple):
    """Brackets the step length at which the first of several functions is zero.

    The next try comes from the parabola through the last try, its rate and the other end. Where
    that fails, it comes from regula falsi in its Illinois form.
    """

    before: End
    after: End
    last_crossed: Array
    damping: Array  # the Illinois weight of the end that the last tries left in place
    tries: Array  # 0 if there is no search

    @classmethod
    def blank(cls, like: Array) -> "Bracket":
        end = End(jnp.zeros((), like.dtype), jnp.zeros_like(like))
        return cls(end, end, jnp.array(False), end.length, jnp.zeros((), jnp.int32))

    def narrowed(self, start: End, tried: End) -> "Bracket":
        """Return the bracket after a try. A new search takes `start` as its end at length 0."""
        crossed, first = jnp.any(tried.values < 0), self.tries == 0
        kept = select(first, start, select(crossed, self.before, self.after))
        damping = jnp.where(~first & (crossed == self.last_crossed), self.damping / 2, 1)
        before, after = select(crossed, (kept, tried), (tried, kept))
        return Bracket(before, after, crossed, damping, self.tries + 1)

    @property
    def _margin(self) -> Array:
        width = self.after.length - self.before.length
        return 2 * jnp.finfo(width.dtype).eps * self.after.length / width

    @property
    def exhausted(self) -> Array:
        return ~(self._margin < 0.5) | (self.tries >= _MOST_TRIES)

    def trial(self, rates: Array) -> Array:
        """Return the length to try next. `rates` are those of the last try, or NaN if unknown."""
        near, far, crossed = self.before.values, self.after.values, self.last_crossed
        width, unit = self.after.length - self.before.length, 1 / (near - far)
        value, rate = jnp.where(crossed, far, near) * unit, rates * width * unit
        bend = jnp.where(crossed, 1 + rate, -1 - rate)
        parabola = crossed + 2 * value / (jnp.sqrt(rate**2 - 4 * bend * value) - rate)
        weighted = near * jnp.where(crossed, self.damping, 1 / self.damping)
        share = jnp.where((parabola > 0) & (parabola < 1), parabola, weighted / (weighted - far))
        share = jnp.min(jnp.where(far < 0, share, 1))
        crawling = (self.tries >= _BEFORE_BISECTING) & (self.tries % 2 == 0)
        share = jnp.where(crawling | ~(share > 0), 0.5, share)
        return self.before.length + jnp.clip(share, self._margin, 1 - self._margin) * width


_ROUNDINGS = 8


class Trigger(eqx.Module):
    function: Traced
    derivatives: Traced  # by t and by y; zeros if JAX knows none
    reset: Traced | None
    modes: Traced | None  # of its switches; None if it has neither jumps nor kinks
    direction: int = eqx.field(static=True)
    stops_at: int = eqx.field(static=True)  # the occurrence that stops the solve; 0 for none


class Reading(NamedTuple):
    """The event functions at one point. Each field has an entry for each trigger."""

    value: Array
    rate: Array  # in the direction of the solve, which may be backward in time
    band: Array  # a value within this is zero to round-off

    def seen_from(self, side: Array) -> "Reading":
        """Flip the signs, so that each value is positive before its root."""
        return Reading(side * self.value, side * self.rate, self.band)


def values(triggers: Sequence[Trigger], t: Array, y: Array) -> Array:
    return jnp.stack([trigger.function(t, y) for trigger in triggers])


def read(triggers: Sequence[Trigger], t: Array, y: Array, slope: Array, h: Array) -> Reading:
    """Evaluate the event functions at one end of a step of about `h`."""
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
    """Return the earliest fraction of a step at which a function may dip through zero, or 1.

    A dip is a minimum of the cubic Hermite interpolant that is below `margin` times the lower end.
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
    """Return a fraction of the step between the first two changes of sign, or else 1.

    This serves functions with jumps or kinks. They are read along the cubic Hermite interpolant to
    `end`, which is (t, y, slope). A piece is clear if no switch changes its mode, and no function
    could reach zero and return at twice its larger rate.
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
