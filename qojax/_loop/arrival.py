"""The end of a step that may lie on an event: its derivative, and the resets that follow."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.primitives import contains
from .._jax.traced import Traced
from .._jax.trees import differentiable_if, frozen, select, zeros_for_none
from .._projection.stepper import Notes, Stepper
from .._stages.explicit import Interval
from .events import Firing
from .records import State
from .triggers import Trigger


class Arrival(NamedTuple):
    """What is known of a step that was taken without a derivative."""

    t: Array
    y: Array
    notes: Notes
    firing: Firing

    def unprobed(self) -> tuple["Arrival", Array]:
        notes, was = self.notes.unprobed()
        return self._replace(notes=notes), was


class _Step(NamedTuple):
    stepper: Stepper
    functions: list[Traced]
    interval: Interval
    y: Array


def arrive(
    stepper: Stepper, triggers: Sequence[Trigger], start: State, interval: Interval, known: Arrival
) -> tuple[State, State]:
    """The state at the end of the step, and the one to go on from."""
    step = _Step(stepper, [trigger.function for trigger in triggers], interval, start.y)
    (fired, goes_on, nudge), (t, y) = known.firing, _end(known, step)
    t, y = t + nudge[0], y + nudge[1]
    at_event, jumped, levels = State(t, y), jnp.array(False), start.levels
    for trigger, fires in zip(triggers, fired & goes_on, strict=True):
        if trigger.reset is not None:
            reset, *point = differentiable_if(fires, (trigger.reset, t, y))
            y, jumped = jnp.where(fires, reset(*point), y), jumped | fires
    if levels is not None and stepper.manifold is not None:
        invariants, *point = differentiable_if(jumped, (stepper.manifold.invariants, t, y))
        levels = jnp.where(jumped, invariants.values(*point), levels)
    return at_event, start._replace(t=t, y=y, levels=levels)


def _longer_by(extra: Array, known: Arrival, step: _Step) -> tuple[Array, Array]:
    interval = step.interval._replace(h=step.interval.h + extra, end=step.interval.end + extra)
    return step.stepper.replay(interval, step.y, known.y, known.notes)


@eqx.filter_custom_jvp
def _end(known: Arrival, step: _Step) -> tuple[Array, Array]:
    return known.t, known.y


@_end.def_jvp
def _with_a_moving_root(primals: tuple, tangents: tuple) -> tuple:
    known = frozen(primals[0])

    def end(step: _Step) -> tuple[Array, Array]:
        gated = differentiable_if(jnp.any(known.firing.fired), step)
        return _longer_by(_to_the_root(known, gated), known, step)

    value, change = eqx.filter_jvp(end, (primals[1],), (tangents[1],))
    return value, zeros_for_none(value, change)


@eqx.filter_custom_jvp
def _to_the_root(known: Arrival, step: _Step) -> Array:
    """How much longer the step must be to end on the root: zero, but its derivative is not."""
    return jnp.zeros_like(known.t)


@_to_the_root.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dh = -(dg at fixed h) / (dg/dh), for the first function that fired."""
    extra, (known, step) = _to_the_root(*primals), primals
    fired = known.firing.fired
    parts = jax.tree.leaves(step, is_leaf=lambda part: isinstance(part, Traced))
    backward_only = any(
        contains(x.jaxpr, "custom_vjp_call") for x in parts if isinstance(x, Traced)
    )

    def value(extra: Array, step: _Step) -> Array:
        end, total = _longer_by(extra, frozen(known), step), jnp.zeros((), step.y.dtype)
        for index, function in enumerate(step.functions):
            first = fired[index] & ~jnp.any(fired[:index])
            function, point = differentiable_if(first, (function, end))
            total = jnp.where(first, function(*point), total)
        return total

    def moving() -> Array:
        rate = (jax.grad if backward_only else jax.jacfwd)(value)(extra, step)
        change = zeros_for_none(*eqx.filter_jvp(lambda x: value(extra, x), (step,), tangents[1:]))
        usable = jnp.any(fired) & (abs(rate) > 0)
        return (-select(usable, change, 0) / jnp.where(usable, rate, 1)).astype(extra.dtype)

    return extra, lax.cond(unvmap_any(jnp.any(fired)), moving, lambda: jnp.zeros_like(extra))
