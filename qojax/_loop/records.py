"""What the time loop carries from step to step, and what it leaves behind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._projection.problem import Counters
from .._projection.step import Diagnostics


class Mark(NamedTuple):
    """What a `Guide` needs to know of a node in a solve with events."""

    aim: Array  # where the step to this node would have ended without events
    events: Array  # how many have fired


class State(NamedTuple):
    t: Array
    y: Array
    levels: Array | None = None  # of the invariants, if a reset may change them
    mark: Mark | None = None

    @property
    def aim(self) -> Array:
        return self.t if self.mark is None else self.mark.aim


class Move(NamedTuple):
    """What a saver is shown of a try."""

    before: State
    end: State
    after: State  # the end, after any resets
    diagnostics: Diagnostics
    moved: Array | bool = True
    is_node: Array | bool = True  # it moved, and was not just a step in the search for an event
    events: Array | None = None  # which are to be recorded


class Info(NamedTuple):
    """The part of the carry that has no derivative. None marks what a solve does not need."""

    status: Array
    steps: Array
    rejected: Array | None
    counters: Counters | None
    max_correction: Array
    terms: Array | None  # the size of the invariants' terms, which scales their residuals
    memory: Any  # the controller's
    cursors: tuple  # the savers'
    watch: Any  # the detector's
    approach: Any  # the state of the search for a jump
    noted_rate: Array | None  # the correction per unit of time in the step to `most_corrected`

    def counting(self, moved: Array, diagnostics: Diagnostics, counters: Counters | None) -> "Info":
        longer = moved & (diagnostics.correction > self.max_correction)
        return self._replace(
            steps=self.steps + moved,
            counters=jax.tree.map(
                lambda total, x: total + jnp.where(moved, x, 0).astype(total.dtype),
                self.counters,
                counters,
            ),
            max_correction=jnp.where(longer, diagnostics.correction, self.max_correction),
        )


class Run(NamedTuple):
    start: State
    most_corrected: State | None  # if anything is conserved
    before_closing: State
    end: State
    info: Info
    closing_step: tuple[Array, Diagnostics] | None  # whether one was taken, and how it went
