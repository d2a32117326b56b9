"""The boundary at which statuses become errors and warnings."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max

from .._inputs.choices import refusal
from .._inputs.request import Request
from .._inputs.state import concrete
from .._status import EXPLANATIONS, SolveError, Status
from .._warn import warn
from .solution import EventRecords, Solution, Stats
from .warnings import warn_of_harm, warn_when_run

_PER_STEP = ("correction", "gamma", "angle", "newton_iterations")
_IN_COMPILED_CODE = (
    "If some solves are bound to fail, as in sampling or training, pass `throw=False` and read "
    "`ok`. Otherwise:"
)


def deliver(solution: Solution, request: Request, throw: bool, batch: bool = False) -> Solution:
    if origin := float(request.timing.origin):
        solution = _counted_from_zero(solution, origin)
    status = concrete(solution.status)
    if status is None:
        traced = isinstance(solution.status, jax.core.Tracer)
        return _checked_at_run_time(solution, request) if throw and traced else solution

    if np.any(status == Status.TOO_FEW_STAGES):
        raise ValueError(
            refusal(request.projection, request.tableau, request.functions.invariant_count)
        )
    if request.watched:
        warn_of_harm(np.where(status > Status.EVENT, 0, concrete(solution.stats["overlong"])))
    if status.size and (request.keeps_steps or request.rooms):
        solution = _trimmed(solution, request.timing.save_steps, batch)

    failed = np.flatnonzero(status > Status.EVENT)
    if failed.size:
        message = dataclasses.replace(solution, status=status).message
        if batch:
            message = (
                f"{failed.size} of {status.size} members failed; read `status` or `ok` to see "
                f"which. The first is member {failed[0]}: {message[failed[0]]}"
            )
        message += _where(Status(status.flat[failed[0]]), request)
        if throw:
            raise SolveError(message, solution)
        if batch:
            warn(message)
    return solution


def _where(status: Status, request: Request) -> str:
    lines = filter(None, request.functions.jumps() if status == Status.UNRESOLVED_JUMP else [])
    return "".join(f" `f` has a switch at {line}." for line in lines)


def _counted_from_zero(solution: Solution, origin: float) -> Solution:
    """The origin is added in two parts, so that a time is rounded only once."""

    def restored(times: jax.Array) -> jax.Array:
        times = times.astype(jnp.result_type(float))
        rounded = float(np.asarray(origin, times.dtype))
        return rounded + jax.lax.optimization_barrier(times + (origin - rounded))

    return dataclasses.replace(
        solution,
        ts=restored(solution.ts),
        t_final=restored(solution.t_final),
        events=tuple(EventRecords(x.count, restored(x.ts), x.ys) for x in solution.events),
        dense=solution.dense and dataclasses.replace(solution.dense, origin=origin),
    )


def _trimmed(solution: Solution, save_steps: bool, batch: bool) -> Solution:
    def cut(rows: Any, count: int) -> Any:
        return jax.tree.map(lambda x: x[:, :count] if batch else x[:count], rows)

    def most(counts: jax.Array) -> int:
        return int(np.max(np.asarray(concrete(counts))))

    steps, stats, (ts, ys) = (
        most(solution.stats["steps"]),
        solution.stats,
        (solution.ts, solution.ys),
    )
    if save_steps:
        stats = Stats({k: cut(x, steps) if k in _PER_STEP else x for k, x in stats.items()})
        ts, ys = cut((ts, ys), steps + 1)
    events = tuple(
        EventRecords(x.count, *cut((x.ts, x.ys), most(x.count))) for x in solution.events
    )
    dense = None if solution.dense is None else solution.dense.trimmed(steps)
    return dataclasses.replace(solution, ts=ts, ys=ys, stats=stats, events=events, dense=dense)


def _checked_at_run_time(solution: Solution, request: Request) -> Solution:
    """Host callbacks, after the loop and only when something is wrong."""
    if request.watched:
        overlong = jnp.max(jnp.where(solution.ok, solution.stats["overlong"], 0))
        told = warn_when_run(warn_of_harm, overlong[None])
        solution = eqx.tree_at(lambda s: s.status, solution, solution.status + told)
    worst_status = unvmap_max(jnp.max(solution.status))
    messages = [
        f"qojax: {status.name}. {_IN_COMPILED_CODE} {EXPLANATIONS[status]}{_where(status, request)}"
        for status in Status
    ]
    return eqx.branched_error_if(
        solution, worst_status > Status.EVENT.value, worst_status, messages
    )
