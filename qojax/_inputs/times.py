"""Check the span, the steps, the tolerances and the times to save."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._backend.trees import record
from .._loop.controllers import count_steps, time_round_off
from .limits import check_size, check_step_count
from .state import as_arrays, concrete

_DISTANT = 64  # a span is distant if it starts more than this many of its lengths from zero
_MOST_ROUNDING = 1e-3  # as a fraction of the span


@record
class Timing:
    """The user's choices about time, as arrays."""

    t0: Any
    t1: Any
    dt: Any
    rtol: Any
    atol: Any
    max_dt: Any
    save_times: Any
    breaks: Any
    count: Any  # of fixed steps, if known now
    origin: Any  # the times are counted from here
    adaptive: bool = eqx.field(static=True)
    save_steps: bool = eqx.field(static=True)


def check_timing(
    t_span: Any,
    dt: Any,
    steps: Any,
    rtol: Any,
    atol: Any,
    max_dt: Any,
    save_at: Any,
    breaks: Any,
    may_stop: bool,
) -> Timing:
    if steps is not None and dt is not None:
        raise ValueError("Both `dt` and `steps` are given. Give the step size or their number.")
    if steps is not None and (rtol is not None or atol is not None):
        raise ValueError(
            "`steps` fixes the steps, while `rtol` and `atol` ask for adaptive ones. Drop one."
        )
    try:
        t0, t1 = t_span
    except (TypeError, ValueError):
        raise ValueError(
            f"`t_span` is {t_span!r}. Give (t0, t1); times to save go in `save_at`."
        ) from None
    coarsest = coarsest_round_off(t0, t1, dt)
    t0, t1 = _scalar(t0, "t_span"), _scalar(t1, "t_span", finite=False)
    endless = (known := concrete(t1)) is not None and not np.isfinite(known)
    if endless and (np.isnan(t1) or not may_stop or steps is not None):
        raise ValueError(
            f"`t_span` holds {t1}. Give a finite number. The end may be infinite only with a "
            "terminal `event`, and without `steps`."
        )
    adaptive = rtol is not None or atol is not None or (dt is None and steps is None)
    if max_dt is not None:
        if not adaptive:
            raise ValueError(
                "`max_dt` bounds adaptive steps, while `dt` or `steps` alone fixes them. Drop one, "
                "or give `rtol` to make `dt` the first try."
            )
        max_dt = _scalar(max_dt, "max_dt", finite=False)
        if (known := concrete(max_dt)) is not None and not known > 0:
            raise ValueError(f"`max_dt` is {max_dt}. Give a positive step size, or leave it out.")

    count = None
    if steps is not None:
        count = positive_integer(steps, "steps")
        check_step_count(count, "steps", "Take fewer.")
    if dt is not None:
        dt = _scalar(dt, "dt")
        if concrete(dt) == 0:
            raise ValueError("`dt` is 0. Give a positive step size, or leave it out.")
        known = [concrete(x) for x in (t0, t1, dt)]
        if not (adaptive or endless) and all(x is not None for x in known):
            with np.errstate(over="ignore"):
                needed = float(count_steps(*known, eps=coarsest, numpy=np))
            check_step_count(needed, "dt", "Use a larger `dt` or a shorter `t_span`.")
            count = int(needed)

    rtol = None if rtol is None else _scalar(rtol, "rtol")
    atol = None if atol is None else sizes(atol, "atol", zero_allowed=True)
    if rtol is not None and (known := concrete(rtol)) is not None and known < 0:
        raise ValueError(f"`rtol` is {rtol}. Give a tolerance that is not negative.")

    save_steps = isinstance(save_at, str)
    if save_steps and save_at != "steps":
        raise ValueError(f'`save_at` is {save_at!r}. Give None, "steps" or an array of times.')
    times = None if save_steps or save_at is None else _save_times(save_at, t0, t1)
    counted = None if count is None else np.asarray(count)
    return Timing(
        t0,
        t1,
        dt,
        rtol,
        atol,
        max_dt,
        times,
        _breaks(breaks),
        counted,
        np.zeros(()),
        adaptive,
        save_steps,
    )


def in_working_precision(timing: Timing, movable: bool) -> Timing:
    """Round the times. If `movable`, shift a distant span to zero, where floats are finest."""
    t0, t1, times, origin = timing.t0, timing.t1, timing.save_times, timing.origin
    start, end = concrete(t0), concrete(t1)
    if start is not None and end is not None and start != end and np.isfinite(end):
        start, span = np.asarray(start, float), abs(float(end) - float(start))
        if abs(start) > _DISTANT * span and movable and not isinstance(times, jax.core.Tracer):
            t0, t1, origin = t0 - start, t1 - start, start
            if times is not None:
                first, last = sorted((0.0, float(end - start)))
                times = np.clip(np.asarray(times, float) - start, first, last)
        else:
            check_resolution(float(start), float(end), timing.count, "t_span")
    # A float32 array keeps its type, which tells how far past the span rounding may have put it.
    if times is not None and times.dtype != np.float32:
        times = _rounded(times)
    changes = {"t0": t0, "t1": t1, "dt": timing.dt, "rtol": timing.rtol, "max_dt": timing.max_dt}
    changes["breaks"] = timing.breaks
    changes = {name: x if x is None else _rounded(x) for name, x in changes.items()}
    return dataclasses.replace(timing, **changes, save_times=times, origin=origin)


def check_resolution(start: float, end: float, count: Any, name: str) -> None:
    ends, span = _rounded(np.array([start, end])), abs(end - start)
    spacing = float(np.spacing(np.max(abs(ends))))
    if abs(abs(np.diff(ends.astype(float))[0]) - span) > _MOST_ROUNDING * span or (
        count is not None and count > 1 and spacing > min(2 / count, 10 * _MOST_ROUNDING) * span
    ):
        bits = ', or call jax.config.update("jax_enable_x64", True)' * (ends.dtype == np.float32)
        raise ValueError(
            f"`{name}` runs from {start!r} to {end!r}, where times in {ends.dtype} are "
            f"{spacing:.2g} apart: too coarse for this span and its steps. Count the time from "
            f"its start{bits}."
        )


def positive_integer(value: Any, name: str) -> int:
    try:
        whole: Any = int(value) if isinstance(value, float) and value.is_integer() else value
        if (number := operator.index(whole)) >= 1 and not isinstance(value, bool):
            return number
    except TypeError:
        pass
    raise ValueError(f"`{name}` is {value!r}. Give a positive integer that is not traced.")


def sizes(tree: Any, name: str, zero_allowed: bool = False) -> Any:
    tree = as_arrays(tree, name)
    for leaf in map(concrete, jax.tree.leaves(tree)):
        if leaf is not None and (
            leaf.dtype.kind == "c"
            or not np.all(np.isfinite(leaf) & ((leaf >= 0) if zero_allowed else (leaf > 0)))
        ):
            kind = "not negative" if zero_allowed else "positive"
            raise ValueError(f"`{name}` holds {leaf}. Give real numbers, finite and {kind}.")
    return tree


def _scalar(value: Any, name: str, finite: bool = True) -> Any:
    array = as_arrays(value, name)
    if not eqx.is_array(array) or array.ndim or array.dtype.kind == "c":
        raise ValueError(f"`{name}` holds {value!r} where one real number belongs. Give a scalar.")
    if finite and (known := concrete(array)) is not None and not np.isfinite(known):
        raise ValueError(f"`{name}` holds {value}. Give a finite number.")
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array, np.float64)


def _rounded(value: Any) -> Any:
    return value.astype(jnp.result_type(float))


def coarsest_round_off(*values: Any) -> float:
    dtypes = [x.dtype for x in values if eqx.is_inexact_array(x)]
    return max(float(jnp.finfo(dtype).eps) for dtype in [np.float64, *dtypes])


def _breaks(breaks: Any) -> Any:
    if breaks is None:
        return None
    times = as_arrays(np.asarray(breaks) if isinstance(breaks, range) else breaks, "breaks")
    times = times if eqx.is_array(times) else jnp.asarray(times)
    known = concrete(times)
    if times.ndim > 1 or times.dtype.kind in "bc" or (known is not None and np.isnan(known).any()):
        raise ValueError(
            f"`breaks` is {breaks!r}. Give a time, or a one-dimensional array of them."
        )
    return times.reshape(-1) if times.size else None


def _save_times(save_at: Any, t0: Any, t1: Any) -> Any:
    if isinstance(save_at, range):
        check_size(8 * len(save_at), "save_at", f"{len(save_at):,} times", "Save at fewer.")
        save_at = np.arange(save_at.start, save_at.stop, save_at.step)
    times = as_arrays(save_at, "save_at")
    times = times if eqx.is_array(times) else jnp.asarray(times)
    if times.ndim > 1 or times.size == 0 or times.dtype.kind in "bc":
        raise ValueError(
            f"`save_at` has shape {times.shape} and type {times.dtype}. "
            'Give None, "steps" or a one-dimensional array of times.'
        )
    times = times.reshape(-1)
    known, start, end = map(concrete, (times, t0, t1))
    if known is not None and start is not None and end is not None:
        last = end if np.isfinite(end) else known
        slack = time_round_off(start, last, coarsest_round_off(_rounded(known), known))
        if not np.all((known >= min(start, end) - slack) & (known <= max(start, end) + slack)):
            raise ValueError(
                f"`save_at` runs from {known.min()} to {known.max()}, outside `t_span` "
                f"({start}, {end}). Keep the times inside the span, or widen it."
            )
        if np.any(np.diff(known.astype(float)) * np.sign(end - start) < 0):
            raise ValueError("`save_at` is not sorted. Order the times from t0 towards t1.")
    return times
