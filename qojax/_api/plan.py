"""The step-size controller and the savers that a request asks for."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._backend.switches import is_rough
from .._backend.trees import stop_gradient
from .._inputs.capacity import AMPLE_STEPS
from .._inputs.request import Request
from .._loop.adaptive import Adaptive
from .._loop.controllers import (
    BrokenGrid,
    Controller,
    Grid,
    HalvingGrid,
    StopTimes,
    Stride,
    count_steps,
    time_round_off,
)
from .._loop.events import EventDetector
from .._loop.integrate import Plan
from .._loop.resume import Earlier
from .._loop.saving import EventSaver, LandingSaver, Saver, StepSaver, TimeSaver
from .._loop.stiffness import Stiffness
from .._loop.survey import LOOKS, is_smooth_in_time, linear_entries, natural_time, onsets
from .._loop.tolerance import Tolerance
from .._projection.step import Stepper
from .._stages.implicit import SplitField, with_factors
from . import progress


def prepared(stepper: Stepper, controller: Controller, y0: Array) -> Stepper:
    if not (isinstance(stepper.field, SplitField) and isinstance(controller, Grid | BrokenGrid)):
        return stepper
    field = with_factors(stepper.field, stepper.tableau, controller.t0, y0, controller.dt)
    return dataclasses.replace(stepper, field=field)


_DEFAULT_RTOL = {32: 1e-5, 64: 1e-8}  # by the bits of the state


def choose_controller(
    request: Request, parameters: list, stepper: Stepper, y0: Array, earlier: Earlier | None
) -> Controller:
    timing = request.timing
    t0, t1 = jnp.asarray(timing.t0), jnp.asarray(timing.t1)
    if timing.adaptive:
        return _adaptive(request, parameters, stepper, y0, earlier)
    if timing.dt is None:
        dt = (t1 - t0) / jnp.maximum(timing.count, 1)
    else:
        dt = jnp.where(t1 < t0, -1, 1) * jnp.abs(timing.dt)
    if stepper.moves_time:
        return Stride(t0, t1, dt)
    count = timing.count
    if count is None:
        count = jnp.minimum(count_steps(*stop_gradient((t0, t1, dt))), 2.0**31 - 2**8)
    kind = HalvingGrid if stepper.domain else BrokenGrid if request.stops else Grid
    return kind(t0, t1, dt, jnp.asarray(count).astype(int))


def time_so_far(earlier: Earlier | None, like: Array) -> Array | int:
    stored = earlier and earlier.read("time", like)
    return 0 if stored is None else stored


def _adaptive(
    request: Request, parameters: list, stepper: Stepper, y0: Array, earlier: Earlier | None
) -> Adaptive:
    """Build the adaptive controller. A resumed solve adds the earlier spans to its own."""
    t0, t1 = jnp.asarray(request.timing.t0), jnp.asarray(request.timing.t1)
    functions, reads_time = request.functions, request.functions.read_time("f")
    timing, field, start, end, y0 = stop_gradient((request.timing, stepper.field, t0, t1, y0))
    rtol = _DEFAULT_RTOL[jnp.finfo(y0.dtype).bits] if timing.rtol is None else timing.rtol
    atol = None if timing.atol is None else functions.layout.flatten_sizes(timing.atol, "atol")
    horizon = end
    if functions.may_stop:
        beyond = start + jnp.sign(end) * natural_time(y0, field(start, y0))
        horizon = jnp.where(jnp.isinf(end), beyond, end)
    span = abs(horizon - start) + time_so_far(earlier, start)
    own_looks = LOOKS
    if earlier is not None:
        own_looks = jnp.ceil(jnp.nan_to_num(LOOKS * abs(horizon - start) / span)).astype(int)
    forced = reads_time and atol is None
    onset, reach = onsets(field, start, horizon, y0, own_looks if forced else None)
    bare = field
    if functions.mass or stepper.domain:
        bare = functions.field(parameters, not stepper.tableau.is_explicit, confined=False)
    linear = linear_entries(bare, start, y0)
    disturbed = reads_time or functions.has("event")
    tolerance = Tolerance(
        rtol=jnp.asarray(rtol, y0.dtype),
        atol=atol,
        span=span.astype(y0.dtype),
        onset=onset,
        reach=reach,
        reads_time=reads_time,
        can_settle=not disturbed,
        linear=jnp.asarray(linear & (functions.mass is None or linear.all())),
        implicit=not stepper.tableau.is_explicit,
    )
    # Looking for short features may take a quarter of `max_steps`.
    looks = min(LOOKS, max(request.length // 4, 1))
    shortest = jnp.maximum(span / looks, 4 * time_round_off(start, horizon))
    longest = timing.max_dt
    if longest is None and disturbed:
        longest = jnp.where(jnp.isinf(end), jnp.inf, shortest)
        if earlier is not None and not functions.has("event"):
            forces = getattr(field, "forces", field)
            smooth = is_smooth_in_time(forces, start, horizon, y0, jnp.asarray(own_looks), rtol)
            longest = jnp.where(smooth, jnp.inf, longest)
    stiffness = None
    if request.warns_of_stiffness is not None:
        # An event or a break may end the stiffness at any time.
        has_breaks = timing.breaks is not None and timing.breaks.size > 0
        most = jnp.inf if functions.may_stop or has_breaks else AMPLE_STEPS
        stiffness = Stiffness(jnp.asarray(most), request.warns_of_stiffness)
    return Adaptive(
        t0,
        t1,
        tolerance,
        horizon,
        timing.dt,
        longest,
        longest_given=timing.max_dt is not None,
        gives_up=not request.length_given,
        shortest=jnp.where(shortest > 0, shortest, 1).astype(y0.dtype),
        earlier=earlier,
        stiffness=stiffness,
    )


def choose_plan(
    request: Request, parameters: list, stepper: Stepper, y0: Array, earlier: Earlier | None
) -> tuple[Plan, Array]:
    """Return the plan, and whether the times are valid.

    The savers come in this order: that of dense output if any, that of `ys`, and one per event.
    """
    functions, breaks = request.functions, request.timing.breaks
    controller = choose_controller(request, parameters, stepper, y0, earlier)
    saver, valid = _saver(request, parameters, controller)
    savers = [saver, *(EventSaver(None, *pair) for pair in enumerate(request.capacities))]
    if request.dense:
        savers.insert(0, StepSaver(None, request.length, isinstance(controller, Grid), False, True))
    times = [] if breaks is None else [breaks]
    valid &= controller.is_valid() & (
        jnp.isfinite(controller.t1 - controller.t0) | functions.may_stop
    )
    valid &= breaks is None or ~jnp.any(jnp.isnan(breaks))
    times += [saver.ts] if isinstance(saver, LandingSaver) else []
    stop_times = StopTimes.at(controller, jnp.concatenate(times)) if times else None
    detector = None
    if triggers := functions.triggers(parameters):
        fields = functions.given(parameters, "f").values()
        detector = EventDetector(triggers, request.capacities, any(map(is_rough, fields)), earlier)
    report = progress.reporter(controller.t0, controller.t1) if request.progress else None
    loop = request.length, request.open_ended, request.checkpoints, report
    return Plan(controller, tuple(savers), stop_times, detector, *loop), valid


def _saver(request: Request, parameters: list, controller: Controller) -> tuple[Saver, Array]:
    """Return the saver of `ys`, and whether its times are sorted and inside the span."""
    times, observe = request.timing.save_times, request.functions.observer(parameters)
    if times is None:
        steps = StepSaver(
            observe, request.length, isinstance(controller, Grid), request.diagnostics
        )
        return steps if request.timing.save_steps else Saver(observe), jnp.array(True)
    slack = time_round_off(controller.t0, controller.finite_end(times), jnp.finfo(times.dtype).eps)
    ends = jnp.minimum(controller.t0, controller.t1), jnp.maximum(controller.t0, controller.t1)
    times, direction = times.astype(controller.t0.dtype), controller.direction
    # Clip times that rounding put outside the span, without changing their derivatives.
    inside = times + stop_gradient(jnp.clip(times, *ends) - times)
    valid = jnp.all(jnp.abs(inside - times) <= slack) & jnp.all(direction * jnp.diff(inside) >= 0)
    rising = lambda ts: stop_gradient(jnp.append(direction * ts, jnp.inf))  # noqa: E731
    if not request.lands_on_times:
        return TimeSaver(observe, inside, direction, rising(inside)), valid
    tiny = jnp.finfo(times.dtype).tiny
    earliest = stop_gradient(inside - direction * (2 * controller.round_off(inside) + tiny))
    at_start = jnp.sum(direction * (earliest - controller.t0) < 0)
    return LandingSaver(observe, inside, direction, rising(earliest), at_start), valid
