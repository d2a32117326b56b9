"""Relaxed steps for a solve that has to stop on the way, at breaks or events."""

import jax.numpy as jnp
from jax import Array

from .._jax.trees import differentiable_if, select
from .._stages.explicit import Interval
from .project import Mode
from .stepper import Notes, Outcome, Stepper


class StoppingStepper(Stepper):
    """A step that must end on the interval's `latest` time, or would pass it, is not relaxed."""

    @property
    def needs_closing_step(self) -> bool:
        return False

    def __call__(self, mode: Mode, interval: Interval, y: Array, terms: Array | None) -> Outcome:
        if not self.moves_time or interval.latest is None:
            return super().__call__(mode, interval, y, terms)
        relaxed = super().__call__(mode, interval, y, terms)
        passes = jnp.sign(interval.h) * (relaxed.t - interval.latest) > 0
        exact = self.at_fixed_time()(mode, interval, y, terms)
        return select(passes | (interval.end == interval.latest), exact, relaxed)

    def replay(self, interval: Interval, y: Array, end: Array, notes: Notes) -> tuple[Array, Array]:
        if not self.moves_time:
            return super().replay(interval, y, end, notes)
        moved = notes.stretch != 0
        relaxed = Stepper.replay(*differentiable_if(moved, (self, interval, y)), end, notes)
        fixed = differentiable_if(~moved, (self.at_fixed_time(), interval, y))
        return select(moved, relaxed, Stepper.replay(*fixed, end, notes))
