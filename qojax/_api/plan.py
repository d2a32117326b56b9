"""The savers and the stops that a request asks for."""

import jax.numpy as jnp
from jax import Array

from .._inputs.request import Request
from .._jax.switches import is_rough
from .._jax.trees import frozen
from .._loop.clocks import Clock, Grid, time_round_off
from .._loop.events import Watcher
from .._loop.integrate import Plan
from .._loop.landings import Landings
from .._loop.saving import EventSaver, Saver, StepSaver
from .._loop.saving_times import LandingSaver, NodeSaver, TimeSaver
from .._projection.stepper import Stepper
from . import progress
from .clock import choose_clock


def choose_plan(
    request: Request, parameters: list, stepper: Stepper, y0: Array
) -> tuple[Plan, Array]:
    """Also whether the times are valid. The savers are: dense, for `ys`, and one for each event."""
    functions, breaks = request.functions, request.timing.breaks
    clock = choose_clock(request, stepper, y0)
    saver, valid = _saver(request, parameters, clock)
    savers = [saver, *(EventSaver(None, *pair) for pair in enumerate(request.rooms))]
    if request.dense:
        savers.insert(0, StepSaver(None, request.length, isinstance(clock, Grid), False, True))
    times = [] if breaks is None else [breaks]
    valid &= clock.is_valid() & (jnp.isfinite(clock.t1 - clock.t0) | functions.may_stop)
    valid &= breaks is None or ~jnp.any(jnp.isnan(breaks))
    times += [saver.ts] if isinstance(saver, LandingSaver) else []
    landings = Landings.at(clock, jnp.concatenate(times)) if times else None
    watcher = None
    if triggers := functions.triggers(parameters):
        fields = functions.given(parameters, "f").values()
        watcher = Watcher(triggers, request.rooms, one_sided=any(map(is_rough, fields)))
    report = progress.reporter(clock.t0, clock.t1) if request.progress else None
    loop = request.length, request.open_ended, request.settings, report
    return Plan(clock, tuple(savers), landings, watcher, *loop), valid


def _saver(request: Request, parameters: list, clock: Clock) -> tuple[Saver, Array]:
    """The saver, and whether its times are sorted and inside the span."""
    times, observe = request.timing.save_times, request.functions.observer(parameters)
    if times is None:
        steps = StepSaver(observe, request.length, isinstance(clock, Grid), request.diagnostics)
        return steps if request.timing.save_steps else Saver(observe), jnp.array(True)
    slack = time_round_off(clock.t0, clock.finite_end(times), jnp.finfo(times.dtype).eps)
    ends = jnp.minimum(clock.t0, clock.t1), jnp.maximum(clock.t0, clock.t1)
    times, direction = times.astype(clock.t0.dtype), clock.direction
    # Only what rounding put outside is moved, and its derivative is left whole.
    inside = times + frozen(jnp.clip(times, *ends) - times)
    valid = jnp.all(jnp.abs(inside - times) <= slack) & jnp.all(direction * jnp.diff(inside) >= 0)
    rising = lambda ts: frozen(jnp.append(direction * ts, jnp.inf))  # noqa: E731
    if request.nodes is not None and isinstance(clock, Grid):
        return NodeSaver(observe, inside, request.nodes), valid
    if not request.lands_on_times:
        return TimeSaver(observe, inside, direction, rising(inside)), valid
    tiny = jnp.finfo(times.dtype).tiny
    earliest = frozen(inside - direction * (2 * clock.round_off(inside) + tiny))
    at_start = jnp.sum(direction * (earliest - clock.t0) < 0)
    return LandingSaver(observe, inside, direction, rising(earliest), at_start), valid
