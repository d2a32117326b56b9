"""Operations on arrays that stay whole, in forms that keep a hot loop one vectorised kernel."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from ..hints import stored
from ..primitives import SUMS, apply_equation, avals_of, has_known_parameters
from ..rewriting import is_short_sum, written_out
from ..summing import sum_in_place, sum_over_lanes, sums, sums_over_lanes
from .columns import FEWEST_FOR_A_LIBRARY, MOST_COLUMNS
from .elementary import disguised
from .lanes import over_lanes
from .one_kernel import is_matrix_product, is_short_product, terms_in_an_entry
from .scope import Layout, Plan, Scope, Value, is_varying, kinds
from .varying import varying_outputs

_LONG_SUM, _LARGEST_ON_ONE_THREAD = 33, 2**15
_TRANSCENDENTAL = {
    *("exp", "exp2", "expm1", "log", "log1p", "log2", "logistic", "erf", "erfc"),
    *("sin", "cos", "atan", "sinh", "cosh", "tanh", "pow"),
}


def on_whole_arrays(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    """The equation as it stands, under `vmap` if need be."""
    nodes = list(map(scope.whole, operands, avals_of(equation.invars)))
    varying, hot = [node.varying for node in nodes], scope.largest > 0
    flags = varying_outputs(equation, varying)
    layouts = [Layout(v.aval, False, flag) for v, flag in zip(equation.outvars, flags, strict=True)]
    if hot and any(varying) and _is_float_sum(equation):
        # With the batch axis last, XLA's library is slow, and breaks up the loop's kernel.
        function = lambda x: [sum_over_lanes(x[0], equation.params["axes"])]  # noqa: E731
    elif hot and equation.primitive.name == "sqrt":
        function = lambda x: [disguised(*apply_equation(equation, x))]  # noqa: E731
    elif any(varying):
        function = partial(over_lanes, equation, varying, flags, scope.plan.lanes, hot)
    elif hot and _is_long_total(equation, scope.plan):
        function = lambda x: [sum_in_place(_before_merging(x[0], ()))]  # noqa: E731
    elif (
        hot and is_short_sum(equation) and avals_of(equation.invars)[0].size >= FEWEST_FOR_A_LIBRARY
    ):
        function = lambda x: stored(written_out(equation, x))  # noqa: E731
    elif hot and equation.primitive.name == "reshape":
        shape = layouts[0].aval.shape
        function = lambda x: apply_equation(equation, [_before_merging(x[0], shape)])  # noqa: E731
    else:
        function = partial(apply_equation, equation)
    if hot and equation.primitive.name in _TRANSCENDENTAL and layouts[0].aval.dtype.kind == "f":
        function = partial(_in_its_own_kernel, function)
    return list(scope.graph.operate(function, nodes, kinds(layouts), bool(equation.effects)))


def are_sums_over_lanes(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> bool:
    if equation.params.get("name") != SUMS or not any(map(is_varying, operands)):
        return False
    avals = avals_of([*equation.invars, *equation.outvars])
    # The user's own `vmap` or derivative may have changed the call.
    plain = [aval.ndim for aval in avals] == [1] * len(operands) + [0] * len(operands)
    return plain and scope.largest > 0 and not scope.is_small(avals[0])


def summed_over_lanes(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    nodes, results = list(map(scope.whole, operands, avals_of(equation.invars))), {}
    for varying, function in ((False, sums), (True, sums_over_lanes)):
        if alike := [node for node in nodes if node.varying == varying]:
            totals = scope.graph.operate(function, alike, [(x.dtype, varying) for x in alike])
            results |= zip(alike, totals, strict=True)
    return [results[node] for node in nodes]


def is_better_as_a_sum(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> bool:
    """A library call would break up the loop's kernel, or be made for each member of a batch."""
    if not scope.largest:
        return False
    if scope.plan.lanes:
        return is_short_product(equation) and all(map(is_varying, operands))
    return is_matrix_product(equation) and (is_short_product(equation) or _has_few_terms(equation))


def _in_its_own_kernel(function: Callable, operands: list) -> list:
    """Fused with a stencil, a costly function gets no vector code, and is repeated for each use."""
    return stored(function([stored(x) if jnp.ndim(x) else x for x in operands]))


def _before_merging(x: Array, shape: tuple) -> Array:
    """Fused with a reshape that merges its axes, `x` would divide to find each entry's place."""
    before, after = (sum(n > 1 for n in axes) for axes in (jnp.shape(x), shape))
    return stored(x) if before > max(after, 1) else x


def _has_few_terms(product: core.JaxprEqn) -> bool:
    """In each entry, as for many vectors in space."""
    return has_known_parameters(product) and terms_in_an_entry(product) <= MOST_COLUMNS


def _is_float_sum(equation: core.JaxprEqn) -> bool:
    is_sum = equation.primitive.name == "reduce_sum" and has_known_parameters(equation)
    return is_sum and avals_of(equation.invars)[0].dtype.kind == "f"


def _is_long_total(equation: core.JaxprEqn, plan: Plan) -> bool:
    """XLA would add one entry at a time, or call a library and so break up the loop's kernel."""
    if not _is_float_sum(equation) or plan.state_size > _LARGEST_ON_ONE_THREAD:
        return False
    operand, result = avals_of([*equation.invars, *equation.outvars])
    return result.shape == () and operand.size >= _LONG_SUM
