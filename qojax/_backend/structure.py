"""What the operations of a function say of its Jacobian, whatever its values."""

import itertools
import zlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .compat import ELEMENTWISE, Equation, apply_equation, avals_of, called, evaluate, scan_counts
from .traced import Traced
from .trees import pseudo_random, record

_LINEAR_IN_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "reduce_window_sum", "cumsum", "fft"),
    *("conj", "real", "imag", "complex", "concatenate", "stack", "unstack", "split", "pad"),
    *("slice", "copy", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "tile"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_INDEXED = {"select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
# These only add, multiply and move their floating-point operands.
POLYNOMIAL = _LINEAR_IN_ALL | _PRODUCTS | _INDEXED


def is_affine(function: Traced) -> bool:
    """Whether f(t, y) is sure to be affine in y. Any operation not known here means no."""
    degrees = [0] * len(function.constants) + [0, 1]
    return max(evaluate(function.jaxpr, degrees, _degrees, lambda *_: 0)) <= 1


def _degrees(equation: Equation, operands: list[int]) -> list[int]:
    """Return each result's degree in y. 2 stands for anything not affine, such as an index."""
    name, degree = equation.primitive.name, max(operands, default=0)
    if name == "jit":
        return evaluate(equation.params["jaxpr"], operands, _degrees, lambda *_: 0)
    if name == "convert_element_type":
        linear = equation.params["new_dtype"].kind in "fc"
    elif name in _PRODUCTS:
        linear = sum(operands) == 1
    else:
        linear = not operands[1] if name == "div" else name in POLYNOMIAL
    return [degree if linear or not degree else 2] * len(equation.outvars)


# Evaluate a Jacobian-vector product so that it has the structure of all times, states and `args`.
# Each coefficient becomes a pseudo-random number of order one. Only what is zero or equal in the
# program itself, or in its fixed arrays, stays so.


FIXED, GENERIC, TANGENT = range(3)


class UnknownStructure(Exception):
    """The tangent meets an operation whose pattern may depend on values that are not fixed."""


@record
class Value:
    array: Any  # unless it is fixed, floats also stand for integers and booleans
    kind: int = eqx.field(static=True)


def anything(like: Any, seed: Any, causes: Sequence[Value] = ()) -> Value:
    """Return pseudo-random numbers shaped like `like`, which in a loop vary with their `causes`."""
    numbers = [x for x in causes if not jnp.issubdtype(x.array.dtype, jax.dtypes.prng_key)]
    sums = [jnp.sum(scaled(_floats(x, GENERIC).array)) for x in numbers]
    return _mixed([pseudo_random(jnp.zeros(like.shape), 0), *sums], like, seed)


def scaled(array: Array) -> Array:
    """Rescale to order one, so that no term is lost beside another. Unequal sizes stay unequal."""
    array = jnp.where(jnp.isfinite(array), array, 1)
    size = jnp.max(abs(array), initial=jnp.finfo(array.dtype).tiny)
    moderate = abs(jnp.log(size)) < 2  # a stencil's weights keep their sums, such as 1 + 1 - 2
    return jnp.where(moderate, array, array / size * (1 + jnp.sin(jnp.log(size)) / 2))


def call(function: Any, arguments: list[Value]) -> list[Value]:
    constant = lambda x, aval: Value(jnp.asarray(x, aval.dtype), FIXED)  # noqa: E731
    return evaluate(function, arguments, _equation, constant)


def _equation(equation: Equation, operands: list[Value]) -> list[Value]:
    name, params, results = equation.primitive.name, equation.params, avals_of(equation.outvars)
    kinds, arrays = [x.kind for x in operands], [x.array for x in operands]
    kind = max(kinds, default=FIXED)
    if (body := called(equation)) is not None:
        return call(body, operands)
    if kind == FIXED or (name == "convert_element_type" and _is_float(results[0])):
        return [Value(x, kind) for x in apply_equation(equation, arrays)]
    if name == "scan" and (counts := scan_counts(equation)):
        return _scan(params, operands, *counts)
    if name == "cond":
        branches = [call(branch, operands[1:]) for branch in params["branches"]]
        return [_blend(operands[0], cases) for cases in zip(*branches, strict=True)]
    if name == "select_n" and (kinds[0] != FIXED or not _is_float(results[0])):
        return [_blend(operands[0], operands[1:])]

    terms = [scaled(x.array) if x.kind < kind and _is_float(x.array) else x.array for x in operands]
    if name == "div" and _is_float(results[0]):
        return [Value(terms[0] * _mixed(terms[1:], arrays[1], name).array, kind)]
    varying = avals_of(list(itertools.compress(equation.invars, kinds)))
    if name in POLYNOMIAL and (len(operands) == 1 or all(map(_is_float, varying))):
        return [Value(x, kind) for x in apply_equation(equation, terms)]
    if kind == TANGENT and GENERIC in kinds:
        raise UnknownStructure
    if kind == TANGENT:
        return [Value(x, kind) for x in apply_equation(equation, arrays)]
    if name in ELEMENTWISE or name == "convert_element_type":
        return [_mixed(terms, results[0], (name, params))]
    return [anything(x, (name, place), operands) for place, x in enumerate(results)]


def _scan(params: dict, operands: list[Value], first: int, count: int) -> list[Value]:
    def one_pass(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = call(params["jaxpr"], [*operands[:first], *carry, *row])
        return list(map(_floats, results, [old.kind for old in carry])), results[count:]

    carry, rows = operands[first : first + count], operands[first + count :]
    while True:  # what is fixed at the start may not stay so
        after = jax.eval_shape(one_pass, carry, jax.tree.map(lambda x: x[0], rows))[0]
        if all(old.kind == new.kind for old, new in zip(carry, after, strict=True)):
            carry, rows = lax.scan(one_pass, carry, rows, params["length"], params["reverse"])
            return [*carry, *rows]
        carry = [_floats(old, new.kind) for old, new in zip(carry, after, strict=True)]


def _blend(choice: Value, cases: Sequence[Value]) -> Value:
    """Any of the `cases` may be chosen, so all of them count."""
    total, kind = 0, max(GENERIC, *(case.kind for case in cases))
    for place, case in enumerate(cases):
        array = _floats(case, kind).array
        array = scaled(array) if case.kind == FIXED else array
        total += _mixed([choice.array], array, place).array * array
    return Value(total, kind)


def _mixed(arrays: list, like: Any, seed: Any) -> Value:
    """An arbitrary function of the `arrays`, entry by entry, that is nowhere zero."""
    phase = jnp.full(like.shape, zlib.crc32(str(seed).encode()) / 2**29)
    for array in arrays:
        phase = 3 * jnp.sin(phase) + 5 * jnp.real(array) + 2 * jnp.imag(array)
    if jnp.issubdtype(like.dtype, jnp.complexfloating):
        return Value((1 + jnp.exp(1j * phase) / 2).astype(like.dtype), GENERIC)
    return Value((1 + jnp.sin(phase) / 2).astype(like.dtype if _is_float(like) else float), GENERIC)


def _floats(value: Value, kind: int) -> Value:
    """Promote the value to at least this `kind`, and to floats unless it stays fixed."""
    kind, array = max(kind, value.kind), value.array
    return Value(array if kind == FIXED or _is_float(array) else array.astype(float), kind)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
