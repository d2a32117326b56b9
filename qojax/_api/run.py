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
from .._backend.trees import select, stop_gradient
from .._inputs.request import Request
from .._linalg.dense import squared_norms
from .._loop.adaptive import Memory
from .._loop.controllers import Controller
from .._loop.integrate import Plan, integrate
from .._loop.jumps import Jumps
from .._loop.records import Run
from .._loop.resume import Earlier, packed
from .._loop.tangent import tangent_for
from .._projection.conservation import Past, defects_of_a_run
from .._projection.problem import Counters
from .._projection.step import Stepper
from .._projection.strategies import needs_no_jacobian, widens
from .._status import RUNNING, Status, found_no_start
from . import progress
from .dense import Dense
from .equation import level_keys, stepper_maker, with_mass
from .plan import choose_plan, prepared, time_so_far
from .solution import EventRecords, Solution, Stats

_CLEARLY_HARMFUL = 2.0  # the total correction, as a multiple of the length that is harmless


def run(request: Request, y0: Any, parameters: list, resumed: tuple | None = None) -> Solution:
    """Solve the request. `resumed` is the `y_final` and `carried` of an earlier solution."""
    inputs, size = (request, y0, parameters, stop_gradient(resumed)), request.functions.layout.size
    plain = partial(_run, stepper_maker())
    variant = lambda varied: partial(plain, varied=varied)  # noqa: E731
    solution, nodes = eqx.combine(*program.call(plain, inputs, size, request.tuned, variant))
    return dataclasses.replace(solution, dense=nodes and Dense(request, parameters, nodes))


def _run(choose_stepper: Callable, inputs: tuple, varied: Any = None) -> tuple:
    """Return the solution and the nodes for dense output, as a differentiable part and the rest.

    In a solve that is differentiated, `varied` marks the inputs that are.
    """
    request, y0, parameters, resumed = inputs
    listed, follows = request.stops, False
    if varied is not None:
        # Events move the times of the steps too.
        of_time = any(jax.tree.leaves(varied[0].timing)) or bool(request.capacities)
        follows = bool(request.functions.jumps((varied[0].functions, varied[2], of_time)))
    if follows and request.timing.breaks is None:
        timing = dataclasses.replace(request.timing, breaks=jnp.zeros(0))
        request = dataclasses.replace(request, timing=timing)
    functions, layout, timing = request.functions, request.functions.layout, request.timing
    given = layout.flatten(y0)
    earlier = resumed and Earlier(resumed[1], jnp.all(layout.flatten(resumed[0]) == given))
    stepper, (y, status) = choose_stepper(request, parameters, given, earlier)
    stepper = dataclasses.replace(stepper, differentiated=varied is not None)
    plan, valid = choose_plan(request, parameters, stepper, y, earlier)
    if follows:
        span = stop_gradient(abs(plan.controller.finite_end(jnp.ones(())) - plan.controller.t0))
        span = jnp.where(span > 0, span, 1).astype(y.dtype)
        jumps = Jumps.of(stepper.field, y, span, timing.adaptive, request.dense, listed)
        plan = plan._replace(jumps=jumps, open_ended=True)
    stepper = prepared(stepper, plan.controller, y)
    if varied is not None and timing.adaptive:
        plan = _with_a_tangent(plan, stepper, y, inputs, varied)
    status = _first_status(stepper, plan.controller, status, valid)
    if request.progress:
        status += progress.begin(y)
    end, kept = integrate(stepper, plan, y, status)

    past = _past(earlier, stop_gradient(y))
    (saved, *events), stats = kept[request.dense :], _stats(stepper, end, past)
    moved = stepper.moves_states and jnp.sqrt(squared_norms(stop_gradient(y - given)))
    stats["moved"] = jnp.asarray(moved, y.dtype)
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
    carried = _carried(request, *stop_gradient((parameters, stepper, plan, end)), earlier, past)
    results = ts, ys, end.end.t, layout.unflatten(end.end.y), status, stats, events
    solution = Solution(*results, carried=carried)
    solution = progress.end(solution, end.end.t) if request.progress else solution
    results = solution, kept[0] if request.dense else None
    flags = jax.tree.map(eqx.is_inexact_array, results)
    return eqx.partition(
        results, eqx.tree_at(lambda x: (x[0].stats, x[0].carried), flags, (False, False))
    )


def _past(earlier: Earlier | None, y0: Array) -> Past | None:
    none = Past(y0, y0, *jnp.zeros(2, y0.dtype))
    stored = earlier and earlier.read("past", none)
    return earlier and stored and select(earlier.same, stored, none)


def _carried(
    request: Request,
    parameters: list,
    stepper: Stepper,
    plan: Plan,
    run: Run,
    earlier: Earlier | None,
    past: Past | None,
) -> dict[str, Array]:
    """Return everything that a later solve needs to resume this one."""
    (t0, y0), (t, y), memory, parts = run.start[:2], run.end[:2], run.info.memory, {}
    if isinstance(memory, Memory):
        parts |= memory.carried() | {"time": abs(t - t0) + time_so_far(earlier, t)}
    if plan.detector is not None:
        parts["events"] = plan.detector.carried(run.info.watch)
    if (manifold := stepper.manifold) is not None:
        levels = manifold.levels if run.end.levels is None else run.end.levels
        parts["levels"] = levels, manifold.first_terms, level_keys(request, parameters)
        if manifold.normals is not None or manifold.unhindered is not None:
            parts["normals"] = stepper.field(t, y), manifold.normals, manifold.unhindered
    if run.most_corrected is not None:
        low, high, steps, time = past or (y0, y0, 0, 0)
        low, high = (
            x(x(end, y), run.most_corrected.y)
            for x, end in ((jnp.minimum, low), (jnp.maximum, high))
        )
        parts["past"] = Past(low, high, steps + run.info.steps, time + abs(t - t0))
    return {name: packed(x, y.dtype) for name, x in parts.items() if jax.tree.leaves(x)}


def _with_a_tangent(plan: Plan, stepper: Stepper, y0: Array, inputs: tuple, varied: Any) -> Plan:
    """Return the plan whose steps also suit the derivatives."""
    leaves, flags = jax.tree.leaves(eqx.filter(inputs, eqx.is_array)), jax.tree.leaves(varied)
    moving = {id(x) for x, flag in zip(leaves, flags, strict=True) if flag}
    field = inputs[0].functions.field(inputs[2], implicit=not stepper.tableau.is_explicit)
    if mass := getattr(stepper.field, "mass", None):
        field = with_mass(field, mass)
    of_field = [id(x) in moving for x in jax.tree.leaves(field)]
    of_field = jax.tree.unflatten(jax.tree.structure(stepper.field), of_field)
    # Events, stop times, a mass matrix and a moved start can also give the state a tangent.
    jumps = bool(plan.detector or plan.stop_times or mass) or stepper.moves_states
    tangent = tangent_for(stepper.field, y0, of_field, jumps or any(jax.tree.leaves(varied[1])))
    return plan._replace(
        controller=dataclasses.replace(plan.controller, tangent=tangent, guided=True)
    )


def _stats(stepper: Stepper, run: Run, past: Past | None) -> Stats:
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
        defect=_defect(*stop_gradient((stepper, run)), past),
    )


def _first_status(stepper: Stepper, controller: Controller, start: Array, valid: Array) -> Array:
    """Return RUNNING, or why the solve does not start. Traced arguments are checked only here."""
    status = jnp.where(controller.t0 == controller.t1, Status.SUCCESS.value, RUNNING)
    status = jnp.where(start == RUNNING, status, start)
    if (manifold := stepper.manifold) is not None:
        capacity = stepper.strategy.capacity(stepper.tableau)
        if capacity is not None and capacity < len(manifold.levels):
            status = jnp.where(manifold.rank > capacity, Status.TOO_FEW_STAGES.value, status)
        if manifold.scale is not None:
            valid &= jnp.all(manifold.scale > 0)
    return jnp.where(valid, status, Status.BAD_INPUT.value)


def _defect(stepper: Stepper, run: Run, past: Past | None) -> Array:
    """Return how fast `f` itself changes each invariant.

    A force may act only for a while, so check the most corrected step as well as both ends.
    """
    if stepper.manifold is None or run.most_corrected is None:
        count = 0 if stepper.manifold is None else len(stepper.manifold.levels)
        return jnp.zeros(count, run.end.y.dtype)
    invariants, span = stepper.manifold.invariants, run.end.t - run.start.t
    points = (x[:2] for x in (run.start, run.most_corrected, run.end))
    ts, ys = jax.tree.map(lambda *x: jnp.stack(x), *points)
    h = span / jnp.maximum(run.info.steps, 1)
    return defects_of_a_run(invariants, stepper.field, ts, ys, h, stepper.tableau.order, past)


def _last_status(stepper: Stepper, status: Array, defect: Array) -> Array:
    """Return NOT_CONSERVED if `f` changes an invariant, since that explains any other failure."""
    if stepper.manifold is None:
        return status
    not_conserved = jnp.any((defect > 0) & stepper.manifold.invariants.of_kind("conserve"))
    not_conserved &= ~found_no_start(status)
    return jnp.where(not_conserved, Status.NOT_CONSERVED.value, status)
