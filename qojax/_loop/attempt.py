"""One try at a step: how events and the end of the span change it, and their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.compat import lacks_forward_mode
from .._backend.traced import Traced
from .._backend.trees import differentiable_if, select, stop_gradient, zeros_for_none
from .._projection.step import Notes, Outcome, Stepper
from .._stages.explicit import Interval
from .._status import CLOSING, RUNNING, Status
from .controllers import Controller, Guide, Proposal
from .events import EventDetector, Firing
from .records import Info, State
from .roots import Trigger


class Arrival(NamedTuple):
    """What is known of a step that was taken without a derivative."""

    t: Array
    y: Array
    notes: Notes
    firing: Firing


class _Step(NamedTuple):
    stepper: Stepper
    functions: list[Traced]
    interval: Interval
    y: Array


def arrive(
    stepper: Stepper, triggers: Sequence[Trigger], start: State, interval: Interval, known: Arrival
) -> tuple[State, State]:
    """Return the state at the end of the step, and the state after any reset."""
    step = _Step(stepper, [trigger.function for trigger in triggers], interval, start.y)
    (_, resets, nudge), (t, y) = known.firing, _end(known, step)
    t, y = t + nudge[0], y + nudge[1]
    y = y if stepper.domain is None else stepper.domain.clipped(y)
    at_event, jumped, levels = State(t, y), jnp.array(False), start.levels
    for trigger, fires in zip(triggers, resets, strict=True):
        if trigger.reset is not None:
            reset, *point = differentiable_if(fires, (trigger.reset, t, y))
            y, jumped = jnp.where(fires, reset(*point), y), jumped | fires
    if stepper.moves_states and any(trigger.reset for trigger in triggers):
        own, *point = differentiable_if(jumped, (stepper, t, y))
        moved = lambda: jnp.where(jumped, own.admissible(*point), y)  # noqa: E731
        y = lax.cond(unvmap_any(jumped), moved, lambda: y)
    if levels is not None and stepper.manifold is not None:
        invariants, *point = differentiable_if(jumped, (stepper.manifold.invariants, t, y))
        levels = jnp.where(jumped, invariants.levels_at(*point), levels)
    return at_event, start._replace(t=t, y=y, levels=levels)


def glide(f: Callable, t: Array, y: Array, delay: Array) -> tuple[Array, Array]:
    """Take a midpoint step of length `delay`, which is zero but has a derivative."""
    h = delay.astype(y.dtype)
    return t + delay, y + h * f(t + delay / 2, y + h / 2 * f(t, y))


@eqx.filter_custom_jvp
def up_to_the_end(inputs: tuple[Callable, State, Array], wanted: Array) -> State:
    """Return a state that is already at t1. If `wanted`, its derivative follows the gap to t1."""
    return inputs[1]


@up_to_the_end.def_jvp
def _across_the_gap(primals: tuple, tangents: tuple) -> tuple[State, State]:
    def moved(inputs: tuple) -> State:
        f, end, gap = differentiable_if(primals[1], inputs)
        there = end if tangents[0][2] is None else State(*glide(f, end.t, end.y, gap), *end[2:])
        return select(primals[1], there, inputs[1])

    value, change = eqx.filter_jvp(moved, primals[:1], tangents[:1])
    return value, zeros_for_none(value, change)


def _longer_by(extra: Array, known: Arrival, step: _Step) -> tuple[Array, Array]:
    interval = step.interval._replace(h=step.interval.h + extra, end=step.interval.end + extra)
    return step.stepper.replay(interval, step.y, known.y, known.notes)


@eqx.filter_custom_jvp
def _end(known: Arrival, step: _Step) -> tuple[Array, Array]:
    return known.t, known.y


@_end.def_jvp
def _with_a_moving_root(primals: tuple, tangents: tuple) -> tuple:
    known = stop_gradient(primals[0])

    def end(step: _Step) -> tuple[Array, Array]:
        gated = differentiable_if(jnp.any(known.firing.root), step)
        return _longer_by(_to_the_root(known, gated), known, step)

    value, change = eqx.filter_jvp(end, (primals[1],), (tangents[1],))
    return value, zeros_for_none(value, change)


@eqx.filter_custom_jvp
def _to_the_root(known: Arrival, step: _Step) -> Array:
    """Return the extra length that ends the step on the root: zero, with a nonzero derivative."""
    return jnp.zeros_like(known.t)


@_to_the_root.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dh = -(dg at fixed h) / (dg/dh), for the function that fired."""
    extra, (known, step) = _to_the_root(*primals), primals
    fired = known.firing.root
    parts = jax.tree.leaves(step, is_leaf=lambda part: isinstance(part, Traced))
    backward_only = any(lacks_forward_mode(x.jaxpr) for x in parts if isinstance(x, Traced))

    def value(extra: Array, step: _Step) -> Array:
        end, total = _longer_by(extra, stop_gradient(known), step), jnp.zeros((), step.y.dtype)
        for index, function in enumerate(step.functions):
            function, point = differentiable_if(fired[index], (function, end))
            total = jnp.where(fired[index], function(*point), total)
        return total

    def moving() -> Array:
        rate = (jax.grad if backward_only else jax.jacfwd)(value)(extra, step)
        change = zeros_for_none(*eqx.filter_jvp(lambda x: value(extra, x), (step,), tangents[1:]))
        usable = jnp.any(fired) & (abs(rate) > 0)
        return (-select(usable, change, 0) / jnp.where(usable, rate, 1)).astype(extra.dtype)

    return extra, lax.cond(unvmap_any(jnp.any(fired)), moving, lambda: jnp.zeros_like(extra))


class Attempt(NamedTuple):
    start: State
    end: State
    after: State  # the end, after any resets
    notes: Any  # what `replay` needs
    accepted: Array
    rejected: Array  # by the controller, which tries again
    status: Array  # SUCCESS to go on
    last: Array  # it ends on t1
    memory: Any  # the controller's
    watch: Any = None
    is_node: Array | bool = True
    recorded: Array | None = None  # which events are recorded
    approach: Any = None  # the state of the search for a jump
    unfinished: Array | bool = False  # another event is due at the same time

    def with_events(
        self,
        detector: EventDetector,
        stepper: Stepper,
        controller: Controller,
        info: Info,
        interval: Interval,
        outcome: Outcome,
    ) -> "Attempt":
        """Return this try as the events change it. `outcome` has no derivative."""
        seen = stop_gradient(detector).look(
            stop_gradient(stepper), outcome, self.accepted, info.watch
        )
        firing = seen.firing.before(stop_gradient(controller), outcome.t)
        notes = Arrival(outcome.t, outcome.y, outcome.notes, firing)
        end, after = arrive(stepper, detector.triggers, self.start, interval, notes)
        watch = stop_gradient(detector).after_resets(seen, *stop_gradient((end, after)))
        return self._replace(
            end=end,
            after=after,
            notes=notes,
            accepted=seen.stands,
            status=jnp.where(seen.status > 0, seen.status, self.status),
            last=self.last | (after.t == controller.t1),
            memory=select(self.accepted & ~seen.stands, info.memory, self.memory),
            watch=watch,
            is_node=seen.is_node & ~jnp.any(watch.due),
            recorded=seen.recorded,
            unfinished=jnp.any(watch.due),
        )

    def ending(
        self,
        stepper: Stepper,
        controller: Controller,
        proposal: Proposal,
        guide: Guide | None,
        slack: float,
    ) -> tuple[Array, Array]:
        """Return whether the state moves, and the status of the run after this try."""
        closing, last, t = jnp.array(False), self.last, self.after.t
        if stepper.moves_time:
            last = t == controller.t1
        if stepper.needs_closing_step:
            beyond = controller.direction * (t - controller.t1) > 0
            closing = (proposal.cut_short & ~self.rejected) | (self.accepted & beyond)
        if guide is not None:  # the guide knows where the run ends
            closing &= jnp.isnan(guide.stop)
            last |= guide.has_ended(controller, t, slack * abs(proposal.interval.h))
            closing |= guide.has_ended(controller, self.start.t, 0)
        moved = self.accepted & ~closing
        goes_on = (self.status == Status.SUCCESS.value) & (~(moved & last) | self.unfinished)
        return moved, jnp.where(closing, CLOSING, jnp.where(goes_on, RUNNING, self.status))
