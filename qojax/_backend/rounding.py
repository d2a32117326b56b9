"""How large the terms of a function are, which sets its round-off.

1 - cos q is tiny near q = 0 but no more accurate than 1 is. To first order the rounding error of
G is at most eps/2 times Σ |v ∂G/∂v| over the state and every value v computed from it. Each such v
is given an error of size |v|, and differentiation adds up their effects.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compat import (
    ELEMENTWISE,
    Equation,
    apply_equation,
    as_function,
    called,
    evaluate,
    scan_counts,
    trace_state,
)
from .traced import Traced
from .trees import pseudo_random

# These move or copy numbers without rounding them.
EXACT = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "neg", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "tile"),
    *("stack", "transpose", "unstack", "real", "imag", "conj", "complex", "abs"),
}
_SUMS = {"add_any", "cumsum", "reduce_sum", "reduce_max", "reduce_min", "reduce_prod"}
# Sums of products, whose terms may cancel unseen.
BILINEAR = {"dot_general", "conv_general_dilated"}
# Each entry of their results is only as exact as a typical one.
NORMWISE = {"fft", "eig", "eigh", "svd"}
_PROBES = 8

# (value, size of its rounding error over eps) -> the value, carrying that error
Perturb = Callable[[Array, Array], Array]


def term_sizes(function: Traced, t: Array, y: Array, reverse: bool) -> Array:
    """Σ |v ∂G/∂v| for each output of `function(t, y)`.

    Without `reverse` mode the sum is estimated, from errors of random sign.
    """
    constants, t, y = lax.stop_gradient((function.constants, t, y))

    def perturbed(add_error: Callable, amount: Array) -> Array:
        def perturb(value: Array, size: Array) -> Array:
            # A part computed in lower precision than the state rounds that much worse.
            coarseness = float(jnp.finfo(value.dtype).eps / jnp.finfo(y.dtype).eps)
            return add_error(value, coarseness * lax.stop_gradient(size).astype(y.dtype), amount)

        arguments = [*constants, t, perturb(y, jnp.abs(y))]
        varying = [False] * len(constants) + [True, True]
        return Evaluator(perturb, reverse).call(function.jaxpr, arguments, varying)[0]

    if reverse:
        return jax.jacrev(lambda x: perturbed(partial(_by_shape, []), x))(jnp.zeros((), y.dtype))
    add_error = partial(_random_error, itertools.count())
    effects = jax.jacfwd(partial(perturbed, add_error))(jnp.zeros(_PROBES, y.dtype))
    return 2 * jnp.max(jnp.abs(effects), axis=1, where=jnp.isfinite(effects), initial=0)


def summing_loss(count: int) -> float:
    """Return the factor by which a sum of `count` terms rounds worse than their sizes suggest."""
    return max(1, count**0.5 / 16)


def _by_shape(made: list, value: Array, size: Array, amount: Array) -> Array:
    """Values of one shape share an array of amounts, whose cotangent is then summed only once."""
    key = value.shape, trace_state()
    amounts = next((amounts for other, amounts in made if other == key), None)
    if amounts is None:
        made.append((key, amounts := jnp.broadcast_to(amount, value.shape)))
    return _worst_error(value, size, amounts)


@jax.custom_vjp
def _worst_error(value: Array, size: Array, amount: Array) -> Array:
    return value


def _add_up_effects(size: Array, cotangent: Array) -> tuple[Array, None, Array]:
    effects = size * jnp.abs(cotangent).astype(size.dtype)
    return cotangent, None, jnp.where(effects < jnp.inf, effects, 0)


_worst_error.defvjp(lambda value, size, amount: (value, size), _add_up_effects)


def _random_error(sites: itertools.count, value: Array, size: Array, amounts: Array) -> Array:
    signs = np.random.default_rng(next(sites)).choice([-1, 1], (*value.shape, _PROBES))
    error = jnp.where(jnp.isfinite(size), size, 0) * jnp.sum(signs.astype(np.int8) * amounts, -1)
    return value + error.astype(value.dtype)


class Evaluator:
    """Evaluates a jaxpr with an error on each rounded value, inside calls and loops too.

    What depends on neither t nor y rounds alike at every evaluation, and makes no noise.
    """

    def __init__(self, perturb: Perturb, reverse: bool) -> None:
        self._perturb, self._reverse = perturb, reverse

    def call(self, function: Any, arguments: list, varying: list[bool]) -> list:
        def rule(equation: Equation, operands: list[tuple]) -> list[tuple]:
            values, flags = [x for x, _ in operands], [flag for _, flag in operands]
            if not any(flags):
                return [(x, False) for x in apply_equation(equation, values)]
            return [(x, True) for x in self._equation(equation, values, flags)]

        pairs = list(zip(arguments, varying, strict=True))
        return [x for x, _ in evaluate(function, pairs, rule, lambda x, _: (x, False))]

    def _equation(self, equation: Equation, operands: list, flags: list[bool]) -> list:
        name, params, body = equation.primitive.name, equation.params, called(equation)
        if name.startswith("custom_") and body is not None:
            return self._custom(equation, body, operands, flags)
        if body is not None:
            return self.call(body, operands, flags)
        if name == "cond" and params.get("branches_platforms") is None:
            branches = [partial(self.call, b, varying=flags[1:]) for b in params["branches"]]
            return lax.switch(operands[0], branches, operands[1:])
        if name == "scan" and (counts := scan_counts(equation)):
            first, rest = counts[0], sum(counts)

            def one_pass(carry: list, xs: list) -> tuple[list, list]:
                varying = flags[:first] + [True] * len(carry) + flags[rest:]
                results = self.call(params["jaxpr"], [*operands[:first], *carry, *xs], varying)
                return results[: len(carry)], results[len(carry) :]

            loop = operands[first:rest], operands[rest:], params["length"], params["reverse"]
            return list(itertools.chain(*lax.scan(one_pass, *loop)))
        if name == "while" and not self._reverse:
            tested, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = partial(as_function(params["cond_jaxpr"]), *operands[:tested])
            varying = flags[tested:first] + [True] * len(operands[first:])
            return lax.while_loop(
                lambda carry: test(*carry)[0],
                lambda carry: self.call(
                    params["body_jaxpr"], operands[tested:first] + carry, varying
                ),
                operands[first:],
            )
        return self._rounded(equation, operands, flags)

    def _custom(self, equation: Equation, body: Any, operands: list, flags: list) -> list:
        """Propagate errors by the custom rule, and add the body's own if it is differentiable."""

        def inside(seed: Array, perturb: Perturb) -> list:
            results = Evaluator(perturb, self._reverse).call(body, fixed, flags)
            return [x - lax.stop_gradient(x) if is_inexact(x) else None for x in results]

        fixed, zero = lax.stop_gradient(operands), jnp.zeros(())
        probe = lambda seed: inside(seed, lambda x, _: x + seed.astype(x.dtype))  # noqa: E731
        total = lambda seed: sum(abs(x).sum() for x in jax.tree.leaves(probe(seed))) + zero  # noqa: E731
        try:
            jax.eval_shape((jax.jacrev if self._reverse else jax.jacfwd)(total), zero)
        except (TypeError, ValueError, NotImplementedError):
            return self._rounded(equation, operands, flags)
        results, errors = apply_equation(equation, operands), inside(zero, self._perturb)
        return [x if error is None else x + error for x, error in zip(results, errors, strict=True)]

    def _rounded(self, equation: Equation, operands: list, flags: list[bool]) -> list:
        name = equation.primitive.name
        if name in EXACT or (name == "convert_element_type" and not _narrows(equation)):
            return apply_equation(equation, operands)
        if name not in (*ELEMENTWISE, *_SUMS, *BILINEAR, "convert_element_type"):
            # Assume that an unknown algorithm is backward stable.
            operands = [
                self._perturb(x, jnp.abs(x)) if flag and is_inexact(x) else x
                for x, flag in zip(operands, flags, strict=True)
            ]
        results = apply_equation(equation, operands)
        sizes = results
        if name in BILINEAR and all(map(is_inexact, operands)):
            sizes = apply_equation(equation, [jnp.abs(x).astype(x.dtype) for x in operands])
        elif name in NORMWISE:
            sizes = [jnp.maximum(abs(x), jnp.sqrt(jnp.mean(abs(x) ** 2))) for x in results]
        return [
            self._perturb(x, jnp.abs(size)) if is_inexact(x) else x
            for x, size in zip(results, sizes, strict=True)
        ]


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _narrows(conversion: Equation) -> bool:
    old, new = (v.aval.dtype for v in (conversion.invars[0], conversion.outvars[0]))  # pyright: ignore
    inexact = jnp.issubdtype(old, jnp.inexact) and jnp.issubdtype(new, jnp.inexact)
    return bool(inexact and jnp.finfo(new).eps > jnp.finfo(old).eps)


# |J| times a vector, for the Jacobian J of a function with too many results to form it. One forward
# pass carries sizes where tangents would go, and no size cancels another. So it gives an upper
# bound, which is sharp where a result depends on each argument along one path.


# Their derivatives only move and add entries.
_MOVING = (EXACT - ELEMENTWISE) | {
    *("add_any", "cumsum", "reduce_sum", "reduce_max", "reduce_min", "reduce_window_sum"),
    *("convert_element_type", "scatter", "scatter-add", "select_n", "sort", "sharding_constraint"),
}


def magnitudes(
    function: Traced, at: tuple, sizes: tuple, power: int = 1, rounding: bool = False
) -> Array:
    """Σ_i |∂G/∂x_i|^power sizes_i for each result of G = `function(*at)`, without a derivative.

    With `rounding`, each value on the way adds its own size, as in `rounding.term_sizes`.
    """
    constants, at, sizes = jax.lax.stop_gradient((function.constants, at, sizes))
    evaluator = _Sizes(power, float(jnp.finfo(at[-1].dtype).eps) if rounding else None)
    varying = [False] * len(constants) + [True] * len(at)
    result = lambda *x: evaluator.call(function.jaxpr, [*constants, *x], varying)[0]  # noqa: E731
    return jax.jvp(result, at, sizes)[1]


class _Sizes(Evaluator):
    def __init__(self, power: int, eps: float | None) -> None:
        super().__init__(lambda value, _: value, reverse=False)
        self._power, self._eps = power, eps

    def _custom(self, equation: Equation, body: Any, operands: list, flags: list) -> list:
        return self.call(body, operands, flags)

    def _rounded(self, equation: Equation, operands: list, flags: list[bool]) -> list:
        places = [i for i, x in enumerate(operands) if flags[i] and is_inexact(x)]
        if not places or equation.primitive.name == "stop_gradient":
            return apply_equation(equation, operands)

        def rule(values: tuple, sizes: tuple) -> tuple[list, list]:
            results = apply_equation(equation, list(values))
            carried = self._carried(equation, list(values), {i: sizes[i] for i in places})
            return results, [
                (size + self._own(equation, list(values), x)).astype(x.dtype)
                if is_inexact(x)
                else np.zeros(x.shape, jax.dtypes.float0)
                for x, size in zip(results, carried, strict=True)
            ]

        operation = jax.custom_jvp(lambda *values: apply_equation(equation, list(values)))
        operation.defjvp(rule)
        return operation(*operands)

    def _carried(self, equation: Equation, values: list, sizes: dict[int, Array]) -> list:
        """The size that the operands' sizes give each result."""
        name, power = equation.primitive.name, self._power
        changes = partial(_changes, equation, values)
        if name in _MOVING:
            return [x.real for x in changes(sizes)]
        if name in BILINEAR:
            factors = [(abs(x) ** power).astype(x.dtype) for x in values]
            return [x.real for x in _changes(equation, factors, sizes)]
        if name in ELEMENTWISE:
            total = 0
            for place, size in sizes.items():
                units = (1, 1j) if jnp.iscomplexobj(size) else (1,)
                rates = [abs(changes({place: jnp.full_like(size, unit)})[0]) for unit in units]
                effect = jnp.maximum(rates[0], rates[-1]) ** power * size.real
                total += jnp.where(effect < jnp.inf, effect, 0)
            return [total]
        # For an unknown operation, propagate errors of pseudo-random sign.
        probes = [
            changes({i: x ** (1 / power) * pseudo_random(x, seed + i) for i, x in sizes.items()})
            for seed in range(0, 30, 10)
        ]
        return [jnp.max(abs(jnp.stack(x)), axis=0) ** power for x in zip(*probes, strict=True)]

    def _own(self, equation: Equation, values: list, result: Array) -> Array | float:
        """The size of the operation's own rounding error."""
        name, size = equation.primitive.name, abs(result)
        if self._eps is None or name in EXACT:
            return 0.0
        if name in BILINEAR or name == "reduce_sum":
            size = abs(apply_equation(equation, [abs(x).astype(x.dtype) for x in values])[0])
            size *= summing_loss(_summands(equation))
        elif name in NORMWISE:
            size = jnp.maximum(size, jnp.sqrt(jnp.mean(size**2)))
        return float(jnp.finfo(result.dtype).eps) / self._eps * size


def _changes(equation: Equation, values: list, tangents: dict[int, Array]) -> list:
    def moved(changed: dict[int, Array]) -> list:
        return apply_equation(equation, [changed.get(i, x) for i, x in enumerate(values)])

    results, changes = jax.jvp(moved, ({i: values[i] for i in tangents},), (tangents,))
    return [
        dx if is_inexact(x) else jnp.zeros(x.shape) for x, dx in zip(results, changes, strict=True)
    ]


def _summands(equation: Equation) -> int:
    params, first = equation.params, equation.invars[0].aval
    axes = params.get("axes", ())
    if equation.primitive.name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    return math.prod(first.shape[axis] for axis in axes)  # pyright: ignore
