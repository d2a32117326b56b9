"""Compile a whole time loop as one CPU kernel, with no dispatch between its operations.

The hint is undocumented, and XLA can abort on operations that such a kernel cannot hold. So it is
given only for operations known to be safe, and only if this JAX has it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..primitives import ELEMENTWISE, avals_of, called, has_known_parameters, reshards_a_scalar

try:
    from jax.experimental.scheduling_groups import xla_metadata_call  # pyright: ignore
except ImportError:
    xla_metadata_call = None

# From 0.12 on, XLA does this by itself.
NEEDS_HINT = xla_metadata_call is not None and jax.__version_info__ < (0, 12)

_SAFE = {
    *ELEMENTWISE,
    *("while", "scan", "cond", "unvmap_any", "unvmap_max", "add_any", "iota", "copy"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "bitcast_convert_type", "pad"),
    *("dynamic_slice", "dynamic_update_slice", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "unstack", "transpose", "tile", "stop_gradient", "reduce_window"),
    *("empty", "empty2", "optimization_barrier", "platform_index"),
}
# On more entries than this, XLA hands these to a library that the kernel cannot call.
_SAFE_IF_SMALL = {
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "gather"),
    *("reduce", "dot_general"),
}
_SMALL = 2048


def as_one_kernel(function: Callable[..., list], operands: Sequence[Array]) -> list:
    assert xla_metadata_call is not None
    closed = jax.make_jaxpr(function)(*operands)

    def using_all(*operands: Array) -> tuple[list, list]:
        # XLA aborts on a parameter that the kernel never reads.
        firsts = [x.reshape(-1)[:1] if x.size else x for x in operands]
        return jax.core.eval_jaxpr(closed.jaxpr, operands[:count], *operands[count:]), firsts

    count = len(closed.consts)
    hinted = xla_metadata_call(using_all, xla_cpu_small_call="true", inlineable="false")
    # The barrier keeps XLA from moving a constant inside, which leaves its parameter unread too.
    return hinted(*lax.optimization_barrier([*closed.consts, *operands]))[0]  # pyright: ignore


def is_matrix_product(equation: core.JaxprEqn) -> bool:
    """XLA hands even a small one to a library, unless it is written `as_sum_of_products`."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    avals = avals_of(equation.invars)
    ranks = [aval.ndim for aval in avals]
    # With a vector it has loops of its own, but only for real numbers.
    rank = max(ranks) if any(aval.dtype.kind == "c" for aval in avals) else min(ranks)
    return bool(summed) and (bool(batch) or rank > 1)


def is_short_product(equation: core.JaxprEqn) -> bool:
    known = equation.primitive.name == "dot_general" and has_known_parameters(equation)
    return known and terms_in_an_entry(equation) * avals_of(equation.outvars)[0].size <= _SMALL


def as_sum_of_products(equation: core.JaxprEqn, *operands: Array) -> list:
    summed, batch = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval

    def as_rows(x: Array, side: int) -> Array:
        free = [axis for axis in range(x.ndim) if axis not in (*batch[side], *summed[side])]
        sizes = (math.prod(x.shape[i] for i in axes) for axes in (batch[side], free, summed[side]))
        return jnp.transpose(x, [*batch[side], *free, *summed[side]]).reshape(*sizes)

    left, right = (as_rows(jnp.asarray(x, result.dtype), side) for side, x in enumerate(operands))
    return [jnp.sum(left[:, :, None] * right[:, None], -1, result.dtype).reshape(result.shape)]


def terms_in_an_entry(product: core.JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    return math.prod(avals_of(product.invars)[0].shape[axis] for axis in summed)


def is_plain_loop(equation: core.JaxprEqn) -> bool:
    """Its cost is that of its entries, with none for being dispatched. Bodies aside."""
    if NEEDS_HINT:
        return fits_one_kernel(equation)
    name = equation.primitive.name
    if name == "dot_general":
        return is_short_product(equation) or all(v.ndim == 1 for v in avals_of(equation.invars))
    known = name in _SAFE or name in _SAFE_IF_SMALL or name.startswith(("scatter", "cum"))
    return known or called(equation) is not None or reshards_a_scalar(equation)


def fits_one_kernel(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    small = all(getattr(v.aval, "size", 0) <= _SMALL for v in equation.invars)
    if is_matrix_product(equation):
        small = is_short_product(equation)
    safe = name in _SAFE or called(equation) is not None or (name in _SAFE_IF_SMALL and small)
    safe |= reshards_a_scalar(equation)
    inner = (e for body in core.jaxprs_in_params(equation.params) for e in body.eqns)
    return not equation.effects and safe and all(map(fits_one_kernel, inner))
