"""The time loop. It joins a controller, a stepper and savers, without knowing their internals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.trees import select, stop_gradient
from .._projection.step import Diagnostics, Stepper, StoppingStepper
from .._status import RUNNING, Status
from .adaptive import Adaptive
from .attempt import Attempt, arrive, up_to_the_end
from .controllers import Controller, Proposal, StopTimes
from .events import EventDetector
from .jumps import Jumps
from .loop import iterate
from .partial_steps import close
from .passes import Advance, Loop
from .records import Info, Mark, Move, Run, State
from .saving import Saver

# A relaxed step ends near the time it aims at, within this share of its length.
_RELAXED_SLACK = 1e-2
_PASSES_FOR_A_STEP, _PASSES_FOR_AN_EVENT = 8, 256  # at most, on average


class Plan(NamedTuple):
    """Everything about a solve but the equation and its start."""

    controller: Controller
    savers: tuple[Saver, ...]  # the first keeps every node that any of them keeps
    stop_times: StopTimes | None
    detector: EventDetector | None
    length: int  # the most tries, not counting those that search for an event
    open_ended: bool
    checkpoints: int | None
    report: Callable | None
    jumps: Jumps | None = None

    @property
    def guided(self) -> bool:
        """Whether its derivatives need a `Guide`."""
        return isinstance(self.controller, Adaptive) and self.controller.guided

    @property
    def loop(self) -> Loop:
        length, slots = self.length, tuple(saver.slots for saver in self.savers)
        if self.detector is not None:
            length = _PASSES_FOR_A_STEP * length + _PASSES_FOR_AN_EVENT * sum(
                self.detector.capacities
            )
        if self.jumps is not None:  # the body itself ends a run that takes too many tries
            length = 2**31
        return Loop(min(length, 2**31 - 2), self.open_ended, slots, self.checkpoints)


def integrate(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, tuple]:
    """Return the run and what each saver saved. `status` is RUNNING, or why not to start."""
    (controller, savers, stop_times, detector), jumps = plan[:4], plan.jumps
    start, zero, guide = _start(stepper, plan, y0), jnp.zeros((), int), None
    slack, stops = _RELAXED_SLACK if stepper.moves_time else 0, isinstance(stepper, StoppingStepper)
    nothing = Diagnostics(*[jnp.zeros((), y0.dtype)] * 4)
    if plan.guided:
        nodes = savers[0].guide(start, savers[0].record(Move(start, start, start, nothing)))
        blank = lambda shape: lax.optimization_barrier(jnp.full(shape, jnp.nan, start.t.dtype))  # noqa: E731
        guide = jax.tree.map(lambda _: blank(savers[0].slots), nodes)._replace(stop=blank(()))

    def propose(index: Array, state: State, info: Info) -> tuple[Proposal, Array | None, Proposal]:
        """Return the step, whether it is known to be accurate, and the step without searches."""
        proposal, known = controller.propose(index, state.t, info.memory), None
        if guide is not None:
            proposal, known = guide.follow(controller, state, info.cursors[0], proposal, slack)
        interval = proposal.interval._replace(wanted=info.status == RUNNING)
        proposal = proposal._replace(
            interval=interval._replace(latest=controller.t1 if stops else None)
        )
        if stop_times is not None:
            proposal = stop_times.shortened(controller, proposal)
        whole = proposal
        for search in filter(None, (info.watch, info.approach)):
            proposal = proposal.of_length(search.next_length)
        return proposal, known, whole

    def body(index: Array, state: State, info: Info, _: None) -> Advance:
        proposal, known, whole = propose(index, state, info)
        own, interval = stepper.through(state.levels), proposal.interval
        # An event may move the end of the step, so `arrive` adds the derivative afterwards.
        take, over, y = (
            stop_gradient((own, interval, state.y)) if detector else (own, interval, state.y)
        )
        outcome = take(over, y, info.terms)
        accepted, status, memory = controller.judge(
            stop_gradient(own), stop_gradient(outcome), info.memory, known, proposal.cut
        )
        end = state._replace(t=outcome.t, y=outcome.y)
        verdict = accepted, ~accepted & (status == Status.SUCCESS.value), status
        step = Attempt(state, end, end, outcome.notes, *verdict, proposal.last, memory)
        if detector is not None:
            step = step._replace(accepted=accepted & (jumps is None or ~info.approach.halts))
            step = step.with_events(detector, own, controller, info, interval, outcome)
        if jumps is not None:
            step = jumps.follow(step, own, controller, info, outcome, whole.interval.end)
        if state.mark is not None:
            aim = jnp.where(interval.h != whole.interval.h, whole.interval.end, step.after.t)
            fired = jnp.asarray(step.watch.counts.sum() if detector else 0, aim.dtype)
            step = step._replace(after=step.after._replace(mark=stop_gradient(Mark(aim, fired))))
        moved, status = step.ending(stepper, controller, proposal, guide, slack)
        move = Move(*step[:3], outcome.diagnostics, moved, moved & step.is_node, step.recorded)
        places = [x.place(index, at, move) for x, at in zip(savers, info.cursors, strict=True)]
        slots, saved, cursors = zip(*places, strict=True)
        counted = info.counting(moved, outcome.diagnostics, outcome.notes.counters)
        notable, noted_rate = None, info.noted_rate
        if noted_rate is not None:  # ask for a doubling, to favour early steps with small errors
            length = abs(outcome.stages.h)
            notable = moved & (outcome.diagnostics.correction > 2 * noted_rate * length)
            notable &= outcome.significant
            noted_rate = jnp.where(notable, outcome.diagnostics.correction / length, noted_rate)
        steps = info.steps + move.is_node
        rejected = None if info.rejected is None else info.rejected + step.rejected
        if detector or jumps:  # the loop has spare passes for searches, so test the limit here
            spent = steps + (0 if rejected is None else rejected) >= plan.length
            spent &= (status == RUNNING) & (guide is None or jnp.isnan(guide.stop))
            status = jnp.where(spent, Status.MAX_STEPS.value, status)
        info = Info(
            *(status, steps, rejected, counted.counters, counted.max_correction),
            *(outcome.notes.terms, step.memory, cursors, step.watch, step.approach, noted_rate),
        )
        records, running = tuple(saver.record(move) for saver in savers), status == RUNNING
        saving = records, slots, saved, notable, step.notes
        return Advance(step.after, info, moved, running, *saving)

    def replay(index: Array, state: State, info: Info, _: None, later: State, notes: Any) -> tuple:
        notes, *root = notes if jumps else [notes]
        own, interval = stepper.through(state.levels), propose(index, state, info)[0].interval
        if detector is None:
            end = after = State(*own.replay(interval, state.y, later.y, notes), *state[2:])
        else:
            end, after = arrive(own, detector.triggers, state, interval, notes)
        if jumps is not None:
            after = jumps.across(
                select(info.approach.halts, state, after), info.approach.modes, *root
            )
        records = tuple(saver.record(Move(state, end, after, nothing)) for saver in savers)
        return after, records

    memory = controller.first_memory(stepper, y0)
    info = Info(
        status=zero + status,
        steps=zero,
        rejected=None if memory is None else zero,
        counters=jax.tree.map(lambda x: zero if x.dtype == bool else x, stepper.blank_counters),
        max_correction=jnp.zeros((), y0.dtype),
        terms=stepper.first_terms,
        memory=memory,
        cursors=tuple(saver.first_cursor() for saver in savers),
        watch=detector
        and EventDetector.first_watch(*stop_gradient((detector, stepper, controller, y0))),
        approach=jumps and stop_gradient(jumps).first_approach(*stop_gradient((controller.t0, y0))),
        noted_rate=jnp.zeros((), y0.dtype) if stepper.conserves else None,
    )
    end, info, records, most_corrected = iterate(
        body,
        start,
        stop_gradient(info),
        plan.loop,
        running=status == RUNNING,
        replay=replay if stepper.differentiated else None,
        report=plan.report,
        feedback=guide and (guide, lambda end, records: savers[0].guide(end, records[0])),
    )
    status = jnp.where(info.status == RUNNING, Status.MAX_STEPS.value, info.status)
    # No step has led to t1 if the span is empty, or if an event fired there.
    gap = controller.t1 - (end.t if detector or jumps else controller.t0)
    end = up_to_the_end((stepper.field, end, gap), (gap == 0) & (status == Status.SUCCESS.value))
    run = Run(start, most_corrected, end, end, info._replace(status=status), None)
    if stepper.needs_closing_step:
        run = close(stepper.at_fixed_time(), controller, run)
    results = []
    for saver, own, cursor in zip(savers, records, info.cursors, strict=True):
        run, result = saver.finish(stepper.at_fixed_time(), controller, run, own, cursor)
        results.append(result)
    unmarked = [state and state._replace(mark=None) for state in run[:4]]
    return Run._make([*unmarked, *run[4:]]), tuple(results)


def _start(stepper: Stepper, plan: Plan, y0: Array) -> State:
    t0, detector, manifold = plan.controller.t0, plan.detector, stepper.manifold
    levels = manifold.levels if manifold and detector and detector.resets.any() else None
    mark = (
        Mark(stop_gradient(t0), jnp.zeros_like(t0))
        if (detector or plan.jumps) and plan.guided
        else None
    )
    return State(t0, y0, levels, mark)
