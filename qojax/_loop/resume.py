"""What a solve hands on, so that the next can continue as if there had been no stop.

It is a dict of plain arrays, which any later release can unpickle. A solve uses the entries that
fit it, and computes the rest afresh.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import Tree, record, select, stop_gradient


def packed(tree: Any, dtype: Any) -> Array:
    """Stack the leaves as rows of one matrix. A scalar fills its row."""
    leaves = [jnp.asarray(x, dtype) for x in jax.tree.leaves(tree)]
    width = _width(leaves)
    return jnp.concatenate([jnp.broadcast_to(x, (_height(x), width)) for x in leaves])


def _width(leaves: list) -> int:
    return max(math.prod(x.shape[-1:]) for x in leaves)


def _height(leaf: Any) -> int:
    return math.prod(leaf.shape[:-1])


@record
class Earlier:
    carried: dict[str, Array]
    same: Array  # this solve starts from the state on which the earlier one ended

    def read(self, name: str, like: Tree) -> Tree | None:
        leaves, structure = jax.tree.flatten(like)
        rows, found = self.carried.get(name), []
        if rows is None or not leaves or rows.shape != (sum(map(_height, leaves)), _width(leaves)):
            return None
        for leaf in leaves:
            own, rows = rows[: _height(leaf)], rows[_height(leaf) :]
            found.append((own.reshape(leaf.shape) if leaf.shape else own[0, 0]).astype(leaf.dtype))
        return structure.unflatten(found)


def recalled(
    earlier: Earlier | None, name: str, find: Callable[[], Tree], valid: Callable[[Tree], Any]
) -> Tree:
    """Return the value carried under `name` if it is `valid`. Call `find()` only otherwise."""
    if earlier is None:
        return find()
    once = jax.jit(find)
    if (stored := earlier.read(name, once.eval_shape())) is None:
        return once()
    usable = valid(stored)
    return lax.cond(unvmap_any(~usable), lambda: select(usable, stored, once()), lambda: stored)


def checksum(arrays: list) -> Array:
    """Return an integer that float32 can hold, and that changes with any bit of the arrays."""
    total = jnp.zeros((), jnp.uint32)
    for array in map(jnp.asarray, stop_gradient(arrays)):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        for x in (array.real, array.imag) if array.dtype.kind == "c" else (array,):
            if x.dtype == jnp.float64:
                x = lax.bitcast_convert_type(x, jnp.uint64)
                x ^= x >> 32
            elif jnp.issubdtype(x.dtype, jnp.floating):
                x = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
            x = x.ravel().astype(jnp.uint32)
            total += jnp.sum((x ^ x >> 16) * (2 * lax.iota(jnp.uint32, x.size) + 1), dtype=x.dtype)
    return (total * jnp.uint32(2654435761)) >> 8
