"""Steps to given times between the nodes: the interpolant of every method.

Repeating a step with a shorter h is continuous in the time, meets both nodes, has the full order
of the method, and is projected like any other step. It leaves the run itself untouched.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.trees import select, stop_gradient
from .._projection.problem import Counters
from .._projection.step import Diagnostics, Outcome, Stepper
from .._stages.explicit import Interval, Stages
from .._status import CLOSING, Status
from .controllers import Controller
from .loop import iterate
from .passes import Advance, Loop
from .records import Run, State

# A shorter step may have a larger error estimate than the whole step: by chance, or at a kink.
_LARGEST_ROW_ERROR = 30
_MOST_PIECES = 1000


class Partial(NamedTuple):
    ys: Array  # NaN where not wanted, or failed
    diagnostics: Diagnostics | None
    status: Array  # the worst among the steps
    counters: Counters | None


def partial_steps(
    stepper: Stepper,
    starts: State,
    ends: Array,
    wanted: Array,
    diagnose: bool = False,
    error: Callable[[Stages], Array] | None = None,
) -> Partial:
    """Step from each of `starts` to its time in `ends`, for the first `wanted` of them.

    `error` gives a step's squared error in units of the tolerance, if there is one.
    """

    def interval(start: State, t: Array, wanted: Array) -> Interval:
        whole = Interval(start.t, t - start.t, t, wanted)
        return whole if error is None else whole.open_at_the_end()

    projects = bool(stepper.manifold or stepper.domain) and stepper.differentiated
    fixed, jobs = (
        stop_gradient((stepper, (starts, ends))) if projects else (stepper, (starts, ends))
    )
    loop = Loop(len(ends), open_ended=False, slots=len(ends))

    def body(index: Array, _: None, info: tuple, job: tuple) -> Advance:
        start, step = job[0], fixed.through(job[0].levels)
        take = lambda at, t: step(interval(at, t, index < wanted), at.y, info[1])  # noqa: E731
        outcome = take(start, job[1]) if step.domain is None else _in_pieces(take, start, job[1])
        status, notes = outcome.status, outcome.notes
        if error is not None:
            met = stop_gradient(error(stop_gradient(outcome.stages))) <= _LARGEST_ROW_ERROR**2
            status = jnp.where(met | (status > 0), status, Status.ROW_INACCURATE.value)
        sound, info = status == Status.SUCCESS.value, (jnp.maximum(info[0], status), notes.terms)
        notes = notes._replace(
            counters=jax.tree.map(lambda x: x.astype(outcome.y.dtype), notes.counters)
        )
        record = outcome.y, notes, outcome.diagnostics if diagnose else None
        return Advance(None, info, sound, index + 1 < wanted, record, index, sound)

    info = 0, fixed.first_terms
    _, (status, _), (ys, notes, diagnostics), _ = iterate(body, None, info, loop, wanted > 0, jobs)

    def again(index: Array, _: Any, __: None, job: tuple) -> Advance:
        """Replay a step from its known root, so no Newton iteration is differentiated or redone."""
        start, t, y, notes = job
        sound = ~jnp.isnan(notes.stretch)  # records are floats, and NaN where a step failed
        notes = notes._replace(counters=jax.tree.map(lambda x: x > 0, notes.counters))
        _, new = stepper.through(start.levels).replay(interval(start, t, sound), start.y, y, notes)
        y = new if stepper.domain is None else stop_gradient(y) + (new - stop_gradient(new))
        return Advance(None, None, sound, index + 1 < wanted, y, index, sound)

    if projects:
        jobs = starts, ends, ys, notes
        ys = iterate(again, None, None, loop, wanted > 0, jobs).records
    return Partial(ys, diagnostics, status, jax.tree.map(jnp.nansum, notes.counters))


def _in_pieces(take: Callable[[State, Array], Outcome], start: State, end: Array) -> Outcome:
    """Step to `end` in pieces: a partial step may leave the domain even if the whole did not."""
    take = jax.jit(take)

    def piece(last: tuple) -> tuple:
        at, h, _, tries, _ = last
        t = jnp.where(abs(end - at.t) <= abs(h), end, at.t + h)
        outcome = take(at, t)
        sound = outcome.status == Status.SUCCESS.value
        again = (outcome.status == Status.OUT_OF_DOMAIN.value) & (tries < _MOST_PIECES)
        h = jnp.where(sound, 2 * h, (t - at.t) / 2)
        at = select(sound, at._replace(t=t, y=outcome.y), at)
        return at, h, jnp.where(sound, t != end, again), tries + 1, outcome

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), take.eval_shape(start, end))
    first = start, end - start.t, jnp.array(True), 0, blank
    return lax.while_loop(lambda last: last[2], piece, first)[-1]


def close(stepper: Stepper, controller: Controller, run: Run) -> Run:
    start, info, t1 = run.end, run.info, controller.t1
    wanted, starts = info.status == CLOSING, State(start.t[None], start.y[None])
    step = partial_steps(stepper, starts, t1[None], wanted.astype(int), diagnose=True)
    y, diagnostics = jax.tree.map(lambda leaf: leaf[0], (step.ys, step.diagnostics))
    moved = wanted & (step.status == Status.SUCCESS.value)
    status = jnp.where(wanted, step.status, info.status)
    return run._replace(
        end=select(moved, State(t1, y), start),
        info=info.counting(moved, diagnostics, step.counters)._replace(status=status),
        closing_step=(moved, diagnostics),
    )
