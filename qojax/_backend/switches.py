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

from .._status import is_library_file
from .compat import (
    ELEMENTWISE,
    Equation,
    Jaxpr,
    apply_equation,
    avals_of,
    called,
    contains,
    evaluate,
    opened,
    scan_counts,
    source_line,
)
from .traced import Traced
from .trees import differentiable_if

_COMPARING = "lt", "le", "gt", "ge", "sign", "signbit"
_ROUNDING = "floor", "ceil", "round", "convert_element_type", "rem", "atan2"
_CHOOSING = "argmax", "argmin", "searchsorted"
_KINKS = "abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"
_KEEPING_ZERO = "neg abs sqrt square sin tanh expm1 div convert_element_type broadcast_in_dim"


class Held(NamedTuple):
    value: Any
    modes: Array  # that each switch would take, given those before it
    levels: Array


def held(function: Traced, modes: Array | None, *arguments: Array) -> Held:
    """Evaluate the function with its switches held in `modes`, except where those are NaN."""
    results, *rest = _held(function.jaxpr, [*function.constants, *arguments], modes)
    return Held(jax.tree.unflatten(function.code.structure, results), *rest)


def is_rough(function: Traced, *others: str) -> bool:
    """Whether it may have a jump or a kink, or holds one of the `others`."""
    kinks = (contains(function.jaxpr, name) for name in (*_KINKS, *others))
    return any(map(_holds_a_switch, function.jaxpr.eqns)) or any(kinks)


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
        name, bodies = equation.primitive.name, _bodies(equation)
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
        if not _is_switch(equation):
            return results
        if name == "rem":
            x, period = operands
            turns = lax.stop_gradient(jnp.round((x - results[0]) / period))
            more = turns - hold(turns, x / period - jnp.round(x / period))
            return [results[0] + more * period]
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
    name = _name(equation)
    if name in _COMPARING:
        return jnp.asarray(x - other)
    if name in ("argmax", "argmin"):
        rows = jnp.moveaxis(x if name == "argmax" else -x, equation.params["axes"][0], -1)
        best, places = lax.top_k(rows, min(2, rows.shape[-1]))
        return (best[..., 0] - best[..., -1]) * jnp.sign(places[..., 0] - places[..., -1])
    if name == "searchsorted":
        below, above = other - x[jnp.maximum(mode - 1, 0)], other - x[jnp.minimum(mode, len(x) - 1)]
        return jnp.where(abs(below) < abs(above), below, above)
    return x - (jnp.floor(x) + 0.5 if name == "round" else jnp.round(x))


def _is_switch(equation: Equation) -> bool:
    name, kinds = _name(equation), avals_of([*equation.invars, *equation.outvars])
    return (
        name in (*_COMPARING, *_ROUNDING, *_CHOOSING)
        and jnp.issubdtype(kinds[0].dtype, jnp.floating)
        and (name != "convert_element_type" or jnp.issubdtype(kinds[-1].dtype, jnp.integer))
        and (name != "searchsorted" or (kinds[0].ndim, len(kinds)) == (1, 3))
    )


def _name(equation: Equation) -> str:
    """Two of `jax.numpy`'s switches are calls, and no primitives."""
    inner = equation.params["name"] if equation.primitive.name == "jit" else None
    return inner if inner in ("signbit", "searchsorted") else equation.primitive.name


def _bodies(equation: Equation) -> list:
    """What the equation calls, if that holds a switch.

    A loop under a custom derivative is a solver, whose comparisons are no jumps of its result.
    """
    name, body = equation.primitive.name, called(equation)
    if name == "scan" and scan_counts(equation):
        body = equation.params["jaxpr"]
    bodies = list(equation.params["branches"]) if name == "cond" else [body] * (body is not None)
    jaxprs: list = [opened(x) for x in bodies]
    opaque = ("scan", "while", "pure_callback") * name.startswith("custom")
    if _is_switch(equation) or any(contains(x, kind) for x in jaxprs for kind in opaque):
        return []
    return bodies if any(_holds_a_switch(e) for x in jaxprs for e in x.eqns) else []


def _holds_a_switch(equation: Equation) -> bool:
    return _is_switch(equation) or bool(_bodies(equation))


class _Facts(NamedTuple):
    """What is known of an array without its value."""

    key: int  # equal for equal expressions, and 0 for zero
    flows: bool  # it depends on the time or the state
    varied: bool  # it depends on something that is differentiated
    zero_with: frozenset = frozenset()  # the keys of arrays, at each of whose zeros it is zero
    jumps: frozenset = frozenset()  # each is the key of a level, or None, and a source line


def moving_jumps(jaxpr: Jaxpr, varied: Sequence[bool] | None) -> set[str]:
    """The source lines of the switches across which a function of (..., t, y) may jump, and which
    depend on an argument that is `varied`; by default all are.

    A switch makes no jump if all that it chooses among is zero there, as in upwinding.
    """
    if not any(map(_holds_a_switch, jaxpr.eqns)):
        return set()
    keys: dict = {}

    def key_of(*expression: Any) -> int:
        return keys.setdefault(expression, len(keys) + 1)

    def constant(value: Any, _: Any) -> _Facts:
        number = np.isscalar(value) or (isinstance(value, np.ndarray) and not value.ndim)
        key = key_of(float(np.real(value)) if number else object())
        return _Facts(0 if number and value == 0 else key, False, False)

    def rule(line: str, equation: Equation, operands: list[_Facts]) -> list[_Facts]:
        name, own = _name(equation), source_line(equation)
        line = own if own and not is_library_file(own) else line
        inside = lambda body, facts: evaluate(body, facts, lambda *x: rule(line, *x), constant)  # noqa: E731
        if name == "jit":
            return inside(equation.params["jaxpr"], operands)
        flows, moves = any(x.flows for x in operands), any(x.varied for x in operands)
        jumps, ids = {jump for x in operands for jump in x.jumps}, [x.key for x in operands]
        for body in _bodies(equation):
            unknown = [_Facts(key_of(object()), flows, moves) for _ in operands[name == "cond" :]]
            jumps |= {jump for x in inside(body, unknown) for jump in x.jumps}
        if _is_switch(equation) and flows and moves:
            level = key_of("sub", 0, *ids) if len(ids) == 2 and all(ids) else max(ids)
            jumps.add((level if name in _COMPARING else None, line))

        factors = operands if name == "mul" else operands[:1] * _keeps_zero(equation)
        terms = {"select_n": operands[1:], "add": operands, "sub": operands}.get(name, [])
        zeros = [x.zero_with | {x.key} for x in factors or terms if x.key]
        zeros = (frozenset.union if factors else frozenset.intersection)(*zeros or [frozenset()])
        if name == "div":
            zeros -= operands[1].zero_with | {ids[1]}
        aligned = name in ELEMENTWISE or _keeps_zero(equation)
        jumps = frozenset((at if aligned else None, x) for at, x in jumps if at not in zeros)
        if factors and (ids == [0] or name == "convert_element_type"):
            return operands
        params = "" if name == "sub" else str(equation.params) if not called(equation) else object()
        results = range(len(equation.outvars))
        return [
            _Facts(key_of(f"{name}{params}", i, *ids), flows, moves, zeros, jumps) for i in results
        ]

    places = range(-len(jaxpr.invars), 0)
    inputs = [_Facts(key_of(object()), i >= -2, not varied or varied[i]) for i in places]
    results = evaluate(jaxpr, inputs, lambda *x: rule("", *x), constant)
    return {line for result in results for _, line in result.jumps}


def _keeps_zero(equation: Equation) -> bool:
    """Whether each entry of the result is zero if that of the first operand is."""
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        return avals_of(equation.invars)[0].size == 1
    powers = name == "integer_pow" and equation.params["y"] > 0
    return powers or (name in _KEEPING_ZERO.split() and not _is_switch(equation))
