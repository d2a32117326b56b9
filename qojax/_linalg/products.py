"""Products with a few long rows.

They are sums of elementwise products, not `jnp.dot`: these fuse with their neighbours, and keep
full precision on GPUs, whose matrix units default to TF32.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_MOST_TERMS_WRITTEN_OUT = 16


def dot(rows: Float[Array, "... m"], vector: Float[Array, "... m"]) -> Float[Array, "..."]:
    return jnp.sum(rows * vector, axis=-1)


def squared_norms(rows: Float[Array, "... m"]) -> Float[Array, "..."]:
    return dot(rows, rows)


def inner_products(left: Float[Array, "a m"], right: Float[Array, "b m"]) -> Float[Array, "a b"]:
    """`left @ right.T`."""
    return dot(left[:, None], right[None])


def combine(weights: Float[Array, "... n"], rows: Float[Array, "n m"]) -> Float[Array, "... m"]:
    """`weights @ rows`."""
    if len(rows) > _MOST_TERMS_WRITTEN_OUT:
        return jnp.sum(weights[..., None] * rows, axis=-2)
    return reduce(operator.add, (weights[..., i, None] * rows[i] for i in range(len(rows))))


def weighted_sum(weights: np.ndarray, rows: Sequence[Array] | Array, h: Array | int = 1) -> Array:
    """h Σ weights[i] rows[i] for a tableau's constant weights, leaving out the zeros."""
    terms = [
        (float(weight) * h) * row for weight, row in zip(weights, rows, strict=False) if weight
    ]
    return reduce(operator.add, terms) if terms else jnp.zeros_like(rows[0])


def small_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse by cofactors, for n up to 3: one division and no pivoting."""
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        cofactors = jnp.array([[d, -c], [-b, a]])
    else:
        cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    return cofactors.T * (1 / dot(matrix[0], cofactors[0]))


def larger(left: Array | int, right: Array) -> Array:
    """`jnp.maximum` at a third of the cost: only a NaN on the right comes through."""
    return jnp.where(left > right, left, right)
