"""The clock that a request asks for, with its defaults."""

import jax.numpy as jnp
from jax import Array

from .._inputs.request import Request
from .._jax.trees import frozen
from .._loop.adaptive import Adaptive
from .._loop.clocks import BrokenGrid, Clock, Grid, Stride, count_steps, time_round_off
from .._loop.survey import LOOKS, linear_entries, natural_time, onsets
from .._loop.tolerance import Tolerance
from .._projection.stepper import Stepper

_DEFAULT_RTOL = {32: 1e-5, 64: 1e-8}  # by the bits of the state


def choose_clock(request: Request, stepper: Stepper, y0: Array) -> Clock:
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
        count = jnp.minimum(count_steps(*frozen((t0, t1, dt))), 2.0**31 - 2**8)
    return (BrokenGrid if request.stops else Grid)(t0, t1, dt, jnp.asarray(count).astype(int))


def _adaptive(request: Request, stepper: Stepper, t0: Array, t1: Array, y0: Array) -> Adaptive:
    functions, reads_time = request.functions, request.functions.read_time("f")
    timing, field, start, end, y0 = frozen((request.timing, stepper.field, t0, t1, y0))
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
