"""One solve as a pure function: from a checked request to a `Solution`."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.request import Request
from .._jax.trees import frozen
from .._loop.clocks import Clock
from .._loop.control import integrate_adaptively
from .._loop.integrate import integrate
from .._loop.jumps import Jumps
from .._loop.records import Run, State
from .._projection.conservation import defects_of_a_run
from .._projection.problem import Counters
from .._projection.stepper import Stepper
from .._status import RUNNING, UNDECIDED, Status
from . import progress
from .dense import Dense
from .plan import choose_plan
from .solution import EventRecords, Solution, Stats
from .stepper import choose_stepper, prepared

_CLEARLY_HARMFUL = 2.0  # times the harmless length of all corrections together


def run(request: Request, y0: Any, parameters: list) -> Solution:
    solution, nodes = (_differentiable if request.functions.jumps() else _run)(
        (request, y0, parameters)
    )
    dense = nodes and Dense(dataclasses.replace(request, lean_only=False), parameters, nodes)
    return dataclasses.replace(solution, dense=dense)


@eqx.filter_custom_jvp
def _differentiable(inputs: tuple) -> tuple[Solution, State | None]:
    return _run(inputs)


@_differentiable.def_jvp
def _following_jumps(primals: tuple, tangents: tuple) -> tuple:
    """JAX traces this only for a solve that is differentiated."""
    request, (changes, _, of_parameters) = primals[0][0], tangents[0]
    of_time = bool(jax.tree.leaves(changes.timing) or request.rooms)  # events move the steps too
    follows = bool(request.functions.jumps((changes.functions, of_parameters, of_time)))
    return eqx.filter_jvp(partial(_run, follows=follows), primals, tangents)


def _run(inputs: tuple, follows: bool = False) -> tuple[Solution, State | None]:
    """Also the nodes for dense output. If it `follows` jumps, steps may end anywhere."""
    request, y0, parameters = inputs
    listed = request.stops
    if follows and request.timing.breaks is None:
        timing = dataclasses.replace(request.timing, breaks=jnp.zeros(0))
        request = dataclasses.replace(request, timing=timing)
    functions, layout, timing = request.functions, request.functions.layout, request.timing
    y = layout.flatten(y0)
    stepper, finite = choose_stepper(request, parameters, y)
    plan, valid = choose_plan(request, parameters, stepper, y)
    if follows:
        jumps = Jumps.of(stepper.field, y, timing.adaptive, request.dense, listed)
        plan = plan._replace(jumps=jumps, open_ended=True)
    stepper = prepared(stepper, plan.clock, y)
    status = _first_status(stepper, plan.clock, finite, valid)
    if request.progress:
        status += progress.begin(y)
    end, kept = (integrate_adaptively if timing.adaptive else integrate)(stepper, plan, y, status)

    (saved, *events), stats = kept[request.dense :], _stats(stepper, end)
    if saved.diagnostics is not None:
        stats.update(saved.diagnostics._asdict())
    ts = (
        saved.ts
        if timing.save_times is None
        else jnp.where(jnp.isnan(saved.ts), jnp.nan, timing.save_times)
    )
    ys = saved.ys if functions.has("observe") else layout.unflatten(saved.ys)
    events = tuple(EventRecords(count, t, layout.unflatten(y)) for count, t, y in events)
    status = _last_status(stepper, end.info.status, stats["defect"])
    solution = Solution(ts, ys, end.end.t, layout.unflatten(end.end.y), status, stats, events)
    solution = progress.end(solution, end.end.t) if request.progress else solution
    return solution, kept[0] if request.dense else None


def _stats(stepper: Stepper, run: Run) -> Stats:
    info, counters = run.info, run.info.counters or Counters()
    none, overlong = jnp.zeros_like(info.steps), jnp.zeros_like(info.max_correction)
    if counters.corrected is not None and counters.allowed is not None:
        ratio = counters.corrected / counters.allowed
        overlong = jnp.where(ratio > _CLEARLY_HARMFUL, ratio, 0)
    along_gradients = stepper.manifold is not None and stepper.strategy._needs_no_jacobian()
    along_gradients &= not stepper.strategy._widens()
    return Stats(
        steps=info.steps,
        rejected=none if info.rejected is None else info.rejected,
        released=none if counters.released is None else counters.released,
        widened=none if counters.widened is None else counters.widened,
        orthogonal=info.steps if along_gradients else none,
        overlong=overlong,
        max_correction=info.max_correction,
        defect=_defect(*frozen((stepper, run))),
    )


def _first_status(stepper: Stepper, clock: Clock, finite: Array, valid: Array) -> Array:
    """RUNNING, or why not. Traced arguments could not be checked any earlier."""
    status = jnp.where(clock.t0 == clock.t1, Status.SUCCESS.value, RUNNING)
    status = jnp.where(finite, status, Status.NON_FINITE.value)
    if (manifold := stepper.manifold) is not None:
        capacity = stepper.strategy.capacity(stepper.tableau)
        if capacity is not None and capacity < len(manifold.levels):
            status = jnp.where(manifold.rank > capacity, Status.TOO_FEW_STAGES.value, status)
        if manifold.scale is not None:
            valid &= jnp.all(manifold.scale > 0)
    return jnp.where(valid, status, Status.BAD_INPUT.value)


def _defect(stepper: Stepper, run: Run) -> Array:
    """Look at both ends, and where the projection had most to do: a force may act for a while."""
    if stepper.manifold is None or run.most_corrected is None:
        count = 0 if stepper.manifold is None else len(stepper.manifold.levels)
        return jnp.zeros(count, run.end.y.dtype)
    invariants, span = stepper.manifold.invariants, run.end.t - run.start.t
    points = (x[:2] for x in (run.start, run.most_corrected, run.end))
    ts, ys = jax.tree.map(lambda *x: jnp.stack(x), *points)
    h = span / jnp.maximum(run.info.steps, 1)
    return defects_of_a_run(invariants, stepper.field, ts, ys, h, stepper.tableau.order)


def _last_status(stepper: Stepper, status: Array, defect: Array) -> Array:
    """A false invariant is the cause of any other failure on the way."""
    if stepper.manifold is None:
        return status
    false = jnp.any((defect > 0) & stepper.manifold.invariants.of_kind("conserve"))
    return jnp.where(false & (status != UNDECIDED), Status.NOT_CONSERVED.value, status)
