"""One try at a step, and what events and the end of the span make of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.trees import frozen, select
from .._projection.stepper import Outcome, Stepper
from .._stages.explicit import Interval
from .._status import CLOSING, RUNNING, Status
from .arrival import Arrival, arrive
from .clocks import Clock, Proposal
from .events import Watcher
from .guide import Guide
from .records import Info, State


class Attempt(NamedTuple):
    start: State
    end: State
    after: State  # any resets
    notes: Any  # for its replay
    accepted: Array
    rejected: Array  # by the clock, which tries again
    status: Array  # SUCCESS to go on
    last: Array  # it ends on t1
    memory: Any  # the clock's
    watch: Any = None
    is_node: Array | bool = True
    recorded: Array | None = None  # which events are
    approach: Any = None  # to a jump
    unfinished: Array | bool = False  # more is due at the same time

    def with_events(
        self,
        watcher: Watcher,
        stepper: Stepper,
        clock: Clock,
        info: Info,
        interval: Interval,
        outcome: Outcome,
    ) -> "Attempt":
        """`outcome` has no derivative."""
        seen = frozen(watcher).look(frozen(stepper), outcome, self.accepted, info.watch)
        firing = seen.firing.before(frozen(clock), outcome.t)
        notes = Arrival(outcome.t, outcome.y, outcome.notes, firing)
        end, after = arrive(stepper, watcher.triggers, self.start, interval, notes)
        watch = frozen(watcher).after_resets(seen, *frozen((end, after)))
        return self._replace(
            end=end,
            after=after,
            notes=notes,
            accepted=seen.stands,
            status=jnp.where(seen.status > 0, seen.status, self.status),
            last=self.last | (after.t == clock.t1),
            memory=select(self.accepted & ~seen.stands, info.memory, self.memory),
            watch=watch,
            is_node=seen.is_node & ~jnp.any(watch.due),
            recorded=seen.recorded,
            unfinished=jnp.any(watch.due),
        )

    def ending(
        self, stepper: Stepper, clock: Clock, proposal: Proposal, guide: Guide | None, slack: float
    ) -> tuple[Array, Array]:
        """Whether the state moves, and the status of the run after that."""
        closing, last, t = jnp.array(False), self.last, self.after.t
        if stepper.moves_time:
            last = t == clock.t1
        if stepper.needs_closing_step:
            beyond = clock.direction * (t - clock.t1) > 0
            closing = (proposal.cut_short & ~self.rejected) | (self.accepted & beyond)
        if guide is not None:  # it knows where the run ends
            closing &= jnp.isnan(guide.stop)
            last |= guide.has_ended(clock, t, slack * abs(proposal.interval.h))
            closing |= guide.has_ended(clock, self.start.t, 0)
        moved = self.accepted & ~closing
        goes_on = (self.status == Status.SUCCESS.value) & (~(moved & last) | self.unfinished)
        return moved, jnp.where(closing, CLOSING, jnp.where(goes_on, RUNNING, self.status))
