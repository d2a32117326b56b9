"""The time loop. It joins a clock, a stepper and a saver, and knows the inside of none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._status import CLOSING, RUNNING, Status
from .._step.equations import Point
from .._step.project import Known
from .._step.stepper import Stepper
from .._traced import Traced
from .._trees import frozen
from .clocks import Clock
from .closing import close
from .march import Settings, march
from .records import Run, State, Tally
from .saving import Saver
from .sweep import Advance, Replay


class Plan(NamedTuple):
    """Everything about a solve but the equation and its start."""

    clock: Clock
    saver: Saver
    event: Traced | None
    length: int  # the most passes
    open_ended: bool
    settings: Settings
    report: Callable | None


def integrate(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, Any]:
    """The end of the run, and what was saved. `status` is RUNNING, or why not to start."""
    clock, saver, event = plan.clock, plan.saver, plan.event

    def body(index: Array, state: State, tally: Tally, _: None, replay: Replay) -> Advance:
        interval, last, cut_short = clock.propose(index, state.t, tally.memory)
        stretch = replay.tally.stretch if stepper.relaxes else jnp.zeros((), y0.dtype)
        known = Known(replay.given, Point(replay.state.y, stretch))
        outcome = stepper(interval._replace(wanted=tally.status == RUNNING), state.y, known)
        accepted, status, memory = clock.judge(stepper, frozen(outcome), tally.memory)
        after = State(outcome.t, outcome.y)
        rejected = ~accepted & (status == Status.SUCCESS.value)

        closing, side = jnp.array(False), tally.side
        if stepper.moves_time:
            # A relaxed step cannot end on a given time, so another kind of step has to.
            beyond = clock.direction * (after.t - clock.t1) > 0
            closing = (cut_short & ~rejected) | (accepted & beyond)
            last = after.t == clock.t1
        closing_time = jnp.where(closing, clock.t1, after.t)
        if event is not None and side is not None:
            now = jnp.sign(event(*frozen(after)))
            closing |= accepted & (side != 0) & (now != side) & ~jnp.isnan(now)
            status = jnp.where(accepted & jnp.isnan(now), Status.NON_FINITE.value, status)
            side = jnp.where(accepted & (side == 0), now, side)

        moved = jnp.where(replay.given, replay.tally.steps > tally.steps, accepted & ~closing)
        status = jnp.where((status == Status.SUCCESS.value) & ~(moved & last), RUNNING, status)
        status = jnp.where(closing, CLOSING, status)
        entry, cursor = saver.enter(index, tally.cursor, state, after, outcome.diagnostics, moved)
        longest = tally.is_longest(moved, outcome.diagnostics) if stepper.conserves else None
        tally = tally.counting(moved, outcome.diagnostics)._replace(
            status=status,
            rejected=None if tally.rejected is None else tally.rejected + rejected,
            stretch=outcome.stretch if stepper.relaxes else None,
            memory=memory,
            cursor=cursor,
            side=side,
            closing_time=None if tally.closing_time is None else closing_time,
        )
        return Advance(after, tally, moved, status == RUNNING, *entry, longest)

    start, zero = State(clock.t0, y0), jnp.zeros((), int)
    memory = clock.first_memory(stepper, y0)
    may_close = stepper.moves_time or event is not None
    tally = Tally(
        status=zero + status,
        steps=zero,
        rejected=None if memory is None else zero,
        max_correction=jnp.zeros((), y0.dtype),
        stretch=jnp.zeros((), y0.dtype) if stepper.relaxes else None,
        memory=memory,
        cursor=saver.first_cursor(),
        side=None if event is None else jnp.sign(event(*frozen(start))),
        closing_time=clock.t1 if may_close else None,
    )
    end, tally, records, most_corrected = march(
        body,
        start,
        frozen(tally),
        length=plan.length,
        running=status == RUNNING,
        open_ended=plan.open_ended,
        slots=saver.slots,
        settings=plan.settings,
        report=plan.report,
    )
    status = jnp.where(tally.status == RUNNING, Status.MAX_STEPS.value, tally.status)
    run = Run(start, most_corrected, end, end, tally._replace(status=status), None)
    stepper = stepper.at_fixed_time()
    if may_close:
        run = close(stepper, clock, event, run, plan.settings)
    return saver.finish(stepper, run, records, plan.settings)
