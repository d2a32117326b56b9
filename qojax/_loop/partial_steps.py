"""Steps to given times between the nodes: the interpolant of every method.

Repeating a step with a shorter h is continuous in the time, meets both nodes, has the full order
of the method, and is projected like any other step. It leaves the run itself untouched.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.trees import frozen
from .._projection.problem import Counters
from .._projection.project import Mode
from .._projection.stepper import Diagnostics, Stepper
from .._stages.explicit import Interval, Stages
from .._status import UNDECIDED, Status
from .forward import Advance, Loop
from .loop import Settings, iterate
from .records import State

# The estimate of a shorter step may be the larger: by chance, or at a kink in `f`.
_LARGEST_ROW_ERROR = 30


class Partial(NamedTuple):
    ys: Array  # NaN where not wanted, or failed
    diagnostics: Diagnostics | None
    status: Array  # the worst
    counters: Counters | None


def partial_steps(
    stepper: Stepper,
    starts: State,
    ends: Array,
    wanted: Array,
    settings: Settings,
    diagnose: bool = False,
    error: Callable[[Stages], Array] | None = None,
) -> Partial:
    """Step from each of `starts` to its time in `ends`, for the first `wanted` of them.

    `error` gives a step's squared error in units of the tolerance, if there is one.
    """

    def interval(start: State, t: Array, wanted: Array) -> Interval:
        whole = Interval(start.t, t - start.t, t, wanted)
        return whole if error is None else whole.open_at_the_end()

    # A single step does not repay compiling it twice.
    modes = stepper.modes if len(ends) > 1 or stepper.lean_only else ("reference",)

    projects = stepper.manifold is not None
    fixed, jobs = frozen((stepper, (starts, ends))) if projects else (stepper, (starts, ends))
    loop, yes = Loop(len(ends), open_ended=False, regular=True, slots=len(ends)), jnp.array(True)

    def body(mode: Mode, index: Array, _: None, info: tuple, job: tuple) -> Advance:
        start, step = job[0], fixed.through(job[0].levels)
        outcome = step(mode, interval(start, job[1], index < wanted), start.y, info[1])
        status, decided, notes = outcome.status, outcome.decided, outcome.notes
        if error is not None:
            met = frozen(error(frozen(outcome.stages))) <= _LARGEST_ROW_ERROR**2
            status = jnp.where(met | (status > 0), status, Status.ROW_INACCURATE.value)
        if len(modes) == 1:
            status, decided = jnp.where(decided, status, UNDECIDED), yes
        sound, info = status == Status.SUCCESS.value, (jnp.maximum(info[0], status), notes.terms)
        notes = notes._replace(
            counters=jax.tree.map(lambda x: x.astype(outcome.y.dtype), notes.counters)
        )
        record = outcome.y, notes, outcome.diagnostics if diagnose else None
        return Advance(None, info, decided, sound, index + 1 < wanted, record, index, sound)

    bodies, info = [partial(body, mode) for mode in modes], (0, fixed.first_terms)
    _, (status, _), (ys, notes, diagnostics), _ = iterate(
        bodies, None, info, loop, settings, wanted > 0, jobs
    )

    def again(index: Array, _: None, __: None, job: tuple) -> Advance:
        """With the roots known, no Newton iteration is differentiated or repeated."""
        start, t, y, notes = job
        sound = ~jnp.isnan(notes.stretch)  # records are floats, and NaN where a step failed
        notes = notes._replace(counters=jax.tree.map(lambda x: x > 0, notes.counters))
        y = stepper.through(start.levels).replay(interval(start, t, sound), start.y, y, notes)[1]
        return Advance(None, None, yes, sound, index + 1 < wanted, y, index, sound)

    if projects:
        jobs = starts, ends, ys, notes
        ys = iterate([again], None, None, loop, settings, wanted > 0, jobs).records
    return Partial(ys, diagnostics, status, jax.tree.map(jnp.nansum, notes.counters))
