"""What the time loop carries from step to step, and what it leaves behind."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._step.stepper import Diagnostics
from .._usually import usually_true


class State(NamedTuple):
    t: Array
    y: Array


class Tally(NamedTuple):
    """The part of the carry that has no derivative. None marks what a solve does not need."""

    status: Array
    steps: Array
    rejected: Array | None
    max_correction: Array
    stretch: Array | None  # of the last step, for when it is replayed
    memory: Any  # the clock's
    cursor: Any  # the saver's
    side: Array | None  # the sign of the event function so far
    closing_time: Array | None  # the latest end of the closing step

    def is_longest(self, moved: Array, diagnostics: Diagnostics) -> Array:
        return ~usually_true(~(moved & (diagnostics.correction > self.max_correction)))

    def counting(self, moved: Array, diagnostics: Diagnostics) -> "Tally":
        longer = self.is_longest(moved, diagnostics)
        longest = jnp.where(longer, diagnostics.correction, self.max_correction)
        return self._replace(steps=self.steps + moved, max_correction=longest)


class Run(NamedTuple):
    start: State
    most_corrected: State | None  # if anything is conserved
    before_closing: State
    end: State
    tally: Tally
    closing_step: tuple[Array, Diagnostics] | None  # whether one was taken, and how it went
