"""Products and inverses of small matrices, in full precision on GPUs too."""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Linear = Callable[[Array], Array]


def _contract(left: Array, right: Array, axis: int) -> Array:
    return lax.dot_general(left, right, (((left.ndim - 1,), (axis,)), ((), ())), "highest")


def dot(rows: Array, others: Array) -> Array:
    """Return `rows @ others.T`. Either may be a single vector."""
    return _contract(rows, others, others.ndim - 1)


def combine(weights: Array, rows: Array) -> Array:
    """Return `weights @ rows`."""
    return _contract(weights, rows, 0)


def squared_norms(rows: Array) -> Array:
    return lax.reduce_sum(lax.mul(rows, rows), (rows.ndim - 1,))


def diagonal(matrix: Array) -> Array:
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


def weighted_sum(weights: np.ndarray, rows: Sequence[Array] | Array, h: Array | int = 1) -> Array:
    """Return h Σ weights[i] rows[i] for a tableau's constant weights, leaving out the zeros."""
    terms = [(float(w) * h) * row for w, row in zip(weights, rows, strict=False) if w]
    return total(terms) if terms else jnp.zeros_like(rows[0])


def total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


def pick(rows: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)


def larger(left: Array | float, right: Array) -> Array:
    """`jnp.maximum` at a third of the cost: only a NaN on the right comes through."""
    return jnp.where(left > right, left, right)


def inverse_on(
    active: Array, matrix: Array, floors: Array | float = -jnp.inf
) -> tuple[Array, Array]:
    """Return the inverse on the active rows and columns (zero elsewhere), and their final mask.

    A row whose pivot is not above its floor becomes inactive. The matrix must be close to positive
    definite, so that it needs no pivoting.
    """

    def eliminate(rows: Array, pivot: tuple[Array, Array]) -> tuple[Array, None]:
        (k, floor), row = pivot, pick(rows, pivot[0])
        here, entry = lax.iota(k.dtype, len(rows)) == k, pick(row, k)
        row = jnp.where(here, 1, row) * reciprocal_if(entry > floor, entry)
        others = jnp.where(here, 0, rows) - pick(rows, k, 1)[:, None] * row
        return jnp.where(here[:, None], row, others), None

    pivots = jnp.arange(len(matrix)), jnp.where(active, floors, jnp.inf).astype(matrix.dtype)
    inverse = lax.scan(eliminate, matrix, pivots)[0]
    return inverse, diagonal(inverse) != 0


def solve_on(
    active: Array, matrix: Array, right_side: Array, floors: Array | float = -jnp.inf
) -> Array:
    return dot(inverse_on(active, matrix, floors)[0], right_side)


def pivoted_inverse(matrix: Array) -> Array:
    size = len(matrix)
    places = jnp.arange(size)[:, None]

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = jnp.argmax(jnp.where(places[:, 0] >= k, abs(pick(rows, k, 1)), -1))
        chosen = pick(rows, pivot)
        chosen /= pick(chosen, k)
        rows = jnp.where(places == pivot, pick(rows, k), rows)
        return jnp.where(places == k, chosen, rows - pick(rows, k, 1)[:, None] * chosen)

    start = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, start)[:, size:]


def reciprocal_if(condition: Array, value: Array) -> Array:
    """Return 1 / value, or else 0. Its derivative is finite either way."""
    return 1 / jnp.where(condition, value, jnp.inf)


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    image: Array  # M times the direction
    energy: Array  # r·Mr for the previous residual r
    iterations: Array
    done: Array


def conjugate_residuals(
    matrix: Callable[[Array], Array],
    right_side: Array,
    share: ArrayLike,
    floors: Array | float = 0,
    most: int = 20_000,
) -> tuple[Array, Array]:
    """Solve M x = `right_side`. Return x, and whether the iteration ended within its limit.

    M should be semidefinite, with a diagonal near 1. The iteration ends when the residual is
    `share` of `right_side`, when each entry is within its floor, or when what is left lies outside
    the range of M, as the round-off of redundant equations does.
    """
    precision = jnp.finfo(right_side.dtype)
    size = jnp.max(abs(right_side)) + precision.tiny
    start, floors = right_side * (1 / size), floors * (1 / size)
    goal = jnp.square(share) * squared_norms(start)

    def iterate(last: _Iterate) -> _Iterate:
        product = matrix(last.residual)
        energy = dot(last.residual, product)
        reachable = energy > precision.eps * squared_norms(last.residual)
        past = energy / last.energy
        direction, image = last.residual + past * last.direction, product + past * last.image
        length = jnp.where(reachable, energy / squared_norms(image), 0)
        residual = last.residual - length * image
        left = (squared_norms(residual) > goal) & jnp.any(abs(residual) > floors)
        x, done = last.x + length * direction, ~(reachable & left)
        return _Iterate(x, residual, direction, image, energy, last.iterations + 1, done)

    zeros, most = jnp.zeros_like(start), min(16 + 4 * len(start), most)
    first = _Iterate(zeros, start, zeros, zeros, size * 0 + 1, jnp.array(0), ~(goal > 0))
    last = lax.while_loop(lambda at: ~at.done & (at.iterations < most), iterate, first)
    return size * last.x, last.done
