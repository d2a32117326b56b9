"""Rewrite a function so that in its hot loops every small array becomes its separate scalars.

In a batch each scalar is a vector over the members, and the slices, stacks and short sums that keep
XLA from fusing are gone. Other arrays get the batch axis last. An operation without a rule gets its
arrays back, so any jaxpr works.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ..primitives import (
    ALONE,
    HOT_LOOP,
    ClosedJaxpr,
    avals_of,
    called,
    cpu_branch,
    evaluate,
    has_known_parameters,
    reshards_a_scalar,
    scan_counts,
)
from .arrays import are_sums_over_lanes, is_better_as_a_sum, on_whole_arrays, summed_over_lanes
from .budget import WHOLE_STEP, largest_taken_apart
from .columns import by_columns
from .elementary import as_arithmetic, is_sinusoid
from .graph import Node
from .one_kernel import as_one_kernel, as_sum_of_products, fits_one_kernel
from .rules import unrolled
from .scope import Layout, Plan, Scope, Value, constant_of, is_varying, kinds
from .varying import varying_outputs, varying_results

_MOST_TAKEN_OUT = 6


def unroll(
    jaxpr: ClosedJaxpr,
    operands: Sequence,
    batched: Sequence[bool],
    lanes: int,
    state_size: int,
    kernels: bool = False,
    one_off: bool = False,
) -> list:
    """Evaluate `jaxpr` for `lanes` members at once, or for one if that is 0.

    With `kernels`, each hot loop is one kernel if it can be.
    Its derivative rules are lost, so this comes after all differentiation.
    """
    scope = Scope(Plan(lanes, state_size, kernels, one_off))
    layouts = [
        Layout(aval, False, flag) for aval, flag in zip(jaxpr.in_avals, batched, strict=True)
    ]
    operands = [
        jnp.moveaxis(x, 0, -1) if flag else x for x, flag in zip(operands, batched, strict=True)
    ]
    results = _call(scope, jaxpr, scope.admit(operands, layouts))
    results = scope.release(results, [Layout(aval, False, lanes > 0) for aval in jaxpr.out_avals])
    return [jnp.moveaxis(result, -1, 0) if lanes else result for result in results]


def _call(
    scope: Scope, function: Any, arguments: Sequence[Value], hot: bool = False
) -> list[Value]:
    def rule(equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        if equation.params.get("name") == ALONE and equation.outvars:
            return [scope.literal(not scope.plan.lanes, equation.outvars[0].aval)]
        if are_sums_over_lanes(scope, equation, operands):
            return summed_over_lanes(scope, equation, operands)
        if (body := called(equation)) is not None:
            return _call(scope, body, operands, equation.params.get("name") == HOT_LOOP)
        if (branch := cpu_branch(equation)) is not None:
            return _call(scope, branch, operands[1:])
        if scope.largest and (results := _in_a_faster_form(scope, equation, operands)):
            return results
        if equation.primitive.name == "while" and has_known_parameters(equation):
            results = _while(scope, equation, operands, hot)
        else:
            results = _scalars(scope, equation, operands)
        if results is None and is_better_as_a_sum(scope, equation, operands):
            as_sum = jax.make_jaxpr(partial(as_sum_of_products, equation))
            return _call(scope, as_sum(*avals_of(equation.invars)), operands)
        return on_whole_arrays(scope, equation, operands) if results is None else results

    return evaluate(function, arguments, rule, scope.literal)


def _scalars(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> list | None:
    avals = avals_of(equation.invars)
    if equation.primitive.name.startswith("unvmap_") and avals[0].shape == ():
        return None if is_varying(operands[0]) else operands
    if reshards_a_scalar(equation) and scope.is_small(avals[0]):
        return [scope.apart(operands[0], avals[0])]
    if not equation.outvars or not all(map(scope.is_small, avals + avals_of(equation.outvars))):
        return None
    # Beside whole arrays, each entry that is taken out of one costs a kernel.
    most = 1 if equation.primitive.name in ("reshape", "reduce") else _MOST_TAKEN_OUT
    dear = (isinstance(x, Node) and a.size > most for x, a in zip(operands, avals, strict=True))
    if scope.largest < WHOLE_STEP and any(dear):
        return None
    result = unrolled(scope.graph, equation, list(map(scope.apart, operands, avals)))
    if result is None:
        return None
    results = result if equation.primitive.multiple_results else [result]
    return [np.asarray(result, dtype=object) for result in results]


def _in_a_faster_form(scope: Scope, equation: core.JaxprEqn, operands: list[Value]) -> list | None:
    if any(map(is_varying, operands)) and (loop := _as_while(equation)):
        return _call(scope, loop, operands)
    if results := by_columns(scope, partial(_call, scope), equation, operands):
        return results
    if scope.plan.one_off and is_sinusoid(equation) and scope.is_small(equation.invars[0].aval):
        return None  # it would take a million steps to repay compiling its scalars
    if function := as_arithmetic(equation, constant_of(operands[-1]) if operands else None):
        return _call(scope, jax.make_jaxpr(function)(equation.invars[0].aval), operands[:1])
    return None


def _as_while(equation: core.JaxprEqn) -> ClosedJaxpr | None:
    """A `fori_loop`, in the form that keeps the batch axis last."""
    counts = scan_counts(equation) if equation.primitive.name == "scan" else None
    if counts is None or (sum(counts), counts[1]) != (len(equation.invars), len(equation.outvars)):
        return None
    body, length = core.jaxpr_as_fun(equation.params["jaxpr"]), equation.params["length"]

    def loop(*operands: Any) -> list:
        step = lambda pair: (pair[0] + 1, body(*operands[: counts[0]], *pair[1]))  # noqa: E731
        return lax.while_loop(lambda pair: pair[0] < length, step, (0, [*operands[counts[0] :]]))[1]

    return jax.make_jaxpr(loop)(*avals_of(equation.invars))


def _while(scope: Scope, equation: core.JaxprEqn, operands: list[Value], hot: bool) -> list | None:
    """A loop that all members leave together."""
    params, flags = equation.params, list(map(is_varying, operands))
    test, body, tested = params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"]
    split, carried = tested + params["body_nconsts"], varying_outputs(equation, flags)
    if varying_results(test, flags[:tested] + carried)[0]:
        return None
    kernel = hot and scope.plan.kernels and fits_one_kernel(equation)
    lanes, state_size, *_ = scope.plan
    largest = largest_taken_apart(body, state_size, lanes > 0) if hot else scope.largest
    blank = partial(Scope, scope.plan, largest)
    # The test is carried, so that it shares a kernel with the body.
    layouts = blank().layouts([*test.out_avals, *body.out_avals], [False, *carried])
    start = [*_call(scope, test, [*operands[:tested], *operands[split:]]), *operands[split:]]
    start = scope.flatten(start, layouts)
    fixed = blank().layouts(avals_of(equation.invars[:split]), flags[:split])
    constants = scope.flatten(operands[:split], fixed)
    given = [node for node in dict.fromkeys(constants) if not node.constant]

    def loop(*values: Any) -> list:
        def one_pass(carry: list) -> list:
            inner, known = blank(), dict(zip(given, values[len(start) :], strict=True))
            leaves = {
                n: inner.graph.leaf(known.get(n, n.value), n.dtype, n.varying)
                for n in dict.fromkeys(constants)
            }
            held = inner.unflatten([leaves[node] for node in constants], fixed)
            new = _call(inner, body, [*held[tested:], *inner.admit(carry, layouts)[1:]])
            return inner.release([*_call(inner, test, [*held[:tested], *new]), *new], layouts)

        first = scope.spread(values[: len(start)], start, layouts)
        return lax.while_loop(lambda carry: carry[0], one_pass, first)

    def run(values: list) -> list:
        return as_one_kernel(loop, values) if kernel else loop(*values)

    results = scope.graph.operate(run, [*start, *given], kinds(layouts), bool(equation.effects))
    return scope.unflatten(results, layouts)[1:]
