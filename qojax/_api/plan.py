"""The stepper, the step-size controller and the savers that a request asks for."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.cache import traced_once
from .._backend.switches import is_rough
from .._backend.trees import stop_gradient
from .._inputs.request import Request
from .._loop.adaptive import Adaptive
from .._loop.controllers import (
    BrokenGrid,
    Controller,
    Grid,
    StopTimes,
    Stride,
    count_steps,
    time_round_off,
)
from .._loop.events import EventDetector
from .._loop.integrate import Plan
from .._loop.saving import EventSaver, LandingSaver, Saver, StepSaver, TimeSaver
from .._loop.survey import LOOKS, linear_entries, natural_time, onsets
from .._loop.tolerance import Tolerance
from .._projection.invariants import manifold_through
from .._projection.matrix_free import reaches_everywhere
from .._projection.normals import find_normals, repays_finding
from .._projection.step import Stepper, StoppingStepper, project
from .._projection.strategies import moves_time, widens
from .._stages.implicit import SplitField, with_factors
from . import progress


def stepper_maker() -> Callable[[Request, list, Array], tuple[Stepper, Array]]:
    """Return a function that also says whether the state and the invariants start finite.

    Its steppers share one trace of the set-up, and one of the projection.
    """
    set_up, projector = traced_once(_set_up, inline=True), traced_once(project)

    def choose_stepper(request: Request, parameters: list, y0: Array) -> tuple[Stepper, Array]:
        field, manifold, finite = set_up(request, parameters, y0)
        stops = manifold is not None and moves_time(request.projection) and request.stops
        how = request.watched, request.timing.breaks is not None, request.timing.adaptive, projector
        kind = StoppingStepper if stops else Stepper
        return kind(field, request.tableau, request.projection, manifold, *how), finite

    return choose_stepper


def _set_up(request: Request, parameters: list, y0: Array) -> tuple:
    functions, t0, t1 = request.functions, request.timing.t0, request.timing.t1
    manifold, finite = None, jnp.all(jnp.isfinite(y0))
    scale = (
        None if request.scale is None else functions.layout.flatten_sizes(request.scale, "scale")
    )
    if (invariants := functions.invariants(parameters, request.projection)) is not None:
        manifold, finite = manifold_through(invariants, t0, t1, y0, scale)
    field = functions.field(parameters, implicit=not request.tableau.is_explicit)
    if isinstance(field, SplitField):
        field = dataclasses.replace(field, structure=request.structure)
    if manifold is not None and widens(request.projection):
        needed = functions.invariant_count >= request.tableau.stages
        if not manifold.invariants.has_jacobian:
            _check_reverse_mode(field, t0, y0)
            if functions.f_is_silent:
                start = stop_gradient((field, t0, t1, y0))
                manifold = manifold._replace(unhindered=reaches_everywhere(*start))
        elif functions.f_is_silent and repays_finding(len(y0), needed):
            manifold = manifold._replace(normals=find_normals(field, t0, t1, y0))
    return field, manifold, finite


def _check_reverse_mode(field: Callable, t: Array, y: Array) -> None:
    try:
        jax.eval_shape(jax.grad(lambda y: field(t, y).sum()), y)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(
            "`f` has no reverse-mode derivative, by which the default keeps the linear invariants "
            "beside so many others. Pass projection=qojax.Orthogonal(), and list any linear "
            f"invariants under `conserve` too. The cause: {error}"
        ) from None


def prepared(stepper: Stepper, controller: Controller, y0: Array) -> Stepper:
    if not (isinstance(stepper.field, SplitField) and isinstance(controller, Grid | BrokenGrid)):
        return stepper
    field = with_factors(stepper.field, stepper.tableau, controller.t0, y0, controller.dt)
    return dataclasses.replace(stepper, field=field)


_DEFAULT_RTOL = {32: 1e-5, 64: 1e-8}  # by the bits of the state


def choose_controller(request: Request, stepper: Stepper, y0: Array) -> Controller:
    timing = request.timing
    t0, t1 = jnp.asarray(timing.t0), jnp.asarray(timing.t1)
    if timing.adaptive:
        return _adaptive(request, stepper, t0, t1, y0)
    if timing.dt is None:
        dt = (t1 - t0) / jnp.maximum(timing.count, 1)
    else:
        dt = jnp.where(t1 < t0, -1, 1) * jnp.abs(timing.dt)
    if stepper.moves_time:
        return Stride(t0, t1, dt)
    count = timing.count
    if count is None:
        count = jnp.minimum(count_steps(*stop_gradient((t0, t1, dt))), 2.0**31 - 2**8)
    return (BrokenGrid if request.stops else Grid)(t0, t1, dt, jnp.asarray(count).astype(int))


def _adaptive(request: Request, stepper: Stepper, t0: Array, t1: Array, y0: Array) -> Adaptive:
    functions, reads_time = request.functions, request.functions.read_time("f")
    timing, field, start, end, y0 = stop_gradient((request.timing, stepper.field, t0, t1, y0))
    rtol = _DEFAULT_RTOL[jnp.finfo(y0.dtype).bits] if timing.rtol is None else timing.rtol
    atol = None if timing.atol is None else functions.layout.flatten_sizes(timing.atol, "atol")
    horizon = end
    if functions.may_stop:
        beyond = start + jnp.sign(end) * natural_time(y0, field(start, y0))
        horizon = jnp.where(jnp.isinf(end), beyond, end)
    onset, reach = onsets(field, start, horizon, y0, reads_time and atol is None)
    disturbed = reads_time or functions.has("event")
    tolerance = Tolerance(
        rtol=jnp.asarray(rtol, y0.dtype),
        atol=atol,
        span=abs(horizon - start).astype(y0.dtype),
        onset=onset,
        reach=reach,
        reads_time=reads_time,
        can_settle=not disturbed,
        linear=jnp.asarray(linear_entries(field, start, y0)),
        implicit=not stepper.tableau.is_explicit,
    )
    # Looking for short features may take a quarter of `max_steps`.
    looks = min(LOOKS, max(request.length // 4, 1))
    shortest = jnp.maximum(abs(horizon - start) / looks, 4 * time_round_off(start, horizon))
    longest = timing.max_dt
    if longest is None and disturbed:
        longest = jnp.where(jnp.isinf(end), jnp.inf, shortest)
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
    )


def choose_plan(
    request: Request, parameters: list, stepper: Stepper, y0: Array
) -> tuple[Plan, Array]:
    """Also whether the times are valid. The savers are: dense, for `ys`, and one for each event."""
    functions, breaks = request.functions, request.timing.breaks
    controller = choose_controller(request, stepper, y0)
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
        detector = EventDetector(triggers, request.capacities, one_sided=any(map(is_rough, fields)))
    report = progress.reporter(controller.t0, controller.t1) if request.progress else None
    loop = request.length, request.open_ended, request.checkpoints, report
    return Plan(controller, tuple(savers), stop_times, detector, *loop), valid


def _saver(request: Request, parameters: list, controller: Controller) -> tuple[Saver, Array]:
    """The saver, and whether its times are sorted and inside the span."""
    times, observe = request.timing.save_times, request.functions.observer(parameters)
    if times is None:
        steps = StepSaver(
            observe, request.length, isinstance(controller, Grid), request.diagnostics
        )
        return steps if request.timing.save_steps else Saver(observe), jnp.array(True)
    slack = time_round_off(controller.t0, controller.finite_end(times), jnp.finfo(times.dtype).eps)
    ends = jnp.minimum(controller.t0, controller.t1), jnp.maximum(controller.t0, controller.t1)
    times, direction = times.astype(controller.t0.dtype), controller.direction
    # Only what rounding put outside is moved, and its derivative is left whole.
    inside = times + stop_gradient(jnp.clip(times, *ends) - times)
    valid = jnp.all(jnp.abs(inside - times) <= slack) & jnp.all(direction * jnp.diff(inside) >= 0)
    rising = lambda ts: stop_gradient(jnp.append(direction * ts, jnp.inf))  # noqa: E731
    if not request.lands_on_times:
        return TimeSaver(observe, inside, direction, rising(inside)), valid
    tiny = jnp.finfo(times.dtype).tiny
    earliest = stop_gradient(inside - direction * (2 * controller.round_off(inside) + tiny))
    at_start = jnp.sum(direction * (earliest - controller.t0) < 0)
    return LandingSaver(observe, inside, direction, rising(earliest), at_start), valid
