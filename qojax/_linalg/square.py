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


def gram_matrix(rows: Float[Array, "l m"], images: Array | None = None) -> Matrix:
    """Return their inner products; or those with their `images` under a symmetric matrix."""
    if len(rows) > MOST_WRITTEN_OUT:
        return inner_products(rows, rows if images is None else images)
    each, count = list(rows), len(rows)
    others = each if images is None else list(images)
    pairs = [(i, j) for i in range(count) for j in range(i, count)]
    gram = dict(zip(pairs, dots([(each[i], others[j]) for i, j in pairs]), strict=True))
    return symmetric(lambda i, j: gram[i, j], count)


def diagonal(matrix: Matrix) -> Array:
    if isinstance(matrix, list):
        return jnp.stack([row[j] for j, row in enumerate(matrix)])
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


def times(matrix: Matrix, vector: Array) -> Array:
    if not isinstance(matrix, list):
        return dot(matrix, vector)
    return jnp.stack([total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix])


def inverse_on(active: Array, gram: Matrix, floors: Array) -> tuple[Matrix, Array]:
    """The inverse of the active rows and columns, zero elsewhere, by the sweep operator.

    A row whose pivot is not above its floor becomes inactive; those that stay are returned too.
    """
    if len(gram) > MOST_WRITTEN_OUT:
        inverse = _inverse_in_a_loop(jnp.asarray(gram), jnp.where(active, floors, jnp.inf))
        return inverse, diagonal(inverse) != 0
    flags = []
    for k in range(len(gram)):
        flags.append(active[k] & (gram[k][k] > floors[k]))
        gram = _swept(gram, k, reciprocal_if(flags[k], gram[k][k]))
    return symmetric(lambda i, j: -gram[i][j], len(gram)), jnp.stack(flags)


def solve_on(
    active: Array, matrix: Matrix, right_side: Array, floors: Array | None = None
) -> Array:
    """The same inverse times a vector, for less work and with no need of symmetry.

    The matrix must be close to positive definite, so that it needs no pivoting.
    """
    if len(matrix) > MOST_WRITTEN_OUT:
        floors = jnp.where(active, -jnp.inf if floors is None else floors, jnp.inf)
        return dot(_inverse_in_a_loop(jnp.asarray(matrix), floors), right_side)
    rows, pivots = [[*row, x] for row, x in zip(matrix, right_side, strict=True)], []
    for k, kept in enumerate(active):
        (first, *rest), *rows = rows
        scale = reciprocal_if(kept if floors is None else kept & (first > floors[k]), first)
        pivots.append([entry * scale for entry in rest])
        rows = [[x - row[0] * p for x, p in zip(row[1:], pivots[k], strict=True)] for row in rows]
    solution = []
    for *shares, value in reversed(pivots):
        solution.insert(0, total([value, *(-a * x for a, x in zip(shares, solution, strict=True))]))
    return jnp.stack(solution)


def _swept(gram: Matrix, k: int, scale: Array) -> Matrix:
    shares = [-scale if j == k else entry * scale for j, entry in enumerate(gram[k])]

    def entry(i: int, j: int) -> Array:
        return shares[i + j - k] if k in (i, j) else gram[i][j] - gram[k][i] * shares[j]

    return symmetric(entry, len(gram))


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
