"""Narrow down the length of step at which the first of several functions is zero, try by try.

A parabola through the last try, its rate and the other end gives the next. Where that fails,
regula falsi does, in its Illinois form.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.trees import select

_BEFORE_BISECTING, _MOST_TRIES, _MOST_PIECES = 8, 160, 4096


class End(NamedTuple):
    length: Array
    values: Array  # negative for the functions that have crossed


def march(judge: Callable, start: Array, finest: Callable, wanted: Array) -> tuple[Array, Array]:
    """Go over the shares of a step from `start` to 1, halving each piece that is not clear.

    `judge(a, b)` says if the piece is clear, and if it is what is sought should it be no wider
    than `finest(a)`. Returns the ends of the first such piece, or 1 twice.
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
    before: End
    after: End
    last_crossed: Array
    damping: Array  # of the end that the last tries have left in place
    tries: Array  # 0 if there is no search

    @classmethod
    def blank(cls, like: Array) -> "Bracket":
        end = End(jnp.zeros((), like.dtype), jnp.zeros_like(like))
        return cls(end, end, jnp.array(False), end.length, jnp.zeros((), jnp.int32))

    def narrowed(self, start: End, tried: End) -> "Bracket":
        """`start` is the end of length zero, for a search that begins with this try."""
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
        """`rates` are those of the last try; NaN where they are not known."""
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
