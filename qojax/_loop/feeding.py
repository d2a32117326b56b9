"""The size that the largest entries could give each of the others.

Their round-off reaches those that they feed, as in the tails of a field. The couplings change with
the state, so the search is repeated along the solution, one link in each try.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.noise import scattered
from .._linalg.products import larger
from .._stages.explicit import Field

_LARGE, _NUDGE = 1e-3, 1e-4  # shares of the largest entry that moves
_SPREAD = 4  # makes up for a link that is one of several, as in a stencil
_MOST_FIRST_LINKS = 2048


class Feeding(NamedTuple):
    sizes: Array  # from the last whole search, or from this one if they are larger
    found: Array  # by this search; zero elsewhere
    rates: Array  # at which each entry follows a change of them all
    tries: Array

    @classmethod
    def unknown(cls, y: Array) -> "Feeding":
        zeros = jnp.zeros_like(y)
        return cls(zeros, zeros, zeros, jnp.zeros((), jnp.int32))

    def underflow(self, h: Array) -> Array:
        """The error of a step in which states and slopes too small for floats become zero."""
        precision = jnp.finfo(h.dtype)
        return precision.tiny * (1 + abs(h) + jnp.fmin(abs(h) * self.rates, 1 / precision.eps))

    def further(self, f: Field, t: Array, y: Array, slope: Array, span: Array) -> "Feeding":
        """Nudge the entries found so far, and see which slopes respond."""
        own, starts = jnp.where(slope != 0, abs(y), 0), ~jnp.any(self.found)
        top = jnp.max(own)
        nudge = _NUDGE * jnp.where(starts, top, self.found) * abs(scattered(y, self.tries))
        response = abs(f(t, y + nudge) - slope) / _NUDGE
        rates = jnp.where(starts, larger(1 / span, response / (_SPREAD * top)), self.rates)
        offered = jnp.where(starts, own, jnp.minimum(response / rates, top))
        joins = (self.found == 0) & (offered > _LARGE * top)
        found, goes_on = jnp.where(joins, offered, self.found), jnp.any(joins)
        sizes = jnp.where(goes_on, larger(self.sizes, found), found)
        return Feeding(sizes, found * goes_on, rates, self.tries + 1)


def first_feeding(f: Field, t: Array, y: Array, span: Array) -> Feeding:
    def unfinished(search: Feeding) -> Array:
        return (search.tries == 0) | (jnp.any(search.found) & (search.tries < _MOST_FIRST_LINKS))

    slope = f(t, y)
    return lax.while_loop(unfinished, lambda x: x.further(f, t, y, slope, span), Feeding.unknown(y))
