"""The time loops inside a traced solve, which stay opaque until its derivative is known.

A derivative of the solve is given the results of each loop, so it need not repeat the loop to get
them. It takes the loop's own forward or reverse sweep only for the tangents or cotangents.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .compat import (
    apply_equation,
    avals_of,
    evaluate,
    primitive,
)
from .trees import zeros_for_none


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweeps:
    first: Callable  # (*operands) -> differentiable results, other results, passes made
    again: Callable  # `first`, as forward mode runs it again
    backward: Callable  # (lanes, passes, operands, indices, cotangents) -> cotangents at indices
    feedback: tuple[tuple[int, int], ...]  # (operand, the result that replaces it in derivatives)
    differentiable: int  # the number of leading operands that have derivatives
    results: Any  # the types of what `first` returns
    effects: Any


_loop_p = primitive(
    "qojax_loop", lambda *_, sweeps: (jax.tree.leaves(sweeps.results), sweeps.effects)
)


def loop(sweeps: Sweeps, operands: Sequence) -> Any:
    """Return the results of `sweeps.first`. It must be at the top level of a `program.call`."""
    results = _loop_p.bind(*map(jnp.asarray, operands), sweeps=sweeps)
    return jax.tree.unflatten(jax.tree.structure(sweeps.results), results)


def remembered(jaxpr: Any) -> list:
    """Return the types of the results of all the jaxpr's time loops."""
    return [x for e in jaxpr.eqns if e.primitive is _loop_p for x in avals_of(e.outvars)]


def run_loops(
    jaxpr: Any, operands: Sequence, memory: Sequence | None = None, lanes: int | None = None
) -> tuple[list, list]:
    """Evaluate the jaxpr, and return its results and those of its loops.

    Given the loops' results as `memory`, it supports forward mode, or with `lanes` reverse mode.
    """
    found, known = [], iter(memory or ())

    def rule(equation: Any, operands: list) -> list:
        if equation.primitive is not _loop_p:
            return apply_equation(equation, operands)
        sweeps = equation.params["sweeps"]
        if memory is None:
            found.extend(results := jax.tree.leaves(sweeps.first(*operands)))
            return results
        return _recalled(sweeps, operands, [*itertools.islice(known, len(equation.outvars))], lanes)

    return evaluate(jaxpr, operands, rule, lambda x, _: x), found


def _recalled(sweeps: Sweeps, operands: list, results: list, lanes: int | None) -> list:
    for operand, result in sweeps.feedback:
        operands[operand] = results[result]
    structure = jax.tree.structure(sweeps.results[0])
    count, rest = structure.num_leaves, jax.lax.stop_gradient(operands[sweeps.differentiable :])

    @eqx.filter_custom_jvp
    def forward(varied: list, rest: list, results: list) -> list:
        return results[:count]

    @forward.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        again = lambda varied: jax.tree.leaves(sweeps.again(*varied, *primals[1])[0])  # noqa: E731
        return forward(*primals), zeros_for_none(*eqx.filter_jvp(again, primals[:1], tangents[:1]))

    @eqx.filter_custom_vjp
    def reverse(varied: list, rest: list, results: list) -> list:
        return results[:count]

    @reverse.def_fwd
    def _(_: list[bool], *inputs: list) -> tuple[list, None]:
        return forward(*inputs), None

    @reverse.def_bwd
    def _(
        _: None, cotangents: list, perturbed: list, varied: list, rest: list, results: list
    ) -> list:
        wanted = [i for i, flag in enumerate(perturbed) if flag and eqx.is_inexact_array(varied[i])]
        cotangents = structure.unflatten(zeros_for_none(results[:count], cotangents))
        found = sweeps.backward(lanes, results[-1], [*varied, *rest], wanted, cotangents)
        return list(map(dict(zip(wanted, found, strict=True)).get, range(len(varied))))

    rule = forward if lanes is None else reverse
    return [*rule(operands[: sweeps.differentiable], rest, results), *results[count:]]
