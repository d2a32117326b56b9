"""What can be known of `f` before a step: its forcing, its linear entries and its features."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.compat import Equation, apply_equation, called, evaluate
from .._backend.structure import is_affine
from .._backend.traced import Traced, pieces, reads, trace
from .._stages.explicit import Field, Stages
from .._stages.implicit import SplitField
from .tolerance import NEGLIGIBLE, first_feeding

# A feature 1% of the span wide holds one of this many equally spaced times.
LOOKS = 128
_LONG, _MOST_PIECES, _DIFFERENCES = 100, 64, 8
_UNKNOWN = 1e-16  # squared, it is the expected size of a zero entry, relative to the others


def onsets(f: Field, t0: Array, t1: Array, y0: Array, looks: Any) -> tuple[Array, Array]:
    """Return a negligible size for each entry that starts at zero, and the most forcing could add.

    `f` is read at `looks` times, unless that is None.
    """
    span, first = abs(t1 - t0).astype(y0.dtype), f(t0, y0)

    def strongest(look: Array, so_far: Array) -> Array:
        forcing = abs(f(t0 + (t1 - t0) * (look + 0.5) / looks, y0) - first)
        return jnp.where((forcing > so_far) & (forcing < jnp.inf), forcing, so_far)

    forcing = jnp.zeros_like(y0)
    if looks is not None:
        forcing = lax.fori_loop(0, looks, strongest, forcing)
    sizes = jnp.maximum(abs(y0), span / LOOKS * jnp.maximum(forcing, abs(first)))
    least = jnp.min(sizes, where=sizes > 0, initial=jnp.max(sizes))
    expected = jnp.maximum(span / LOOKS * forcing, least * _UNKNOWN * _UNKNOWN)
    return jnp.where(y0 == 0, NEGLIGIBLE * expected, 0), span * jnp.max(forcing + abs(first))


def is_smooth_in_time(f: Field, t0: Array, t1: Array, y0: Array, looks: Array, rtol: Any) -> Array:
    """Whether `looks` samples in time show no short feature, judging by eighth differences."""
    y = jnp.where(y0 == 0, 1e-3 * (jnp.max(abs(y0)) + ~jnp.any(y0)), y0)  # zeros can mask terms
    count = jnp.where(looks > 1, looks + _DIFFERENCES, 0)

    def look(index: Array, seen: tuple) -> tuple:
        value = f(t0 + (t1 - t0) * (index + 0.5) / count, y)
        differences = jnp.cumsum(jnp.vstack([value, -seen[0]]), axis=0)
        roughness = jnp.where(index < _DIFFERENCES, 0, jnp.maximum(seen[1], abs(differences[-1])))
        return differences[:-1], roughness, jnp.maximum(seen[2], abs(value))

    zeros = jnp.zeros_like(y0)
    start = jnp.stack([zeros] * _DIFFERENCES), zeros, zeros
    _, roughness, size = lax.fori_loop(0, count, look, start)
    return jnp.all(roughness <= (rtol + 2**_DIFFERENCES * 4 * jnp.finfo(y0.dtype).eps) * size)


def sizes_in_reach(f: Field, t0: Array, t1: Array, y0: Array) -> Array:
    """Return each entry's size, raised to its `Feeding` size and to the least nonzero size."""
    slope = f(t0, y0)
    span = jnp.where(jnp.isinf(t1), natural_time(y0, slope), abs(t1 - t0)).astype(y0.dtype)
    sizes = jnp.where(jnp.any(y0), abs(y0), span / LOOKS * abs(slope))
    least = jnp.min(sizes, where=sizes > 0, initial=jnp.max(sizes))
    return jnp.fmax(jnp.maximum(sizes, least), first_feeding(f, t0, y0, span).sizes)


def linear_entries(f: Traced | SplitField, t: Array, y: Array) -> np.ndarray:
    """Mark the entries whose slopes are provably linear in y, with constant coefficients."""
    if isinstance(f, SplitField):
        return np.all([linear_entries(g, t, y) for g in (f.explicit, f.implicit) if g], axis=0)

    def is_linear(piece: Traced) -> bool:
        product = lambda t, x: jax.jvp(lambda y: piece(t, y), (x,), (x,))[1]  # noqa: E731
        return is_affine(piece) and not reads(trace(product, t, y).jaxpr, -2)

    parts = pieces(f, _MOST_PIECES)
    return np.repeat([is_linear(part) for part in parts], [part.shapes.size for part in parts])


def natural_time(y: Array, slope: Array) -> Array:
    """Return a time far longer than y takes to change by its own size, or 1 if that is unknown."""
    time = _LONG * jnp.max(abs(y)) / jnp.max(abs(slope))
    return jnp.where((time > 0) & (time < jnp.inf), time, 1)


# Keep a step from passing over a feature of `f` that none of its stages would see. Far from a hill
# exp(-q²) the slopes are constant and the error estimate is nothing, but the exponent still says
# how far away the hill is. So the arguments of such operations are watched.


_FLAT_FAR_AWAY = {"exp", "exp2", "expm1", "tanh", "cosh", "logistic", "erf", "erfc"}
_SWITCHES = {"lt", "le", "gt", "ge", "max", "min"}
_WIDTH = 2  # of the part of those functions that is not flat
_MOST_CHANGE = 2  # times the distance from the feature
_FINEST = 2**-13  # times the shortest step for a switch: a floor, as an argument may jump or be 0


def overreach(f: Field, stages: Stages, shortest: Array) -> Array:
    """Return the ratio of the step to the longest safe one.

    In a safe step no argument changes by much more than its distance from its feature. A switch has
    no width, so for it the `shortest` step counts as safe.
    """
    traced = trace(f, stages.times[0], stages.start)

    def arguments(t: Array, y: Array) -> list[tuple]:
        found: list[tuple] = []
        inputs = [(x, False) for x in traced.constants] + [(t, False), (y, True)]
        evaluate(traced.jaxpr, inputs, partial(_noting, found), lambda x, _: (x, False))
        return found

    watched = trace(lambda t, y: [x for x, *_ in arguments(t, y)], stages.times[0], stages.start)
    worst = jnp.zeros((), stages.h.dtype)
    if not watched.jaxpr.outvars:
        return worst
    samples = [
        arguments(stages.times[i], stages.states[i]) for i in (0, len(stages.times) // 3, -1)
    ]
    for (first, width, share), (middle, *_), (last, *_) in zip(*samples, strict=True):
        change = jnp.maximum(abs(middle - first), abs(last - first))
        distance = jnp.minimum(abs(first), jnp.minimum(abs(middle), abs(last))) + width
        ratios = change / (_MOST_CHANGE * distance)
        ratio = jnp.max(ratios, where=ratios > 0, initial=0)
        ratio = jnp.minimum(ratio, abs(stages.h) / (share * shortest))
        worst = jnp.maximum(worst, ratio.astype(worst.dtype))
    return worst


def _noting(found: list, equation: Equation, operands: list[tuple[Any, bool]]) -> list:
    """Evaluate an equation on (value, depends on y) pairs; add watched arguments to `found`."""
    name, body = equation.primitive.name, called(equation)
    if body is not None:
        return evaluate(body, operands, partial(_noting, found), lambda x, _: (x, False))
    values, varying = [x for x, _ in operands], [flag for _, flag in operands]
    if any(varying) and jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
        if name in _FLAT_FAR_AWAY:
            found.append((values[0], _WIDTH, _FINEST))
        elif name in _SWITCHES:
            found.append((values[0] - values[1], 0, 1))
        elif name == "div" and varying[1]:
            found.append((values[1], 0, _FINEST))
        elif name in ("pow", "rsqrt") or (name == "integer_pow" and equation.params["y"] < 0):
            found.append((values[0], 0, _FINEST))
    return [(x, any(varying)) for x in apply_equation(equation, values)]
