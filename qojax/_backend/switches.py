"""Find the switches of a function: the operations that turn a real number into a discrete one.

A switch has a mode, which is its discrete result, and a level, which is zero where the mode
changes. With its modes held, a function goes on smoothly past its jumps.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compat import (
    Equation,
    apply_equation,
    avals_of,
    called,
    contains,
    evaluate,
    opened,
    scan_counts,
)
from .traced import Traced
from .trees import differentiable_if

COMPARING = "lt", "le", "gt", "ge", "sign", "signbit"
_ROUNDING = "floor", "ceil", "round", "convert_element_type", "rem", "atan2"
_CHOOSING = "argmax", "argmin", "searchsorted"
_ORDERING = "sort", "top_k"
_KINKS = "abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"


class Held(NamedTuple):
    value: Any
    modes: Array  # the mode that each switch would take, with the earlier ones held
    levels: Array


def held(function: Traced, modes: Array | None, *arguments: Array) -> Held:
    """Evaluate the function with its switches held in `modes`, except where those are NaN."""
    results, *rest = _held(function.jaxpr, [*function.constants, *arguments], modes)
    return Held(jax.tree.unflatten(function.code.structure, results), *rest)


def is_rough(function: Traced, *others: str) -> bool:
    """Whether the function may have a jump or a kink, or uses a primitive named in `others`."""
    kinks = (contains(function.jaxpr, name) for name in (*_KINKS, *others))
    return any(map(holds_a_switch, function.jaxpr.eqns)) or any(kinks)


def _held(jaxpr: Any, arguments: Sequence, given: Array | None) -> Held:
    modes, levels = [jnp.zeros(0)], [jnp.zeros(0)]

    def remaining() -> Array | None:
        return None if given is None else given[sum(map(len, modes)) :]

    def hold(mode: Array, level: Array) -> Array:
        wanted = remaining()
        modes.append(jnp.nan_to_num(mode.ravel().astype(float)))
        levels.append(level.ravel().astype(float))
        if wanted is None:
            return mode
        wanted = wanted[: mode.size].reshape(mode.shape)
        return jnp.where(jnp.isnan(wanted), mode, wanted.astype(mode.dtype))

    def joined(inner: Held) -> list:
        modes.append(inner.modes.ravel())
        levels.append(inner.levels.ravel())
        return inner.value

    def rule(equation: Equation, operands: list) -> list:
        name, bodies = equation.primitive.name, bodies_with_switches(equation)
        if name == "cond" and bodies:
            inputs = (differentiable_if(operands[0] == i, operands[1:]) for i in itertools.count())
            each = [joined(_held(x, next(inputs), remaining())) for x in bodies]
            return [lax.select_n(operands[0], *cases) for cases in zip(*each, strict=True)]
        if name == "scan" and bodies:
            return joined(_held_scan(equation, operands, remaining()))
        if bodies:
            return joined(_held(bodies[0], operands, remaining()))
        results = apply_equation(equation, operands)
        if name in ("sqrt", "pow") and given is not None and not jnp.iscomplexobj(results[0]):
            # A branch that is held past its guard is mirrored there.
            x = jnp.where(jnp.isnan(results[0]), -operands[0], operands[0])
            return apply_equation(equation, [x, *operands[1:]])
        if not is_switch(equation):
            return results
        if name == "rem":
            x, period = operands
            turns = lax.stop_gradient(jnp.round((x - results[0]) / period))
            more = turns - hold(turns, x / period - jnp.round(x / period))
            return [results[0] + more * period]
        if name in _ORDERING:
            axis, count, order, level = _order(equation, operands)
            order = hold(order, level)
            others = [jnp.take_along_axis(x, order, axis) for x in operands[count:]]
            return [*results[:count], *(others or [order])]
        if name == "atan2":
            more = (below := operands[0] < 0).astype(int) - hold(below, operands[0])
            return [results[0] + jnp.where(operands[1] < 0, 2 * np.pi * more, 0)]
        return [hold(results[0], _level(equation, results[0], *operands))]

    return Held(evaluate(jaxpr, arguments, rule, lambda x, _: x), *map(jnp.hstack, (modes, levels)))


def _held_scan(equation: Equation, operands: list, given: Array | None) -> Held:
    (fixed, carried), params = scan_counts(equation) or (0, 0), equation.params
    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    length = params["length"]

    def body(carry: list, inputs: tuple) -> tuple[list, Held]:
        one = _held(params["jaxpr"], [*operands[:fixed], *carry, *inputs[0]], inputs[1])
        return one.value[:carried], one._replace(value=one.value[carried:])

    def scan(given: Array | None) -> tuple[list, Held]:
        return lax.scan(body, start, (rows, given), length, params["reverse"])

    shape = jax.eval_shape(scan, None)[1].modes.shape
    end, found = scan(None if given is None else given[: np.prod(shape)].reshape(shape))
    return found._replace(value=[*end, *found.value])


def _level(equation: Equation, mode: Array, x: Array, other: Any = 0) -> Array:
    """The distance from the nearest change of mode, with a sign."""
    name = name_of(equation)
    if name in COMPARING:
        return jnp.asarray(x - other)
    if name in ("argmax", "argmin"):
        rows = jnp.moveaxis(x if name == "argmax" else -x, equation.params["axes"][0], -1)
        best, places = jnp.argmax(rows, -1, keepdims=True), jnp.arange(rows.shape[-1])
        second = jnp.argmax(jnp.where(places == best, -jnp.inf, rows), -1, keepdims=True)
        gap = jnp.subtract(*(jnp.take_along_axis(rows, i, -1) for i in (best, second)))
        return (gap * jnp.sign(best - second))[..., 0]
    if name == "searchsorted":
        below, above = other - x[jnp.maximum(mode - 1, 0)], other - x[jnp.minimum(mode, len(x) - 1)]
        return jnp.where(abs(below) < abs(above), below, above)
    return x - (jnp.floor(x) + 0.5 if name == "round" else jnp.round(x))


def _order(equation: Equation, operands: list) -> tuple[int, int, Array, Array]:
    """Return a sort's axis, its number of keys, the order, and each entry's level.

    The level is the gap to the nearer neighbour, which changes sign when the two trade places.
    """
    params, count = equation.params, equation.params.get("num_keys", 1)
    axis = params.get("dimension", params.get("axis", -1)) % operands[0].ndim
    keys = [-operands[0]] if "k" in params else operands[:count]
    places = lax.broadcasted_iota(jnp.int32, keys[0].shape, axis)
    *keys, order = lax.sort([*keys, places], axis, num_keys=count)
    key = next(x for x in keys if jnp.issubdtype(x.dtype, jnp.floating))
    gaps = jnp.diff(key, axis=axis) * jnp.sign(jnp.diff(order, axis=axis))
    below, above = (jnp.insert(gaps, i, jnp.inf, axis) for i in (0, gaps.shape[axis]))
    both = order, jnp.where(abs(below) < abs(above), below, above)
    order, level = (lax.slice_in_dim(x, 0, params.get("k"), axis=axis) for x in both)
    return axis, count, order, level


def is_switch(equation: Equation) -> bool:
    name, kinds = name_of(equation), avals_of([*equation.invars, *equation.outvars])
    if name in _ORDERING:  # the sorted keys have only kinks, but what moves with them jumps
        count = equation.params.get("num_keys", 1)
        floating = any(jnp.issubdtype(x.dtype, jnp.floating) for x in kinds[:count])
        return floating and len(equation.outvars) > count
    return (
        name in (*COMPARING, *_ROUNDING, *_CHOOSING)
        and jnp.issubdtype(kinds[0].dtype, jnp.floating)
        and (name != "convert_element_type" or jnp.issubdtype(kinds[-1].dtype, jnp.integer))
        and (name != "searchsorted" or (kinds[0].ndim, len(kinds)) == (1, 3))
    )


def name_of(equation: Equation) -> str:
    """Return the primitive's name, or that of a `jax.numpy` switch that is a `jit` call."""
    inner = equation.params["name"] if equation.primitive.name == "jit" else None
    return inner if inner in ("signbit", "searchsorted") else equation.primitive.name


def bodies_with_switches(equation: Equation) -> list:
    """What the equation calls, if that holds a switch.

    A loop under a custom derivative is a solver, whose comparisons do not make its result jump.
    """
    name, body = equation.primitive.name, called(equation)
    if name == "scan" and scan_counts(equation):
        body = equation.params["jaxpr"]
    bodies = list(equation.params["branches"]) if name == "cond" else [body] * (body is not None)
    jaxprs: list = [opened(x) for x in bodies]
    opaque = ("scan", "while", "pure_callback") * name.startswith("custom")
    if is_switch(equation) or any(contains(x, kind) for x in jaxprs for kind in opaque):
        return []
    return bodies if any(holds_a_switch(e) for x in jaxprs for e in x.eqns) else []


def holds_a_switch(equation: Equation) -> bool:
    return is_switch(equation) or bool(bodies_with_switches(equation))
