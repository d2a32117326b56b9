"""Steps to given times between the nodes: the interpolant of every method.

Repeating a step with a shorter h is continuous in the time, meets both nodes, has the full order
of the method, and is projected like any other step. It leaves the run itself untouched.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._status import Status
from .._step.stages import Interval
from .._step.stepper import Diagnostics, Outcome, Stepper
from .march import Settings, march
from .records import State
from .sweep import Advance


class Partial(NamedTuple):
    ys: Array  # NaN where not wanted, or failed
    diagnostics: Diagnostics | None
    status: Array  # the worst


def step_to(stepper: Stepper, start: State, t: Array, wanted: Array | bool = True) -> Outcome:
    return stepper(Interval(start.t, t - start.t, t, wanted), start.y)


def partial_steps(
    stepper: Stepper,
    starts: State,
    ends: Array,
    wanted: Array,
    settings: Settings,
    diagnose: bool = False,
) -> Partial:
    """Step from each of `starts` to its time in `ends`, for the first `wanted` of them."""

    def body(index: Array, _: None, tally: tuple[Array, Array], job: tuple, __: object) -> Advance:
        status, wanted = tally
        outcome = step_to(stepper, *job, wanted=index < wanted)
        sound = outcome.status == Status.SUCCESS.value
        record = outcome.y, outcome.diagnostics if diagnose else None
        tally = jnp.maximum(status, outcome.status), wanted
        return Advance(None, tally, sound, index + 1 < wanted, record, index, sound)

    _, (status, _), (ys, diagnostics), _ = march(
        body,
        None,
        (jnp.zeros((), int), wanted),
        length=len(ends),
        running=wanted > 0,
        inputs=(starts, ends),
        slots=len(ends),
        settings=settings,
    )
    return Partial(ys, diagnostics, status)
