"""Traced functions in forms that compute the same, to round-off, and run faster or differentiate
better.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from .primitives import ClosedJaxpr, apply_equation, avals_of, evaluate, has_known_parameters
from .traced import Traced, trace

_SHORT_AXIS = 8
_STEEP = "sqrt", "cbrt", "pow", "asin", "acos", "acosh"  # finite where their slope is not


def off_the_cpu(function: Traced) -> Traced:
    """With the choices in `hints.py` made: JAX 0.10 would lower each as a branch."""

    def rule(equation: core.JaxprEqn, operands: list) -> list:
        if equation.params.get("branches_platforms") == (("cpu",), None):
            return core.jaxpr_as_fun(equation.params["branches"][1])(*operands[1:])
        return apply_equation(equation, operands)

    return _rewritten(function, rule)


def with_short_sums_written_out(function: Traced) -> Traced:
    def rule(equation: core.JaxprEqn, operands: list) -> list:
        if equation.primitive.name == "jit":
            return evaluate(equation.params["jaxpr"], operands, rule, lambda x, _: x)
        return (written_out if is_short_sum(equation) else apply_equation)(equation, operands)

    return _rewritten(function, rule)


def is_short_sum(equation: core.JaxprEqn) -> bool:
    """XLA hands a sum along a short axis of a long array to a library, at ten times the cost."""
    known = equation.primitive.name == "reduce_sum" and has_known_parameters(equation)
    axes = equation.params["axes"] if known else ()
    return len(axes) == 1 and 0 < avals_of(equation.invars)[0].shape[axes[0]] <= _SHORT_AXIS


def written_out(short_sum: core.JaxprEqn, operands: list) -> list:
    (x,), (axis,) = operands, short_sum.params["axes"]
    terms = (lax.index_in_dim(x, k, axis, False) for k in range(x.shape[axis]))
    return [functools.reduce(lax.add, terms)]


def with_plain_moduli(function: Traced) -> Traced:
    """|z|² as re² + im². By way of |z| it is several times slower, and has no curvature at 0."""
    moduli: dict[int, tuple[Array, Array]] = {}  # each is kept, so that its `id` stays its own

    def rule(equation: core.JaxprEqn, operands: list) -> list:
        if equation.primitive.name == "jit" and _has_modulus(equation):
            return evaluate(equation.params["jaxpr"], operands, rule, lambda x, _: x)
        if operands and id(operands[0]) in moduli and (power := _power(equation)) % 2 == 0:
            z = moduli[id(operands[0])][1]
            return [(z.real**2 + z.imag**2) ** int(power // 2)]
        results = apply_equation(equation, operands)
        if _has_modulus(equation):
            moduli[id(results[0])] = results[0], operands[0]
        return results

    return _rewritten(function, rule) if any(map(_has_modulus, function.jaxpr.eqns)) else function


def _has_modulus(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_has_modulus, equation.params["jaxpr"].eqns))
    return equation.primitive.name == "abs" and avals_of(equation.invars)[0].dtype.kind == "c"


def with_steep_slopes(function: Traced, infinite: bool = True) -> Traced:
    """Where a slope is infinite, as a square root's is at zero, no change in gives no change out.

    Any other change gives an infinite one, or none if the slope must not be `infinite`.
    """

    def inside(body: Any) -> Any:
        if type(body) is tuple:
            return tuple(map(inside, body))
        if not isinstance(body, core.Jaxpr | ClosedJaxpr):
            return body
        run = jax.make_jaxpr(lambda *operands: evaluate(body, operands, rule, lambda x, _: x))
        closed = run(*avals_of(getattr(body, "jaxpr", body).invars))
        return closed if isinstance(body, ClosedJaxpr) else closed.jaxpr

    def rule(equation: core.JaxprEqn, operands: list) -> list:
        name = equation.primitive.name
        if name in (*_STEEP, "max", "min") and avals_of(equation.outvars)[0].dtype.kind == "f":
            return [_guarded(equation, infinite)(*operands)]
        if _is_steep(equation):
            params = {key: inside(value) for key, value in equation.params.items()}
            equation = equation.replace(params=params)
        return apply_equation(equation, operands)

    return _rewritten(function, rule) if any(map(_is_steep, function.jaxpr.eqns)) else function


def _is_steep(equation: core.JaxprEqn) -> bool:
    name, bodies = equation.primitive.name, core.jaxprs_in_params(equation.params)
    if name in _STEEP:
        return not (_power(equation) <= 0 or _power(equation) >= 1)
    return not name.startswith("custom_") and any(_is_steep(e) for x in bodies for e in x.eqns)


def _guarded(equation: core.JaxprEqn, infinite: bool) -> Callable:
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


def _power(equation: core.JaxprEqn) -> float:
    """The constant to which it raises its first operand, or NaN."""
    name, first, last = equation.primitive.name, equation.invars[0], equation.invars[-1]
    if name in ("square", "mul") and first is last:
        return 2
    if name == "pow" and isinstance(last, core.Literal) and np.ndim(last.val) == 0:
        return float(last.val)
    return equation.params["y"] if name == "integer_pow" else math.nan


def _rewritten(function: Traced, rule: Callable) -> Traced:
    def by_the_rule(*arguments: Array) -> Any:
        results = evaluate(function.jaxpr, [*function.constants, *arguments], rule, lambda x, _: x)
        return jax.tree.unflatten(function.code.structure, results)

    return trace(by_the_rule, *(v.aval for v in function.jaxpr.invars[len(function.constants) :]))
