"""Rank-revealing Gram-Schmidt, as a loop that compiles once for any number of rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .products import combine, dot, matmul, pick, squared_norms


class Basis(NamedTuple):
    """Orthonormal `vectors = weights @ rows`; zero past the rank."""

    vectors: Float[Array, "r m"]
    weights: Float[Array, "r n"]
    squared_lengths: Float[Array, " r"]  # of each pivot's remainder
    pivots: Int[Array, " r"]


def round_off(like: Array) -> float:
    """The relative length below which the remainder of a row is noise."""
    return 32 * float(jnp.finfo(like.dtype).eps)


def gram_schmidt(rows: Float[Array, "n m"], squared_floors: ArrayLike | None = None) -> Basis:
    """Take the longest remainder first, and drop those no longer than their row's floor.

    By default that is the row's own round-off.
    """
    if squared_floors is None:
        squared_floors = round_off(rows) ** 2 * squared_norms(rows)
    return pivoted(rows, lambda lengths, *_: jnp.where(lengths > squared_floors, lengths, 0))


def pivoted(rows: Float[Array, "n m"], merit: Callable[[Array, Array, Array], Array]) -> Basis:
    """Take the row of highest merit next, as long as that is positive.

    `merit(squared lengths, weights, rank so far)` judges the remainders, `weights @ rows`.
    """

    def eliminate(left: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], Basis]:
        rows, weights = left
        lengths = squared_norms(rows)
        merits = merit(lengths, weights, rank)
        pivot = jnp.argmax(merits) if len(rows) > 1 else jnp.zeros((), int)
        length = pick(jnp.where(merits > 0, lengths, 0), pivot)
        shrink = jnp.where(length > 0, lax.rsqrt(jnp.where(length > 0, length, 1)), 0)
        vector, weight = shrink * pick(rows, pivot), shrink * pick(weights, pivot)
        shares = matmul(rows, vector[:, None])
        left = rows - shares * vector, weights - shares * weight
        return left, Basis(vector, weight, length, pivot)

    start = rows, jnp.eye(len(rows), dtype=rows.dtype)
    return lax.scan(eliminate, start, jnp.arange(min(rows.shape)))[1]


def solve_least_norm(basis: Basis, right_side: Float[Array, " n"]) -> Float[Array, " m"]:
    """The shortest x with `rows @ x = right_side` on the independent rows."""
    return combine(dot(basis.weights, right_side), basis.vectors)
