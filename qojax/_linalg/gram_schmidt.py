"""Gram-Schmidt for rows that may be dependent, and the projector on their span."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .dense import combine, diagonal, dot, larger, pick, reciprocal_if, squared_norms

LONGEST_SHORT_ROW = 8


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

    The default floor is the row's own round-off.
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
        shares = dot(rows, vector)[:, None]
        left = rows - shares * vector, weights - shares * weight
        return left, Basis(vector, weight, length, pivot)

    start = rows, jnp.eye(len(rows), dtype=rows.dtype)
    return lax.scan(eliminate, start, jnp.arange(min(rows.shape)))[1]


def solve_least_norm(basis: Basis, right_side: Float[Array, " n"]) -> Float[Array, " m"]:
    """The shortest x with `rows @ x = right_side` on the independent rows."""
    return combine(dot(basis.weights, right_side), basis.vectors)


def squared_uncertainties(squared_lengths: Array, cut: Array, size: int) -> Array:
    """Return each row's squared uncertainty, from `cut` times the length of the first two rows.

    Inner products of long rows resolve no more than about √eps of each, which is added.
    """
    common = larger(round_off(cut), cut) ** 2 * jnp.sum(squared_lengths[:2])
    own = 32 * round_off(cut) if size > LONGEST_SHORT_ROW else 0
    return common + own * squared_lengths


class Projected(NamedTuple):
    vectors: Array  # P v for each v
    gram: Array  # their inner products
    kept: Array  # which rows count
    clear: Array  # every dropped remainder is known to be round-off


def project_in_order(
    rows: Float[Array, "s m"], vectors: Float[Array, "l m"], cut: Array
) -> Projected:
    """Project the vectors on the span of the rows, which are taken in order, with no pivoting.

    A row counts if its remainder is longer than its uncertainty: its own, and that which it
    inherits from the rows that were subtracted. Short rows are orthogonalised themselves. Long ones
    are read once, for their inner products.
    """
    count, short = len(rows), rows.shape[1] <= LONGEST_SHORT_ROW
    gram = None if short else dot(rows, jnp.vstack([rows, vectors]))
    lengths = lax.stop_gradient(squared_norms(rows) if gram is None else diagonal(gram[:, :count]))

    def eliminate(left: tuple, k: Array) -> tuple[tuple, tuple]:
        matrices, doubts = left
        row, *others = (pick(x, k) for x in matrices)
        products = others[0] if others else dot(jnp.vstack([matrices[0], vectors]), row)
        length, doubt, later = pick(products, k), pick(doubts, k), lax.iota(k.dtype, count) > k
        shares = products * reciprocal_if(length > doubt, length)
        own, less = shares[:count], lambda x, y: jnp.where(later[:, None], x - own[:, None] * y, x)
        doubts = jnp.where(later, doubts + lax.stop_gradient(own) ** 2 * doubt, doubts)
        found = row, shares[count:], products[count:], length, length > doubt
        return (list(map(less, matrices, [row, *others])), doubts), found

    start = [rows] if gram is None else [jnp.eye(count, dtype=rows.dtype), gram]
    doubts = squared_uncertainties(lengths, cut, rows.shape[1])
    basis, shares, products, left, kept = lax.scan(eliminate, (start, doubts), jnp.arange(count))[1]
    projected, noise = combine(shares.T, basis), round_off(cut) ** 2 * jnp.sum(lengths)
    clear = short & jnp.all(kept | (left <= noise))
    return Projected(
        projected if short else combine(projected, rows), combine(shares.T, products), kept, clear
    )


def project_on_frame(frame: Float[Array, "r m"], vectors: Float[Array, "l m"]) -> Array:
    """Project on rows that are orthonormal or zero. Their derivative need not keep them so."""
    return combine(combine(dot(vectors, frame), _inverse_at_identity(dot(frame, frame))), frame)


def kept_orthonormal(rows: Float[Array, "r m"]) -> Float[Array, "r m"]:
    """Return rows that are orthonormal or zero, with a derivative that keeps them so."""
    return combine(_whitening_at_identity(dot(rows, rows)), rows)


@jax.custom_jvp
def _inverse_at_identity(matrix: Array) -> Array:
    """Return the inverse of a matrix whose value is known to be the identity."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_inverse_at_identity.defjvp
def _inverse_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_at_identity(*primals)
    return inverse, -combine(combine(inverse, tangents[0]), inverse)


@jax.custom_jvp
def _whitening_at_identity(matrix: Array) -> Array:
    """Return a W with W M Wᵀ = I, for an M whose value is known to be the identity."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_whitening_at_identity.defjvp
def _whitening_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    w = _whitening_at_identity(*primals)
    return w, -combine(dot(combine(w, tangents[0]), w), w) / 2
