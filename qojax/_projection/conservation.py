"""Whether `f` conserves the functions that are held.

It does if dG/dt = ∇G·f + ∂G/∂t is round-off at the states of the solution. For a constraint that is
so only on the exact solution, so a rate may also pass through zero within the solution's error.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import pseudo_random, select
from .._linalg.dense import conjugate_residuals
from .._stages.explicit import Field
from .invariants import Invariants

# The solution's error is taken to lie between these shares of the distance that it has travelled.
_LEAST_ERROR, _MOST_ERROR = 0.03, 0.25
_FIRST_ERROR = 1e-4  # the smallest such share, just after the start
_NEIGHBOURS = 8
_FAINT = 30  # times √eps


def drift_rates(invariants: Invariants, t: Array, y: Array, slope: Array, span: Array) -> Array:
    """Return |dG/dt| over the size of its terms, or zero if it is round-off or G is dissipated."""
    rates = jnp.abs(invariants.rates(t, y, slope))
    terms = invariants.effects(t, y, 1, abs(slope))
    precision = jnp.finfo(y.dtype)
    noise, flushed = float(precision.eps) ** 0.5, float(precision.tiny / precision.eps)
    # Near an equilibrium the slope itself is noise, so the change must also show over the span.
    least = noise * invariants.effects(t, y, 0, abs(y))
    least += 64 * noise**2 * invariants.term_sizes(t, y)
    drifts = (rates > noise * terms + flushed) & (rates * jnp.abs(span) > least)
    return invariants.where_dissipated(0, jnp.where(drifts, rates / terms, 0))


def possible_error(travel: Array, move: Array, steps: Array, order: int) -> Array:
    """Return a generous bound on each entry's error after `steps` steps like `move`."""
    turn = 4 * jnp.max(abs(move)) / jnp.max(travel)
    share = _LEAST_ERROR + steps * turn ** (order + 1) / math.factorial(order + 1)
    return jnp.fmin(share, _MOST_ERROR).astype(travel.dtype) * travel


class Past(NamedTuple):
    """The range of states, the steps and the time of the earlier solves that this one resumes."""

    lowest: Array
    highest: Array
    steps: Array
    time: Array


def defects_of_a_run(
    invariants: Invariants, f: Field, ts: Array, ys: Array, h: Array, order: int, past: Past | None
) -> Array:
    """Return the largest `defects` at these states of a run with steps of about h.

    The first state is the start. A short midpoint step from there is checked too: its error is
    tiny, so a false rate cannot pass for the drift of a constraint.
    """
    short, reach = h.astype(ys.dtype) / 4, jnp.max(abs(ys - ys[0]), axis=0)
    span, steps, is_exact = abs(ts[-1] - ts[0]), 0, True
    if past is not None:
        reach = jnp.maximum(reach, past.highest - past.lowest)
        span, steps, is_exact = span + past.time, past.steps, past.steps == 0
    first = short * f(ts[0], ys[0])
    second = short * f(ts[0] + h / 8, ys[0] + first / 2)
    turn = jnp.max(abs(second - first)) / jnp.max(abs(first)) + jnp.max(abs(first)) / jnp.max(reach)
    near = jnp.fmin(_FIRST_ERROR + 16 * turn**3, 1) * (reach + abs(second))

    def at(point: tuple[Array, Array, Array]) -> Array:
        t, y, is_near = point
        move = h.astype(y.dtype) * (slope := f(t, y))
        error = possible_error(reach + abs(move), move, steps + (t - ts[0]) / h, order)
        error, origin = jnp.where(is_near, near, error), select(is_near, (ts[0], ys[0]), (t, y))
        return defects(invariants, f, (t, y, slope), span, error, origin)

    points = jnp.append(ts, ts[0] + h / 4), jnp.vstack([ys, ys[0] + second])
    return lax.map(at, (*points, is_exact & (jnp.arange(len(ts) + 1) == len(ts)))).max(0)


def defects(
    invariants: Invariants, f: Field, point: tuple, span: Array, error: Array, origin: tuple
) -> Array:
    """Return the `drift_rates` at a time, state and slope that the state's `error` cannot explain.

    That error leaves the conserved functions as they are at the `origin`, a time and a state.
    """
    (t, y, slope), eps = point, float(jnp.finfo(error.dtype).eps)
    drifts = drift_rates(invariants, t, y, slope, span)

    def rates_beside(index: Array) -> Array:
        """The first neighbour is just off any kink at y. The others come in opposite pairs."""
        least = jnp.where(error > 0, eps**0.5 * error + 4 * eps * abs(y), 0)
        distance = jnp.where(index == 0, least, jnp.where(index % 2, error, -error))
        beside = y + distance * pseudo_random(y, (index + 1) // 2)
        beside = _on_the_level(invariants, t, beside, invariants.values(*origin), error)
        return invariants.rates(t, beside, f(t, beside))

    def unexplained() -> Array:
        rates = lax.map(rates_beside, jnp.arange(_NEIGHBOURS + 1))
        shares = rates / invariants.rates(*point)
        # A faint rate may be noise inside `f`, which has one sign at all of them by chance.
        noisy = (drifts < _FAINT * eps**0.5) & jnp.any(abs(shares - 1) > 0.5, 0)
        return jnp.where((shares[0] < 0.5) | jnp.any(shares < -1 / 16, 0) | noisy, 0, drifts)

    return lax.cond(unvmap_any(jnp.any(drifts > 0)), unexplained, lambda: drifts)


def _on_the_level(invariants: Invariants, t: Array, y: Array, levels: Array, sizes: Array) -> Array:
    """Return a state near y at which the conserved functions have these levels."""
    change, pull = invariants.linear_maps(t, y)
    lengths = invariants.effects(t, y, 0, sizes)
    weights = invariants.where_dissipated(0, jnp.where(lengths > 0, 1 / lengths, 0))
    back = lambda multipliers: sizes * (sizes * pull(weights * multipliers))  # noqa: E731

    def newton(_: Array, state: Array) -> Array:
        residual = weights * (invariants.values(t, state) - levels)
        normal = lambda multipliers: weights * change(back(multipliers))  # noqa: E731
        return state - back(conjugate_residuals(normal, residual, jnp.asarray(1e-2, y.dtype))[0])

    return lax.fori_loop(0, 4, newton, y)
