"""Long arrays of short vectors, such as the offsets between all pairs of bodies, by component.

XLA vectorises along the last axis alone, and so does the library that it hands sums to. A column
keeps that axis, with one entry, which XLA drops.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from ..hints import stored
from ..primitives import ELEMENTWISE, apply_equation, avals_of, has_known_parameters
from .graph import Node
from .scope import Scope, Typed, Value

MOST_COLUMNS = 4
FEWEST_FOR_A_LIBRARY = 4096  # entries

Columns = list[Array]


def by_columns(
    scope: Scope, call: Callable[[Any, list], list], equation: core.JaxprEqn, operands: list[Value]
) -> list[Value] | None:
    """`call` evaluates a jaxpr. The result is joined, at no cost if only its columns are read."""
    rule, avals = _RULES.get(equation.primitive.name), avals_of(equation.invars)
    if rule is None or not has_known_parameters(equation):
        return None
    (result,) = avals_of(equation.outvars)
    wide = avals[0] if rule in (_summed, _sliced) else result
    # Taking a long array apart costs more than it gains, so columns start at an outer product.
    long = [x for x, aval in zip(operands, avals, strict=True) if _has_columns(aval)]
    if not (_has_columns(wide) and result.size) or (long and scope.columns.keys().isdisjoint(long)):
        return None
    axes = equation.params.get("broadcast_dimensions", [wide.ndim - 1])
    if list(axes) != sorted(axes):
        return None

    def applied(function: Callable, *arguments: list[Typed]) -> list[Typed]:
        closed = jax.make_jaxpr(function)(*([aval for _, aval in x] for x in arguments))
        results = call(closed, [value for x in arguments for value, _ in x])
        return list(zip(results, closed.out_avals, strict=True))

    def columns(value: Value, aval: Any) -> list[Typed]:
        if aval.shape[-1:] != wide.shape[-1:] or wide.ndim - 1 not in axes:
            return [(value, aval)]
        if (whole := scope.whole(value, aval)) not in scope.columns:
            scope.columns[whole] = applied(_split, [(value, aval)])
        return scope.columns[whole]

    parts = applied(functools.partial(rule, equation), *map(columns, operands, avals))
    if not parts[1:]:
        return [parts[0][0]]
    ((whole, _),) = applied(lambda x: lax.concatenate(x, result.ndim - 1), parts)
    if isinstance(whole, Node):
        scope.columns[whole] = parts
    return [whole]


def _has_columns(aval: Any) -> bool:
    return aval.size >= FEWEST_FOR_A_LIBRARY and 1 < aval.shape[-1] <= MOST_COLUMNS


def _split(whole: Columns) -> Columns:
    (x,) = whole
    return stored([lax.index_in_dim(x, k, x.ndim - 1) for k in range(x.shape[-1])])


def _entrywise(equation: core.JaxprEqn, *operands: Columns) -> Columns:
    count = max(map(len, operands))
    return [apply_equation(equation, [x[k % len(x)] for x in operands])[0] for k in range(count)]


def _broadcast(equation: core.JaxprEqn, x: Columns) -> Columns:
    (*others, count), axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(column, (*others, 1), axes) for column in x] * (count // len(x))


def _summed(equation: core.JaxprEqn, x: Columns) -> Columns:
    last, axes = x[0].ndim - 1, equation.params["axes"]
    others = [axis for axis in axes if axis != last]
    x = [column.squeeze(last) for column in x]
    if last in axes:
        return [lax.reduce_sum(functools.reduce(lax.add, x), others)]
    # The library is slow at whatever else XLA would hand it with the sum.
    return [lax.reduce_sum(column, others)[..., None] for column in stored(x)]


def _reversed(equation: core.JaxprEqn, x: Columns) -> Columns:
    return _entrywise(equation, x[::-1] if x[0].ndim - 1 in equation.params["dimensions"] else x)


def _sliced(equation: core.JaxprEqn, x: Columns) -> Columns:
    params = equation.params
    steps = params["strides"] or [1] * x[0].ndim
    *others, last = map(slice, params["start_indices"], params["limit_indices"], steps)
    return [column[*others] for column in x[last]]


_RULES: dict[str, Callable] = {
    **dict.fromkeys((*ELEMENTWISE, "add_any", "convert_element_type"), _entrywise),
    **{"broadcast_in_dim": _broadcast, "reduce_sum": _summed, "rev": _reversed, "slice": _sliced},
}
