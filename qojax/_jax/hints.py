"""Ways to steer XLA that change no more than round-off."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.extend import core

from .primitives import apply_equation, evaluate
from .traced import Traced, trace
from .trees import select

Value = TypeVar("Value")

_SHORT_AXIS = 8


def stored(value: Value) -> Value:
    """Keep XLA from computing `value` anew inside each operation that reads it."""
    return lax.optimization_barrier(value)


def off_the_cpu(function: Traced) -> Traced:
    """With the choices below made for an accelerator. JAX 0.10 would lower each as a branch."""

    def rule(equation: core.JaxprEqn, operands: list) -> list:
        if equation.params.get("branches_platforms") == (("cpu",), None):
            return core.jaxpr_as_fun(equation.params["branches"][1])(*operands[1:])
        return apply_equation(equation, operands)

    return _rewritten(function, rule)


def with_short_sums_written_out(function: Traced) -> Traced:
    """XLA hands a sum along a short axis of a long array to a library, at ten times the cost."""

    def rule(equation: core.JaxprEqn, operands: list) -> list:
        if equation.primitive.name == "jit":
            return evaluate(equation.params["jaxpr"], operands, rule, lambda x, _: x)
        axes = equation.params["axes"] if equation.primitive.name == "reduce_sum" else ()
        if len(axes) == 1 and 0 < operands[0].shape[axes[0]] <= _SHORT_AXIS:
            terms = range(operands[0].shape[axes[0]])
            return [
                functools.reduce(
                    lax.add, (lax.index_in_dim(operands[0], k, axes[0], False) for k in terms)
                )
            ]
        return apply_equation(equation, operands)

    return _rewritten(function, rule)


def _rewritten(function: Traced, rule: Callable) -> Traced:
    def by_the_rule(*arguments: Array) -> Any:
        results = evaluate(function.jaxpr, [*function.constants, *arguments], rule, lambda x, _: x)
        return jax.tree.unflatten(function.code.structure, results)

    return trace(by_the_rule, *(v.aval for v in function.jaxpr.invars[len(function.constants) :]))


def repeat_while(
    wanted: Callable[[Value], Array],
    step: Callable[[Value], Value],
    start: Value,
    few: int,
    most: int,
) -> Value:
    """Apply `step` while it is `wanted`, up to `most` times.

    A CPU leaves the loop early. An accelerator would wait for the host to test that, so there only
    `few` steps are written out, and those that are not wanted change nothing.
    """
    masked = jax.jit(lambda value: select(wanted(value), step(value), value))

    def looped(value: Value) -> Value:
        return lax.while_loop(
            lambda pair: (pair[0] < most) & unvmap_any(wanted(pair[1])),
            lambda pair: (pair[0] + 1, masked(pair[1])),
            (0, value),
        )[1]

    def written_out(value: Value) -> Value:
        for _ in range(few):
            value = masked(value)
        return value

    return lax.platform_dependent(start, cpu=looped, default=written_out)


def computed_if(
    needed: Array, function: Callable[[], Value], otherwise: Value | None = None
) -> Value:
    """`function()`. A CPU gives `otherwise`, or zeros, if no member of a batch has `needed` it.

    It has no reverse mode.
    """
    traced = jax.jit(function)  # so that it is traced once
    start: Any = otherwise
    if start is None:
        start = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.eval_shape())

    def skipping() -> Value:
        # A loop of at most one pass, since the tuned route does not look into branches.
        once = lambda _: (jnp.array(False), traced())  # noqa: E731
        return lax.while_loop(lambda pair: pair[0], once, (unvmap_any(needed), start))[1]

    return lax.platform_dependent(cpu=skipping, default=traced)


def first_not_below(rising: Array, value: Array, start: Array) -> Array:
    """The first place from `start` on at which `rising`, which ends in ∞, is not below `value`.

    A CPU walks there, which is seldom far. An accelerator bisects, with no loop to test.
    """

    def below(place: Array) -> Array:
        return (
            lax.dynamic_index_in_dim(rising, place, 0, False, allow_negative_indices=False) < value
        )

    def walk() -> Array:
        def step(pair: tuple) -> tuple:
            place = pair[0] + pair[1]
            return place, below(place)

        return lax.while_loop(lambda pair: unvmap_any(pair[1]), step, (start, below(start)))[0]

    def bisect() -> Array:
        place, left = jnp.zeros_like(start), len(rising)
        while left:
            half, left = -(-left // 2), left // 2
            place += jnp.where(below(place + half - 1), half, 0)
        return jnp.maximum(place, start)

    return lax.platform_dependent(cpu=walk, default=bisect)
