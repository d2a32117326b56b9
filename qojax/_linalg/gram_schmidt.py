"""Rank-revealing Gram-Schmidt, the one place where rank is decided."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .products import combine, dot, squared_norms

_LONGEST_UNROLLED = 6


class Basis(NamedTuple):
    """Orthonormal `vectors = weights @ rows`, longest remainder first; zero past the rank."""

    vectors: Float[Array, "r m"]
    weights: Float[Array, "r n"]
    squared_lengths: Float[Array, " r"]  # of each pivot's remainder
    pivots: Int[Array, " r"]

    @property
    def rank(self) -> Array:
        return jnp.sum(self.squared_lengths > 0)


def round_off(like: Array) -> float:
    """The relative length below which the remainder of a row is noise."""
    return 32 * float(jnp.finfo(like.dtype).eps)


def gram_schmidt(rows: Float[Array, "n m"], squared_floors: ArrayLike | None = None) -> Basis:
    """Orthonormalise `rows` with pivoting, dropping remainders no longer than their floor.

    `squared_floors` broadcasts to (round, row); by default each row's floor is its own round-off.
    """
    count, rounds = len(rows), min(rows.shape)
    if squared_floors is None:
        squared_floors = round_off(rows) ** 2 * squared_norms(rows)

    def eliminate(left: tuple[Array, Array], floors: Array) -> tuple[tuple[Array, Array], Basis]:
        rows, weights = left
        lengths = squared_norms(rows)
        lengths = jnp.where(lengths > floors, lengths, 0)
        pivot = jnp.argmax(lengths) if count > 1 else jnp.zeros((), int)
        length = pick(lengths, pivot)
        shrink = jnp.where(length > 0, lax.rsqrt(jnp.where(length > 0, length, 1)), 0)
        vector, weight = shrink * pick(rows, pivot), shrink * pick(weights, pivot)
        shares = dot(rows, vector)[:, None]
        left = rows - shares * vector, weights - shares * weight
        return left, Basis(vector, weight, length, pivot)

    start = rows, jnp.eye(count, dtype=rows.dtype)
    floors = jnp.broadcast_to(squared_floors, (rounds, count))
    return lax.scan(eliminate, start, floors, unroll=rounds <= _LONGEST_UNROLLED)[1]


def pick(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def solve_least_norm(basis: Basis, right_side: Float[Array, " n"]) -> Float[Array, " m"]:
    """The shortest x with `rows @ x = right_side` on the independent rows."""
    return combine(dot(basis.weights, right_side), basis.vectors)
