"""Products with a few long rows.

Most are sums of elementwise products, not `jnp.dot`: these fuse with their neighbours, and keep
full precision on GPUs, whose matrix units default to TF32.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._jax.hints import stored
from .._jax.summing import sums

_MOST_TERMS_WRITTEN_OUT, _SHORT = 16, 8
_SUMMED_BY_A_LIBRARY = 4096  # terms, which XLA's library for products takes five times as fast

Linear = Callable[[Array], Array]


def dot(rows: Float[Array, "... m"], vector: Float[Array, "... m"]) -> Float[Array, "..."]:
    return jnp.sum(rows * vector, axis=-1)


def squared_norms(rows: Float[Array, "... m"]) -> Float[Array, "..."]:
    return dot(rows, rows)


def inner_products(left: Float[Array, "a m"], right: Float[Array, "b m"]) -> Float[Array, "a b"]:
    """`left @ right.T`."""
    if len(left) * right.size >= _SUMMED_BY_A_LIBRARY and min(len(left), len(right)) > _SHORT:
        return jnp.matmul(left, right.T, precision="highest")
    return dot(left[:, None], right[None])


def matmul(left: Float[Array, "a n"], right: Float[Array, "n b"]) -> Float[Array, "a b"]:
    """For small matrices under `vmap`, where XLA's library for sums is several times slower."""
    if len(right) <= _SHORT:
        return stored(combine(left, right))
    if len(left) <= _SHORT and right.shape[1] == 1:
        return dot(left, right[:, 0])[:, None]
    return stored(jnp.matmul(left, right, precision="highest"))


def combine(weights: Float[Array, "... n"], rows: Float[Array, "n m"]) -> Float[Array, "... m"]:
    """`weights @ rows`."""
    if len(rows) > _MOST_TERMS_WRITTEN_OUT:
        return jnp.sum(weights[..., None] * rows, axis=-2)
    is_long = weights.ndim == 2 and len(rows) > 2
    return (_with_short_derivative if is_long else _written_out)(weights, rows)


def _written_out(weights: Array, rows: Array) -> Array:
    return total(weights[..., i, None] * rows[i] for i in range(len(rows)))


# Transposed, each term would pad its share to the full size, which is slow to compile.
_with_short_derivative = jax.custom_jvp(_written_out)
_with_short_derivative.defjvps(
    lambda change, _, weights, rows: jnp.matmul(change, rows, precision="highest"),
    lambda change, _, weights, rows: jnp.matmul(weights, change, precision="highest"),
)


def weighted_sum(weights: np.ndarray, rows: Sequence[Array] | Array, h: Array | int = 1) -> Array:
    """h Σ weights[i] rows[i] for a tableau's constant weights, leaving out the zeros."""
    terms = [
        (float(weight) * h) * row for weight, row in zip(weights, rows, strict=False) if weight
    ]
    return total(terms) if terms else jnp.zeros_like(rows[0])


def total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


def dots(pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
    return sums([left * right for left, right in pairs])


def pick(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def larger(left: Array | float, right: Array) -> Array:
    """`jnp.maximum` at a third of the cost: only a NaN on the right comes through."""
    return jnp.where(left > right, left, right)
