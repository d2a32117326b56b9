"""The error that a step may have in each entry.

Without an `atol`, it is `rtol` times the entry's own size. Two floors keep the steps from chasing
what they cannot resolve: the round-off that reaches an entry, and a negligible size. The second
applies only to entries that cannot amplify their error.
"""

from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._backend.trees import pseudo_random
from .._linalg.dense import larger, weighted_sum
from .._methods.analysis import understatement
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.explicit import Field, Stages

_LARGE, _NUDGE = 1e-3, 1e-4  # fractions of the largest entry that moves
_SPREAD = 4  # makes up for a link that is one of several, as in a stencil
_MOST_FIRST_LINKS = 2048


class Feeding(NamedTuple):
    """A search for the size that the largest entries could give each of the others.

    Their round-off reaches the entries that they feed, as in the tails of a field. The couplings
    change with the state, so the search is repeated along the solution, one link in each try.
    """

    sizes: Array  # from the last whole search, or from this one if they are larger
    found: Array  # by this search; zero elsewhere
    rates: Array  # how fast each entry responds when all are nudged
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
        nudge = _NUDGE * jnp.where(starts, top, self.found) * abs(pseudo_random(y, self.tries))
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


_NOISE_MARGIN, _NOISE_FADING = 4, 0.75
_MOST_NOISE, _MOST_FED = 1e-2, 1e-4  # of the tolerance of the largest entry, and of its feeders
_DECAYED = 1e-22  # of an entry's largest size
NEGLIGIBLE = 1e-8  # of an entry's expected size, or of its size when the state settled


class History(NamedTuple):
    """What the steps so far have shown of each entry."""

    largest: Array
    unsettled: Array  # its size at the last step at which the state had not settled
    noise: Array  # the recent noise in its slope
    loosest: Array  # its largest tolerance so far
    feeding: Feeding

    @classmethod
    def starting_at(cls, y0: Array, feeding: Feeding) -> "History":
        return cls(abs(y0), abs(y0), jnp.zeros_like(y0), jnp.zeros_like(y0), feeding)

    def after_rejecting(self, step: "History") -> "History":
        return self._replace(feeding=step.feeding)


class Tolerance(eqx.Module):
    rtol: Array
    atol: Array | None
    span: Array
    onset: Array  # below this size, an entry has not yet risen from nothing
    reach: Array  # the most that forcing could add to any entry
    reads_time: bool = eqx.field(static=True)
    can_settle: bool = eqx.field(static=True)  # neither the time nor an event disturbs it
    linear: Array  # the entries whose slopes have constant coefficients
    implicit: bool = eqx.field(static=True)

    def of_size(self, size: Array) -> Array:
        """Return the tolerance for entries of this size, with no floor but `atol`."""
        precision = jnp.finfo(size.dtype)
        relative = jnp.maximum(self.rtol, 4 * precision.eps) * size + 64 * precision.tiny
        return relative if self.atol is None else self.atol + relative

    def allowed(
        self, f: Field, stages: Stages, history: History, noise: Array, settled: Any = None
    ) -> tuple[Array, History, Any]:
        """Return the tolerance, the history if the step is accepted, and whether y has settled.

        `noise` is the noise in the slopes.
        """
        size, slope = larger(abs(stages.start), abs(stages.y)), stages.slopes[0]
        largest = larger(history.largest, size)
        feeding = history.feeding.further(f, stages.times[0], stages.states[0], slope, self.span)
        # Noise is remembered, since one probe may miss it, but it shrinks with its entry.
        past = _NOISE_FADING * history.noise * jnp.where(size > 0, abs(stages.y) / size, 1)
        noise = larger(jnp.where(noise < jnp.inf, noise, 0), past)  # the nudge may make `f` NaN
        round_off = self._round_off(stages, noise, feeding, jnp.max(largest))

        # A decay at a constant rate cannot turn into growth. Once settled, all rates are constant.
        decayed = _DECAYED * history.largest
        if settled is None:
            rests = self.span * abs(slope) <= jnp.sqrt(self.rtol) * size
            settled = jnp.all(rests | (size <= decayed + round_off)) & self.can_settle
        unsettled = jnp.where(settled, history.unsettled, abs(stages.y))
        negligible = jnp.where(self.linear, decayed, jnp.minimum(decayed, NEGLIGIBLE * unsettled))
        negligible += jnp.where(history.largest < self.onset, self.onset, 0)
        allowed = self.of_size(size + negligible) + round_off
        loosest = larger(history.loosest, allowed)
        return allowed, History(largest, unsettled, noise, loosest, feeding), settled

    def _round_off(self, stages: Stages, noise: Array, fed: Feeding, overall: Array) -> Array:
        """Return the floor set by round-off in `f`, in the feeding entries, and in the time."""
        eps, h = jnp.finfo(noise.dtype).eps, abs(stages.h)
        # An implicit step damps noise in a stiff entry. A nudge across a jump is no noise.
        lasting = jnp.fmin(h, 1 / fed.rates) if self.implicit else h
        floor = jnp.minimum(_NOISE_MARGIN * lasting * noise, _MOST_NOISE * self.rtol * overall)
        floor += 64 * fed.underflow(h)
        # Round-off adds up over the entries of a field, and over the links between them.
        floor += jnp.clip(_MOST_FED * self.rtol, 2 * eps, 2 * eps * len(noise) ** 2) * fed.sizes
        # If `f` does not read the time, its round-off only limits how closely a jump is met.
        tick = (jnp.finfo(stages.t.dtype).eps * abs(stages.t)).astype(h.dtype)
        tick = jnp.where(self.reads_time | (h <= 64 * tick), tick, 0)
        jump = 4 * tick * reduce(larger, [abs(k - stages.slopes[0]) for k in stages.slopes[1:]])
        # Cap this allowance, since a pole must still end the solve.
        return floor + jnp.minimum(jump, self.rtol * larger(overall, self.reach))


def nudged(stages: Stages, rtol: Array) -> Array:
    """Return the second stage's state, with moving entries perturbed by round-off and step error.

    The resulting change in a slope is its noise. It limits the accuracy of an entry in which larger
    terms cancel.
    """
    state, move = stages.states[1], abs(stages.y - stages.start)
    error = 4 * jnp.finfo(state.dtype).eps * abs(state) + rtol / 4 * move
    return state + jnp.where((move > 0) | (stages.slopes[1] != 0), error, 0) * pseudo_random(
        state, 0
    )


def mean_square(weighted: Array) -> Array:
    """Return the mean square. The bound keeps XLA from squaring 0 and a huge weight apart (NaN)."""
    return jnp.mean(jnp.minimum(abs(weighted), jnp.finfo(weighted.dtype).max) ** 2)


def squared_error(tableau: Tableau | AdditiveTableau, stages: Stages, allowed: Array) -> Array:
    """The embedded estimate, over the tolerance (Hairer, Nørsett and Wanner, II.4 and II.10)."""
    weights = 1 / allowed

    def against(lower_order: Any) -> Array:
        return weights * stages.h * weighted_sum(tableau.b - lower_order, stages.slopes)

    error = mean_square(against(tableau.b_embedded))
    if not tableau.is_explicit:
        return understatement(tableau) ** 2 * error
    if tableau._b_coarse is None:
        return error
    coarse = against(tableau._b_coarse)
    blend = error + 0.01 * mean_square(coarse)
    # An overflow must not pass for a small error.
    error = jnp.where((blend == 0) | (blend == jnp.inf), blend, error * (error / blend))
    # The blend assumes a smooth step. At a jump the coarse estimate is as large as the move, and
    # counts; on a smooth step this term is of higher order than the blend.
    move = weights * abs(stages.h) * (abs(stages.slopes[0]) + abs(stages.slopes[-1]))
    roughness = jnp.where(abs(coarse) < move, coarse / move, 1)
    return jnp.maximum(error, mean_square(coarse * roughness**2))


class Underflow(NamedTuple):
    lost: Array  # these entries have had too few digits left, and are still negligible
    growth: Array  # a lower bound on the logarithm of how much they would have grown since

    @classmethod
    def none(cls, y: Array) -> "Underflow":
        return cls(jnp.zeros_like(y, bool), jnp.zeros_like(y))

    def probe(
        self, f: Field, stages: Stages, beside: Array, history: History, rtol: Array
    ) -> tuple[Array, Array, "Underflow"]:
        """Return the noise in the slopes, whether a lost entry grows back, and the next record.

        The call of `f` that measures noise, at `beside`, also measures the rates of lost entries.
        """
        eps = jnp.finfo(beside.dtype).eps
        least = history.feeding.underflow(stages.h) / jnp.maximum(rtol, eps)
        back = eps * history.largest
        size = abs(stages.start)
        lost = (self.lost & (size <= back)) | ((size < least) & (least < eps * back))
        # An entry that returns although `f` would keep it at zero has grown from its own error.
        returns = jnp.any(lost & (abs(stages.y) > back))
        nudge = least / eps * pseudo_random(beside, history.feeding.tries)
        slope = f(stages.times[1], jnp.where(lost, jnp.where(returns, 0, beside + nudge), beside))
        change = slope - stages.slopes[1]
        # Couplings add to these rates with random signs, so only the slowest can be trusted.
        slowest = jnp.min(stages.h * (change / nudge), where=lost, initial=jnp.inf)
        growth = jnp.where(lost & ~returns, self.growth + slowest, 0)
        regrown = returns & ~jnp.any(lost & (slope != 0)) | jnp.any(growth > -2 * jnp.log(eps))
        return jnp.where(lost | returns, 0, abs(change)), regrown, Underflow(lost, growth)
