"""Turn a status into an error, a warning, or a second try with more capacity."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import Array
from jax.typing import ArrayLike

from .._backend.compat import is_being_traced
from .._inputs.capacity import AMPLE_STEPS, USUAL_STEPS
from .._inputs.choices import refusal
from .._inputs.limits import MOST_STEPS, fits
from .._inputs.request import Request
from .._inputs.state import concrete
from .._status import EXPLANATIONS, SLOW, SolveError, Status, warn
from . import progress
from .solution import EventRecords, Solution, Stats

_PER_STEP = ("correction", "gamma", "angle", "newton_iterations")
_IN_COMPILED_CODE = (
    "If some solves are bound to fail, as in sampling or training, pass `throw=False` and read "
    "`ok`. Otherwise:"
)


def deliver(
    solution: Solution, request: Request, given: dict, throw: bool, batch: bool = False
) -> Solution:
    """Return the solution as the user sees it, after raising or warning of any failure.

    `given` has the functions and `args` as they were passed to `trace_functions`.
    """
    if solution.dense is not None:
        solution = dataclasses.replace(solution, dense=solution.dense.traced_from(request, **given))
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
        warn_of_harm(np.asarray(concrete(solution.stats["overlong"]))[status <= Status.EVENT])
    if status.size and (request.keeps_steps or request.capacities):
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
    """Add `origin` back to all times. It is added in two parts, so each is rounded only once."""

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

    steps, stats = most(solution.stats["steps"]), solution.stats
    (ts, ys) = (solution.ts, solution.ys)
    if save_steps:
        stats = Stats({k: cut(x, steps) if k in _PER_STEP else x for k, x in stats.items()})
        ts, ys = cut((ts, ys), steps + 1)
    events = tuple(
        EventRecords(x.count, *cut((x.ts, x.ys), most(x.count))) for x in solution.events
    )
    dense = None if solution.dense is None else solution.dense.trimmed(steps)
    return dataclasses.replace(solution, ts=ts, ys=ys, stats=stats, events=events, dense=dense)


def _checked_at_run_time(solution: Solution, request: Request) -> Solution:
    """Warn and raise from compiled code, by host callbacks that run only if something is wrong."""
    if request.watched:
        overlong = jnp.max(jnp.where(solution.ok, solution.stats["overlong"], 0))
        told = warn_when_run(warn_of_harm, overlong[None])
        solution = eqx.tree_at(lambda s: s.status, solution, solution.status + told)
    worst_status = unvmap_max(jnp.max(solution.status))
    messages = [
        f"qojax: {status.name}. {_IN_COMPILED_CODE} {EXPLANATIONS[status]}{_where(status, request)}"
        for status in Status
    ]
    failed = worst_status > Status.EVENT.value
    solution, failed = eqx.branched_error_if((solution, failed), failed, worst_status, messages)

    def tied(x: Any) -> Any:
        """Make the derivative depend on the check too, or `jit(grad(...))` would drop it."""
        return jnp.where(failed, jax.lax.stop_gradient(x), x) if eqx.is_inexact_array(x) else x

    return jax.tree.map(tied, solution)


_MOST_SAVED_BYTES = 2**30


def until_done(
    attempt: Callable[[Request], Solution], request: Request
) -> tuple[Request, Solution]:
    if request.progress:
        attempt = partial(progress.until_interrupted, attempt)
    if request.warns_of_stiffness is not None and not is_being_traced():
        request = dataclasses.replace(request, warns_of_stiffness=np.array(True))
    while True:
        solution = attempt(request)
        if not (another := _after_warning(request, solution) or _with_more_room(request, solution)):
            return request, solution
        request = another


def _after_warning(request: Request, solution: Solution) -> Request | None:
    """If a try stopped because stiffness makes it slow, warn and return a request to finish."""
    if not (request.warns_of_stiffness and np.any(concrete(solution.status) == SLOW)):
        return None
    warn(f"This solve will be slow. {EXPLANATIONS[Status.STIFF]}")
    return dataclasses.replace(request, warns_of_stiffness=np.array(False))


def _with_more_room(request: Request, solution: Solution) -> Request | None:
    """Return a larger request if a try ran out of its default capacity for steps or events."""
    status = concrete(solution.status)
    if status is None or not (request.keeps_steps or request.capacities):
        return None
    steps = request.keeps_steps and not request.length_given and np.any(status == Status.MAX_STEPS)
    events = not request.max_events_given and np.any(status == Status.MAX_EVENTS)
    kept = solution.ts, solution.ys, solution.events, solution.dense and solution.dense.nodes
    size = max(sum(leaf.nbytes for leaf in jax.tree.leaves(kept)), 1)
    factor = _MOST_SAVED_BYTES // size
    if request.length < USUAL_STEPS and not events and fits(4 * size):  # beside the first try
        factor = max(factor, 2)
    factor = min(factor, 16, AMPLE_STEPS // (max(request.capacities) if events else request.length))
    if factor < 2 or not (steps or events):
        return None
    if not events:
        return dataclasses.replace(request, length=request.length * factor)
    pairs = zip(request.capacities, request.functions.events, strict=True)
    capacities = tuple(terminal or capacity * factor for capacity, (*_, terminal) in pairs)
    more = 0 if request.length_given else sum(capacities) - sum(request.capacities)
    return dataclasses.replace(
        request, capacities=capacities, length=min(request.length + more, MOST_STEPS)
    )


def warn_of_harm(overlong: ArrayLike) -> None:
    if np.any(np.asarray(overlong) > 0):
        warn(
            "`projection` is losing accuracy: its directions barely reach these invariants, and "
            f"its corrections are {np.nanmax(overlong):.2g} times as long as would be harmless. "
            "Leave out `projection`, and qojax adds directions where they are needed."
        )


def warn_when_run(warning: Callable, values: Array) -> Array:
    """Call `warning` on the host if a value is positive. Add the returned zero to a result."""
    zero = jax.ShapeDtypeStruct((), np.int8)

    def on_host(values: np.ndarray) -> np.ndarray:
        warning(values)
        return np.zeros(values.shape[:-1], zero.dtype)

    return jax.lax.cond(
        unvmap_any(jnp.any(values > 0)),
        lambda: jax.pure_callback(on_host, zero, values, vmap_method="broadcast_all"),
        lambda: jnp.zeros((), zero.dtype),
    )
