"""One solve as a pure function: from a checked request to a `Solution`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.request import Request
from .._jax.noise import scattered
from .._jax.trees import frozen
from .._loop.clocks import Clock
from .._loop.control import integrate_adaptively
from .._loop.integrate import integrate
from .._loop.records import Run, State
from .._projection.invariants import drift_rates
from .._projection.problem import Counters
from .._projection.stepper import Stepper
from .._status import RUNNING, Status
from . import progress
from .dense import Dense
from .plan import choose_plan, choose_stepper, prepared
from .solution import EventRecords, Solution, Stats

_WITHIN_ERROR, _FAINT = 1e-2, 30
_CLEARLY_HARMFUL = 2.0  # times the harmless length of all corrections together


def run(request: Request, y0: Any, parameters: list) -> Solution:
    functions, layout, timing = request.functions, request.functions.layout, request.timing
    y = layout.flatten(y0)
    stepper, finite = choose_stepper(request, parameters, y)
    plan, valid = choose_plan(request, parameters, stepper, y)
    stepper = prepared(stepper, plan.clock, y)
    status = _first_status(stepper, plan.clock, finite, valid)
    if request.progress:
        status += progress.begin(y)
    end, kept = (integrate_adaptively if timing.adaptive else integrate)(stepper, plan, y, status)

    (saved, *events), dense, stats = kept[request.dense :], None, _stats(stepper, end)
    if request.dense:
        dense = Dense(dataclasses.replace(request, lean_only=False), parameters, kept[0])
    if saved.diagnostics is not None:
        stats.update(saved.diagnostics._asdict())
    ts = (
        saved.ts
        if timing.save_times is None
        else jnp.where(jnp.isnan(saved.ts), jnp.nan, timing.save_times)
    )
    ys = saved.ys if functions.has("observe") else layout.unflatten(saved.ys)
    events = tuple(EventRecords(count, t, layout.unflatten(y)) for count, t, y in events)
    solution = Solution(
        ts, ys, end.end.t, layout.unflatten(end.end.y), end.info.status, stats, events
    )
    solution = progress.end(solution, end.end.t) if request.progress else solution
    return dataclasses.replace(solution, dense=dense)


def _stats(stepper: Stepper, run: Run) -> Stats:
    info, counters = run.info, run.info.counters or Counters()
    none, overlong = jnp.zeros_like(info.steps), jnp.zeros_like(info.max_correction)
    if counters.corrected is not None and counters.allowed is not None:
        ratio = counters.corrected / counters.allowed
        overlong = jnp.where(ratio > _CLEARLY_HARMFUL, ratio, 0)
    along_gradients = stepper.manifold is not None and stepper.strategy._needs_no_jacobian()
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
    """Look at both ends, and where the projection did most: a force may act only for a while.

    A constraint's rate is zero on the exact solution only. So a rate is no defect if moving the
    state by a small share of the way that it has come changes the rate by more than itself.
    """
    if stepper.manifold is None or run.most_corrected is None:
        count = 0 if stepper.manifold is None else len(stepper.manifold.levels)
        return jnp.zeros(count, run.end.y.dtype)
    invariants, span = stepper.manifold.invariants, run.end.t - run.start.t
    points = jax.tree.map(lambda *x: jnp.stack(x), run.start, run.most_corrected, run.end)
    travel = jnp.max(abs(points.y - run.start.y), axis=0)
    beside = points._replace(y=points.y + _WITHIN_ERROR * travel * scattered(travel, 0))

    def rates(point: State) -> tuple[Array, Array]:
        at = point.t, point.y, stepper.field(point.t, point.y)
        return drift_rates(invariants, *at, span), invariants.rates(*at)

    drifts, both = lax.map(rates, jax.tree.map(lambda *x: jnp.concatenate(x), points, beside))
    change = abs(both[3:] - both[:3])
    # A faint rate may be cancellation inside `f`, and one sample of that may be small by chance.
    faint = drifts[:3] < _FAINT * float(jnp.finfo(change.dtype).eps) ** 0.5
    uncertainty = jnp.where(faint, 4 * change.max(0), change)
    return jnp.where(uncertainty > abs(both[:3]), 0, drifts[:3]).max(0)
