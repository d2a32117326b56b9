"""Keep a step from passing over a feature of `f` that none of its stages would see.

Far from a hill exp(-q²) the slopes are constant and the error estimate is nothing, but the exponent
still says how far away the hill is. So the arguments of such operations are watched.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from .._jax.primitives import apply_equation, called, evaluate
from .._jax.traced import trace
from .._stages.explicit import Field, Stages

_FLAT_FAR_AWAY = {"exp", "exp2", "expm1", "tanh", "cosh", "logistic", "erf", "erfc"}
_SWITCHES = {"lt", "le", "gt", "ge", "max", "min"}
_WIDTH = 2  # of the part of those functions that is not flat
_MOST_CHANGE = 2  # times the distance from the feature
_FINEST = 2**-13  # of the shortest step for a switch; an argument may jump, or have a root


def overreach(f: Field, stages: Stages, shortest: Array) -> Array:
    """The step over the longest in which no argument changes by much more than its distance from
    its feature. For a switch, which has no width, the `shortest` step will do.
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


def _noting(found: list, equation: core.JaxprEqn, operands: list[tuple[Any, bool]]) -> list:
    """Evaluate an equation on values and on whether they depend on the state."""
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
