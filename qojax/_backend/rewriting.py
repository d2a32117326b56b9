"""Forms of a function that compute the same, to round-off, and differentiate better."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .compat import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    apply_equation,
    avals_of,
    bodies_in,
    evaluate,
    opened,
    primitive,
)
from .traced import Traced, trace

_STEEP = "sqrt", "cbrt", "pow", "asin", "acos", "acosh"  # finite where their slope is not


def with_plain_moduli(function: Traced) -> Traced:
    """Rewrite |z|² as re² + im². Through |z| it is several times slower, with no curvature at 0."""
    moduli: dict[int, tuple[Array, Array]] = {}  # each is kept, so that its `id` stays its own

    def rule(equation: Equation, operands: list) -> list:
        if equation.primitive.name == "jit" and _has_modulus(equation):
            return evaluate(equation.params["jaxpr"], operands, rule, lambda x, _: x)
        if operands and id(operands[0]) in moduli and (power := _power(equation)) % 2 == 0:
            z = moduli[id(operands[0])][1]
            return [(z.real**2 + z.imag**2) ** int(power // 2)]
        results = apply_equation(equation, operands)
        if _has_modulus(equation):
            moduli[id(results[0])] = results[0], operands[0]
        return results

    return rewritten(function, rule) if any(map(_has_modulus, function.jaxpr.eqns)) else function


def _has_modulus(equation: Equation) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_has_modulus, equation.params["jaxpr"].eqns))
    return equation.primitive.name == "abs" and avals_of(equation.invars)[0].dtype.kind == "c"


def with_steep_slopes(function: Traced, infinite: bool = True) -> Traced:
    """Make a zero tangent stay zero where a slope is infinite, as a square root's is at zero.

    Any other tangent becomes infinite there, or zero if `infinite` is false.
    """

    def rule(equation: Equation, operands: list) -> list:
        name = equation.primitive.name
        if name in (*_STEEP, "max", "min") and avals_of(equation.outvars)[0].dtype.kind == "f":
            return [_guarded(equation, infinite)(*operands)]
        if _is_steep(equation):
            equation = with_bodies_rewritten(equation, rule)
        return apply_equation(equation, operands)

    return rewritten(function, rule) if any(map(_is_steep, function.jaxpr.eqns)) else function


def _is_steep(equation: Equation) -> bool:
    name, bodies = equation.primitive.name, bodies_in(equation.params)
    if name in _STEEP:
        return not (_power(equation) <= 0 or _power(equation) >= 1)
    return not name.startswith("custom_") and any(_is_steep(e) for x in bodies for e in x.eqns)


def _guarded(equation: Equation, infinite: bool) -> Callable:
    def plain(*operands: Array) -> Array:
        return apply_equation(equation, list(operands))[0]

    def change(operands: tuple, place: int, tangent: Array) -> Array:
        moved = lambda x: plain(*operands[:place], x, *operands[place + 1 :])  # noqa: E731
        slope = jax.jvp(moved, (operands[place],), (jnp.ones_like(operands[place]),))[1]
        if equation.primitive.name not in _STEEP:  # in reverse, a bound must stop an infinity
            return jnp.where(slope == 0, 0, slope * tangent)
        # Two huge factors overflow on any tangent but zero, and unlike a test they are linear.
        finite, huge = jnp.isfinite(slope), infinite * jnp.finfo(slope.dtype).max
        tangent *= jnp.where(finite, slope, jnp.copysign(huge, slope))
        return tangent * jnp.where(finite, 1, huge)

    def rule(operands: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [pair for pair in enumerate(tangents) if not isinstance(pair[1], SymbolicZero)]
        return guarded(*operands), functools.reduce(jnp.add, (change(operands, *x) for x in moving))

    guarded = jax.custom_jvp(plain)
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def _power(equation: Equation) -> float:
    """The constant power to which the equation raises its first operand, or NaN."""
    name, first, last = equation.primitive.name, equation.invars[0], equation.invars[-1]
    if name in ("square", "mul") and first is last:
        return 2
    if name == "pow" and isinstance(last, Literal) and np.ndim(last.val) == 0:
        return float(last.val)
    return equation.params["y"] if name == "integer_pow" else math.nan


def with_bodies_rewritten(equation: Equation, rule: Callable) -> Equation:
    def inside(body: Any) -> Any:
        if type(body) is tuple:
            return tuple(map(inside, body))
        if not isinstance(body, Jaxpr | ClosedJaxpr):
            return body
        run = jax.make_jaxpr(lambda *operands: evaluate(body, operands, rule, lambda x, _: x))
        closed = run(*avals_of(opened(body).invars))
        return closed if isinstance(body, ClosedJaxpr) else opened(closed)

    return equation.replace(params={key: inside(x) for key, x in equation.params.items()})


def rewritten(function: Traced, rule: Callable) -> Traced:
    def by_the_rule(*arguments: Array) -> Any:
        results = evaluate(function.jaxpr, [*function.constants, *arguments], rule, lambda x, _: x)
        return jax.tree.unflatten(function.code.structure, results)

    return trace(by_the_rule, *(v.aval for v in function.jaxpr.invars[len(function.constants) :]))


Value = TypeVar("Value")


def attach_derivative(rule: Callable[[Value, Any, Any], Value], value: Value, cause: Any) -> Value:
    """Return `value`, with the tangent `rule(value, cause, tangent of cause)`, to any order.

    Both are pytrees of arrays. Leaves of the tangent are None where `cause` is constant.

    This is a primitive because, in reverse mode through `lax.scan`, JAX inlines a `custom_jvp` and
    drops its rule, so that second derivatives come out wrong with no error.
    """
    leaves, structure = jax.tree.flatten((value, cause))
    outputs = jax.tree.structure(value)

    def flat_rule(operands: list, tangents: list) -> list:
        value, cause = jax.tree.unflatten(structure, operands)
        value = attach_derivative(rule, value, cause)
        return jax.tree.leaves(rule(value, cause, jax.tree.unflatten(structure, tangents)[1]))

    results = _attach_p.bind(*map(jnp.asarray, leaves), rule=flat_rule, count=outputs.num_leaves)
    return jax.tree.unflatten(outputs, results)


def _jvp(operands: list, tangents: list, *, rule: Callable, count: int) -> tuple[list, list]:
    known = [x if eqx.is_inexact_array(x) else None for x in tangents]
    return _attach_p.bind(*operands, rule=rule, count=count), rule(list(operands), known)


def _batch(operands: list, axes: list, *, rule: Callable, count: int) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    values = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[:count], axes, strict=False)
    ]
    axes = [0] * count + list(axes[count:])
    batched = jax.vmap(rule, in_axes=(axes, axes))
    return _attach_p.bind(*values, *operands[count:], rule=batched, count=count), axes[:count]


# The identity on its first `count` operands. `rule(operands, tangents)` gives their tangents.
_attach_p = primitive(
    "attach_derivative",
    lambda *operands, rule, count: (operands[:count], frozenset()),
    lambda _, *operands, rule, count: operands[:count],
    _jvp,
    _batch,
)
