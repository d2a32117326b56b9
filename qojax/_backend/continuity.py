"""Decide from the operations of a function at which of its switches it may jump."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._status import is_library_file
from .compat import (
    ELEMENTWISE,
    Equation,
    Jaxpr,
    apply_equation,
    avals_of,
    called,
    equations,
    evaluate,
    source_line,
)
from .rewriting import rewritten
from .switches import COMPARING, bodies_with_switches, holds_a_switch, is_switch, name_of
from .traced import Traced

_KEEPING_ZERO = "neg abs sqrt square sin tanh expm1 div convert_element_type"
_SPREADING = "broadcast_in_dim", "reshape"


class _Facts(NamedTuple):
    """What is known of an array without its value."""

    key: int  # equal for equal expressions, and 0 for zero
    flows: bool  # it depends on the time or the state
    varied: bool  # it depends on something that is differentiated
    zero_with: frozenset = frozenset()  # it is zero wherever an array with one of these keys is
    jumps: frozenset = frozenset()  # each is the key of a level, or None, and a source line
    kinks: frozenset = frozenset()  # it has a kink at the zeros of the arrays with these keys
    extreme: bool = False  # it is the largest or smallest entry of an array


def moving_jumps(jaxpr: Jaxpr, varied: Sequence[bool] | None) -> set[str]:
    """The source lines of the switches across which a function of (..., t, y) may jump, and which
    depend on an argument that is `varied`; by default all are.

    A switch makes no jump if all that it chooses among is zero there, as in upwinding.
    """
    if not (any(map(holds_a_switch, jaxpr.eqns)) or _may_hide_a_switch(jaxpr)):
        return set()
    return _analysed(jaxpr, varied)[0]


def _may_hide_a_switch(jaxpr: Jaxpr) -> bool:
    names = {equation.primitive.name for equation in equations(jaxpr)}
    pairs = ("div", {"abs", "sqrt"}), ("eq", {"reduce_max", "reduce_min"})
    return any(name in names and names & others for name, others in pairs)


def with_open_switches(function: Traced) -> Traced:
    """Rewrite the jumps in `x / abs(x)` and `x == x.max()` as comparisons, which have a level."""
    hidden = _analysed(function.jaxpr, None)[1] if _may_hide_a_switch(function.jaxpr) else ()

    def rule(equation: Equation, operands: list) -> list:
        if equation.primitive.name == "jit":
            return evaluate(equation.params["jaxpr"], operands, rule, lambda x, _: x)
        results = apply_equation(equation, operands)
        if id(equation) not in hidden:
            return results
        if equation.primitive.name == "div":
            return [jnp.where(results[0] * abs(operands[1]) < 0, -1, 1) * abs(results[0])]
        gaps = abs(operands[0] - operands[1])
        return [jnp.where(results[0], jnp.where(results[0], jnp.inf, gaps).min(), -gaps) > 0]

    return rewritten(function, rule) if hidden else function


def _analysed(jaxpr: Jaxpr, varied: Sequence[bool] | None) -> tuple[set[str], set[int]]:
    """Return the `moving_jumps`, and the `id` of each equation that hides a switch."""
    keys, hidden = {}, set()

    def key_of(*expression: Any) -> int:
        return keys.setdefault(expression, len(keys) + 1)

    def constant(value: Any, _: Any) -> _Facts:
        number = np.isscalar(value) or (isinstance(value, np.ndarray) and not value.ndim)
        key = key_of(float(np.real(value)) if number else object())
        return _Facts(0 if number and value == 0 else key, False, False)

    def rule(line: str, equation: Equation, operands: list[_Facts]) -> list[_Facts]:
        name, own = name_of(equation), source_line(equation)
        line = own if own and not is_library_file(own) else line
        inside = lambda body, facts: evaluate(body, facts, lambda *x: rule(line, *x), constant)  # noqa: E731
        if name == "jit":
            return inside(equation.params["jaxpr"], operands)
        flows, moves = any(x.flows for x in operands), any(x.varied for x in operands)
        jumps, ids = {jump for x in operands for jump in x.jumps}, [x.key for x in operands]
        for body in bodies_with_switches(equation):
            unknown = [_Facts(key_of(object()), flows, moves) for _ in operands[name == "cond" :]]
            jumps |= {jump for x in inside(body, unknown) for jump in x.jumps}
        if is_switch(equation) and flows and moves:
            level = key_of("sub", 0, *ids) if len(ids) == 2 and all(ids) else max(ids)
            jumps.add((level if name in COMPARING else None, line))

        factors = operands if name == "mul" else operands[:1] * _keeps_zero(equation)
        terms = {"select_n": operands[1:], "add": operands, "sub": operands}.get(name, [])
        zeros = [x.zero_with | {x.key} for x in factors or terms if x.key]
        zeros = (frozenset.union if factors else frozenset.intersection)(*zeros or [frozenset()])
        aligned = name in ELEMENTWISE or _keeps_zero(equation)
        real = aligned and jnp.issubdtype(avals_of(equation.invars)[0].dtype, jnp.floating)
        kinks = frozenset(at for x in operands for at in x.kinks if real)
        kinks |= zeros if real and name in ("abs", "sqrt") else set()
        shared = zeros & (operands[1].zero_with | {ids[1]}) if name == "div" else frozenset()
        extreme = any(x.extreme for x in operands)
        if real and flows and moves and (shared & kinks or (name == "eq" and extreme)):
            hidden.add(id(equation))
            jumps.add((None, line))
        zeros -= shared
        extreme = name in ("reduce_max", "reduce_min") or (extreme and name in _SPREADING)
        jumps = frozenset((at if aligned else None, x) for at, x in jumps if at not in zeros)
        if factors and (ids == [0] or name == "convert_element_type"):
            return operands
        params = "" if name == "sub" else str(equation.params) if not called(equation) else object()
        results = [
            _Facts(key_of(f"{name}{params}", i, *ids), flows, moves, zeros, jumps, kinks, extreme)
            for i in range(len(equation.outvars))
        ]
        if name == "top_k":  # its values do not jump
            results[0] = results[0]._replace(
                jumps=frozenset((None, x) for _, x in operands[0].jumps)
            )
        return results

    places = range(-len(jaxpr.invars), 0)
    inputs = [_Facts(key_of(object()), i >= -2, not varied or varied[i]) for i in places]
    results = evaluate(jaxpr, inputs, lambda *x: rule("", *x), constant)
    return {line for result in results for _, line in result.jumps}, hidden


def _keeps_zero(equation: Equation) -> bool:
    """Whether each entry of the result is zero if that of the first operand is."""
    name = equation.primitive.name
    if name in (*_SPREADING, "reduce_sum"):
        return avals_of(equation.invars)[0].size == 1
    powers = name == "integer_pow" and equation.params["y"] > 0
    return powers or (name in _KEEPING_ZERO.split() and not is_switch(equation))
