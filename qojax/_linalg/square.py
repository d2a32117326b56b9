"""Matrices with a row and a column for each invariant.

A small one is a list of lists, so that each entry is a scalar of its own and the algebra is
straight-line code. Compiling that grows as the cube of the size, so a larger one is an array.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._jax.hints import stored
from .products import dot, dots, inner_products, pick, total

MOST_WRITTEN_OUT = 6

Matrix = list[list[Array]] | Array


def symmetric(entry: Callable[[int, int], Array], size: int) -> Matrix:
    upper = {(i, j): entry(i, j) for i in range(size) for j in range(i, size)}
    return [[upper[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]


def gram_matrix(rows: Float[Array, "l m"]) -> Matrix:
    if len(rows) > MOST_WRITTEN_OUT:
        return inner_products(rows, rows)
    each, count = list(rows), len(rows)
    pairs = [(i, j) for i in range(count) for j in range(i, count)]
    gram = dict(zip(pairs, dots([(each[i], each[j]) for i, j in pairs]), strict=True))
    return symmetric(lambda i, j: gram[i, j], count)


def diagonal(matrix: Matrix) -> Array:
    if isinstance(matrix, list):
        return jnp.stack([row[j] for j, row in enumerate(matrix)])
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


def plus_diagonal(matrix: Matrix, added: Array) -> Matrix:
    if not isinstance(matrix, list):
        return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + added, matrix)
    return [[*row[:i], row[i] + added[i], *row[i + 1 :]] for i, row in enumerate(matrix)]


def times(matrix: Matrix, vector: Array) -> Array:
    if not isinstance(matrix, list):
        return dot(matrix, vector)
    return jnp.stack([total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix])


def inverse_on(active: Array, matrix: Matrix, floors: Array | None = None) -> tuple[Matrix, Array]:
    """The inverse of the active rows and columns, zero elsewhere, by Gauss-Jordan elimination.

    The matrix must be close to positive definite, so that it needs no pivoting. A row whose pivot
    is not above its floor becomes inactive; those that stay active are returned too.
    """
    if len(matrix) > MOST_WRITTEN_OUT:
        floors = jnp.where(active, -jnp.inf if floors is None else floors, jnp.inf)
        inverse = _inverse_in_a_loop(jnp.asarray(matrix), floors)
        return inverse, diagonal(inverse) != 0
    rows, flags = [list(row) for row in matrix], list(active)
    for k in range(len(rows)):
        if floors is not None:
            flags[k] &= rows[k][k] > floors[k]
        scale = reciprocal_if(flags[k], rows[k][k])
        pivot = [scale if j == k else entry * scale for j, entry in enumerate(rows[k])]
        rows = [
            [(0 if j == k else row[j]) - row[k] * entry for j, entry in enumerate(pivot)]
            for row in rows
        ]
        rows[k] = pivot
    return rows, jnp.stack(flags)


def _inverse_in_a_loop(matrix: Array, floors: Array) -> Array:
    def eliminate(k: Array, rows: Array) -> Array:
        here, row = jnp.arange(len(rows)) == k, pick(rows, k)
        column = lax.dynamic_slice_in_dim(rows, k, 1, 1, allow_negative_indices=False)
        scale = reciprocal_if(pick(row, k) > pick(floors, k), pick(row, k))
        pivot, column = stored((jnp.where(here, 1, row) * scale, column))
        return jnp.where(here[:, None], pivot, jnp.where(here, 0, rows) - column * pivot)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def reciprocal_if(condition: Any, value: Array) -> Array:
    """1 / value, or else 0; its derivative is finite either way."""
    return 1 / jnp.where(condition, value, jnp.inf)
