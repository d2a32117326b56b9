"""Array operations on a batch whose axis is last. `vmap` would move it to the front and back."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..primitives import ELEMENTWISE, apply_equation, has_known_parameters
from .one_kernel import NEEDS_HINT

# They act on leading axes, and take no notice of one more.
_BLIND = {"concatenate", "stack", "squeeze", "reduce_sum"}


def with_lanes(value: Any, lanes: int) -> Array:
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), range(len(shape)))


def over_lanes(
    equation: core.JaxprEqn,
    varying: list[bool],
    results: list[bool],
    lanes: int,
    hot: bool,
    values: list,
) -> list:
    """Apply `equation`. The `varying` operands, and the marked `results`, have the batch axis.

    A `hot` one is part of a loop that XLA may compile as one kernel.
    """
    name, params, apply = (
        equation.primitive.name,
        equation.params,
        partial(apply_equation, equation),
    )
    shape = (*getattr(equation.outvars[0].aval, "shape", ()), lanes) if equation.outvars else ()

    def spread(values: list) -> list:
        return [
            x if flag else with_lanes(x, lanes) for x, flag in zip(values, varying, strict=False)
        ]

    def stretched(x: Array) -> Array:
        return lax.broadcast_in_dim(x, shape, range(len(shape) - x.ndim, len(shape)))

    if has_known_parameters(equation) and all(results):
        if name in ELEMENTWISE or name == "add_any":
            return apply(list(map(stretched, spread(values))))
        if name in _BLIND:
            return apply(spread(values))
        if name == "reduce" and not any(varying[len(results) :]):
            return apply(spread(values[: len(results)]) + values[len(results) :])
        if name == "reshape" and params["dimensions"] is None:
            return [values[0].reshape(shape)]
        if name == "broadcast_in_dim" and len(values) == 1:
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(values[0], shape, axes)]
        # One place for all members, which `vmap` would make a gather or a scatter.
        if name == "dynamic_slice" and values[1:] and not any(varying[1:]):
            return [
                lax.dynamic_slice(
                    values[0], _starts(values[1:]), shape, allow_negative_indices=False
                )
            ]
        if name == "dynamic_update_slice" and values[2:] and not any(varying[2:]):
            buffer, update = spread(values[:2])
            return [
                lax.dynamic_update_slice(
                    buffer, update, _starts(values[2:]), allow_negative_indices=False
                )
            ]
        # A row for each member. Unless the buffer is flat, XLA transposes it to reach those.
        if name == "dynamic_slice" and varying[0] and _is_row(shape, values[0]):
            return [_flat(values[0], values[1]).get(mode="promise_in_bounds")]
        if name == "dynamic_update_slice":
            buffer, update = spread(values[:2])
            if _is_row(update.shape, buffer) and hot and not NEEDS_HINT:
                return [_written_in_turn(buffer, update, values[2])]
            if _is_row(update.shape, buffer):
                places = _flat(buffer, values[2])
                return [
                    places.set(update, mode="promise_in_bounds", unique_indices=True).reshape(shape)
                ]
    return jax.vmap(apply, (_axes(varying),), _axes(results))(values)


def _is_row(shape: tuple, buffer: Array) -> bool:
    return shape == (1, *buffer.shape[1:]) and 0 < buffer.size < 2**31


def _written_in_turn(buffer: Array, update: Array, rows: Array) -> Array:
    """A scatter would keep LLVM from unrolling, and so from vectorising, its whole kernel."""
    rows, zero = jnp.broadcast_to(rows, buffer.shape[-1]), np.zeros((), rows.dtype)
    between = [zero] * (buffer.ndim - 2)

    def write(lane: Array, buffer: Array) -> Array:
        row, column = (
            lax.dynamic_slice_in_dim(x, lane, 1, x.ndim - 1, allow_negative_indices=False)
            for x in (rows, update)
        )
        place = [row[0], *between, lane]
        return lax.dynamic_update_slice(buffer, column, place, allow_negative_indices=False)

    return lax.fori_loop(zero, zero + len(rows), write, buffer)


def _flat(buffer: Array, rows: Array) -> Any:
    """The entries of each member's row, as places in the flat buffer."""
    size = buffer.size // len(buffer)
    first = size * jnp.clip(rows, 0, len(buffer) - 1).astype(jnp.int32)
    return buffer.ravel().at[
        first + jnp.arange(size, dtype=jnp.int32).reshape(1, *buffer.shape[1:])
    ]


def _starts(indices: list) -> list:
    return [*indices, np.zeros((), indices[0].dtype)]


def _axes(flags: list[bool]) -> list[int | None]:
    return [-1 if flag else None for flag in flags]
