"""Notice when an entry that has decayed out of the range of floats should have grown back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.noise import scattered
from .._stages.explicit import Field, Stages
from .tolerance import History


class Underflow(NamedTuple):
    lost: Array  # these entries have had too few digits left, and are still negligible
    growth: Array  # at least the logarithm of how much they would have grown since

    @classmethod
    def none(cls, y: Array) -> "Underflow":
        return cls(jnp.zeros_like(y, bool), jnp.zeros_like(y))

    def probe(
        self, f: Field, stages: Stages, beside: Array, history: History, rtol: Array
    ) -> tuple[Array, Array, "Underflow"]:
        """The noise in the slopes, whether a lost entry grows back, and the next record.

        The call of `f` that measures noise, at `beside`, also measures the rates of lost entries.
        """
        eps = jnp.finfo(beside.dtype).eps
        least, back = (
            history.feeding.underflow(stages.h) / jnp.maximum(rtol, eps),
            eps * history.largest,
        )
        size = abs(stages.start)
        lost = (self.lost & (size <= back)) | ((size < least) & (least < eps * back))
        # What comes back although `f` would keep it at zero has grown from its own error.
        returns = jnp.any(lost & (abs(stages.y) > back))
        nudge = least / eps * scattered(beside, history.feeding.tries)
        slope = f(stages.times[1], jnp.where(lost, jnp.where(returns, 0, beside + nudge), beside))
        change = slope - stages.slopes[1]
        # Couplings add to these rates with random signs, so only the slowest can be trusted.
        slowest = jnp.min(stages.h * (change / nudge), where=lost, initial=jnp.inf)
        growth = jnp.where(lost & ~returns, self.growth + slowest, 0)
        regrown = returns & ~jnp.any(lost & (slope != 0)) | jnp.any(growth > -2 * jnp.log(eps))
        return jnp.where(lost | returns, 0, abs(change)), regrown, Underflow(lost, growth)
