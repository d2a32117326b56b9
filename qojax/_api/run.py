"""One solve as a pure function: from a checked request to a `Solution`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._backend import program
from .._backend.trees import stop_gradient
from .._inputs.request import Request
from .._loop.controllers import Controller
from .._loop.integrate import Plan, integrate
from .._loop.jumps import Jumps
from .._loop.records import Run
from .._loop.tangent import tangent_for
from .._projection.conservation import defects_of_a_run
from .._projection.problem import Counters
from .._projection.step import Stepper
from .._projection.strategies import needs_no_jacobian, widens
from .._status import RUNNING, Status
from . import progress
from .dense import Dense
from .plan import choose_plan, prepared, stepper_maker
from .solution import EventRecords, Solution, Stats

_CLEARLY_HARMFUL = 2.0  # times the harmless length of all corrections together


def run(request: Request, y0: Any, parameters: list) -> Solution:
    inputs, size = (request, y0, parameters), request.functions.layout.size
    plain = partial(_run, stepper_maker())
    variant = lambda varied: partial(plain, varied=varied)  # noqa: E731
    solution, nodes = eqx.combine(*program.call(plain, inputs, size, request.tuned, variant))
    return dataclasses.replace(solution, dense=nodes and Dense(request, parameters, nodes))


def _run(choose_stepper: Callable, inputs: tuple, varied: Any = None) -> tuple:
    """Return the solution and the nodes for dense output, as a differentiable part and the rest.

    In a solve that is differentiated, `varied` marks the inputs that are.
    """
    request, y0, parameters = inputs
    listed, follows = request.stops, False
    if varied is not None:
        # Events move the times of the steps too.
        of_time = any(jax.tree.leaves(varied[0].timing)) or bool(request.capacities)
        follows = bool(request.functions.jumps((varied[0].functions, varied[2], of_time)))
    if follows and request.timing.breaks is None:
        timing = dataclasses.replace(request.timing, breaks=jnp.zeros(0))
        request = dataclasses.replace(request, timing=timing)
    functions, layout, timing = request.functions, request.functions.layout, request.timing
    y = layout.flatten(y0)
    stepper, finite = choose_stepper(request, parameters, y)
    stepper = dataclasses.replace(stepper, differentiated=varied is not None)
    plan, valid = choose_plan(request, parameters, stepper, y)
    if follows:
        jumps = Jumps.of(stepper.field, y, timing.adaptive, request.dense, listed)
        plan = plan._replace(jumps=jumps, open_ended=True)
    stepper = prepared(stepper, plan.controller, y)
    if varied is not None and timing.adaptive:
        plan = _with_a_tangent(plan, stepper, y, inputs, varied)
    status = _first_status(stepper, plan.controller, finite, valid)
    if request.progress:
        status += progress.begin(y)
    end, kept = integrate(stepper, plan, y, status)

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
    results = solution, kept[0] if request.dense else None
    flags = jax.tree.map(eqx.is_inexact_array, results)
    return eqx.partition(results, eqx.tree_at(lambda x: x[0].stats, flags, False))


def _with_a_tangent(plan: Plan, stepper: Stepper, y0: Array, inputs: tuple, varied: Any) -> Plan:
    """Return the plan whose steps also suit the derivatives."""
    leaves, flags = jax.tree.leaves(eqx.filter(inputs, eqx.is_array)), jax.tree.leaves(varied)
    moving = {id(x) for x, flag in zip(leaves, flags, strict=True) if flag}
    field = inputs[0].functions.field(inputs[2], implicit=not stepper.tableau.is_explicit)
    of_field = [id(x) in moving for x in jax.tree.leaves(field)]
    of_field = jax.tree.unflatten(jax.tree.structure(stepper.field), of_field)
    jumps = plan.detector is not None or plan.stop_times is not None  # they can move the state too
    tangent = tangent_for(stepper.field, y0, of_field, jumps or any(jax.tree.leaves(varied[1])))
    return plan._replace(
        controller=dataclasses.replace(plan.controller, tangent=tangent, guided=True)
    )


def _stats(stepper: Stepper, run: Run) -> Stats:
    info, counters = run.info, run.info.counters or Counters()
    none, overlong = jnp.zeros_like(info.steps), jnp.zeros_like(info.max_correction)
    if counters.corrected is not None and counters.allowed is not None:
        ratio = counters.corrected / counters.allowed
        overlong = jnp.where(ratio > _CLEARLY_HARMFUL, ratio, 0)
    along_gradients = stepper.manifold is not None and needs_no_jacobian(stepper.strategy)
    along_gradients &= not widens(stepper.strategy)
    return Stats(
        steps=info.steps,
        rejected=none if info.rejected is None else info.rejected,
        released=none if counters.released is None else counters.released,
        widened=none if counters.widened is None else counters.widened,
        orthogonal=info.steps if along_gradients else none,
        overlong=overlong,
        max_correction=info.max_correction,
        defect=_defect(*stop_gradient((stepper, run))),
    )


def _first_status(stepper: Stepper, controller: Controller, finite: Array, valid: Array) -> Array:
    """RUNNING, or why not. Traced arguments could not be checked any earlier."""
    status = jnp.where(controller.t0 == controller.t1, Status.SUCCESS.value, RUNNING)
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
    return jnp.where(false, Status.NOT_CONSERVED.value, status)
