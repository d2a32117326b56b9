"""Primitives that XLA hands to a library, written with simpler ones. The results are LAPACK's."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .graph import Unsupported

_LARGEST_MATRIX = 48

_at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def _on_each_matrix(function: Callable, *matrices: Array) -> Any:
    if matrices[0].dtype.kind != "f" or min(matrices[0].shape[-2:]) > _LARGEST_MATRIX:
        raise Unsupported("a large or complex factorisation")
    for _ in matrices[0].shape[2:]:
        function = jax.vmap(function)
    return function(*matrices)


def _triangular_factor(a: Array, used: list[bool], pivoting: bool, **_: Any) -> list:
    """R of A = QR, by Householder's reflections."""
    if used[0] or pivoting:
        raise Unsupported("the factor Q")

    def reflect(k: Array, columns: Array) -> Array:
        column, places = _at(columns, k), lax.iota(k.dtype, columns.shape[1])
        head, tail = _at(column, k), jnp.where(places > k, column, 0)
        size = jnp.maximum(jnp.max(abs(tail)), abs(head))
        below = jnp.sum((tail / size) ** 2)
        length = jnp.copysign(jnp.sqrt(below + (head / size) ** 2), head) * size
        normal = jnp.where(places == k, 1, tail / (head + length))
        shares = (1 + head / length) * jnp.matmul(columns, normal, precision="highest")
        return jnp.where(below > 0, columns - shares[:, None] * normal, columns)

    def factor(a: Array) -> Array:
        return jnp.triu(lax.fori_loop(0, min(a.shape), reflect, a.T).T[: min(a.shape)])

    return [a, _on_each_matrix(factor, a)]


def _lu(a: Array, **_: Any) -> Any:
    def eliminate(found: tuple, k: Array) -> tuple:
        rows, order = found
        below, later = (lax.iota(k.dtype, n) > k for n in rows.shape)
        pivot = jnp.argmax(
            jnp.where(below | (jnp.arange(len(rows)) == k), abs(_at(rows, k, 1)), -1)
        )
        rows, order = (_put(_put(x, _at(x, pivot), k), _at(x, k), pivot) for x in found)
        row, column = _at(rows, k), _at(rows, k, 1)
        shares = (column / jnp.where(_at(row, k) == 0, 1, _at(row, k)))[:, None]
        new = jnp.where(
            later, rows - shares * row, jnp.where(jnp.arange(len(row)) == k, shares, rows)
        )
        return (jnp.where(below[:, None], new, rows), order), pivot.astype(jnp.int32)

    def factor(a: Array) -> tuple:
        start = a, jnp.arange(len(a), dtype=jnp.int32)
        (rows, order), pivots = lax.scan(eliminate, start, jnp.arange(min(a.shape)))
        return rows, pivots, order

    return _on_each_matrix(factor, a)


def _permutation(pivots: Array, permutation_size: int, **_: Any) -> list:
    def swap(k: Array, order: Array) -> Array:
        return _put(_put(order, _at(order, _at(pivots, k)), k), _at(order, k), _at(pivots, k))

    if pivots.ndim > 1:
        return jax.vmap(partial(_permutation, permutation_size=permutation_size))(pivots)
    return [lax.fori_loop(0, len(pivots), swap, jnp.arange(permutation_size, dtype=jnp.int32))]


def _triangular_solve(a: Array, b: Array, left_side: bool, lower: bool, **params: Any) -> list:
    transposed = params["transpose_a"] == left_side

    def solve(a: Array, b: Array) -> Array:
        def substitute(x: Array, k: Array) -> tuple[Array, None]:
            row, places = _at(a.T if transposed else a, k), jnp.arange(len(a))
            known = jnp.where(places < k if lower != transposed else places > k, row, 0)
            rest = _at(b if left_side else b.T, k) - known @ x
            return _put(x, rest if params["unit_diagonal"] else rest / _at(row, k), k), None

        start = jnp.zeros_like(b if left_side else b.T)
        x = lax.scan(substitute, start, jnp.arange(len(a)), reverse=lower == transposed)[0]
        return x if left_side else x.T

    return [_on_each_matrix(solve, a, b)]


def _running(join: Callable, x: Array, axis: int, reverse: bool, **_: Any) -> list:
    def step(total: Array, row: tuple) -> tuple[Array, Array]:
        total = jnp.where(row[0] == reverse * (len(rows) - 1), row[1], join(total, row[1]))
        return total, total

    rows = jnp.moveaxis(x, axis, 0)
    start = jnp.zeros(rows.shape[1:], x.dtype)
    totals = lax.scan(step, start, (jnp.arange(len(rows)), rows), reverse=reverse)[1]
    return [jnp.moveaxis(totals, 0, axis)]


def _order(keys: list[Array]) -> Array:
    """Return the stable order of vectors, with NaN last, by merging ever longer runs."""

    def precedes(i: Array, j: Array) -> Array:
        result = jnp.array(False)
        for a, b in ((_at(x, i), _at(x, j)) for x in reversed(keys)):
            result = (a < b) | ((b != b) & (a == a)) | (((a == b) | (a != a) & (b != b)) & result)
        return result

    def merged(order: Array, width: Array) -> tuple[Array, None]:
        def take(heads: tuple, k: Array) -> tuple[tuple, Array]:
            start = k & (-2 * width)
            i, j = (jnp.where(k == start, start + side * width, heads[side]) for side in (0, 1))
            left, right, end = _at(order, i), _at(order, j), jnp.minimum(start + 2 * width, count)
            second = (i >= start + width) | ((j < end) & precedes(right, left))
            return (i + ~second, j + second), jnp.where(second, right, left)

        return lax.scan(take, (width, width), jnp.arange(count))[1], None

    count = len(keys[0])
    return lax.scan(merged, jnp.arange(count), 1 << jnp.arange((count - 1).bit_length()))[0]


def _sort(*columns: Array, dimension: int, num_keys: int, **_: Any) -> list:
    def one_row(row: list) -> list:
        order = _order(row[:num_keys])
        return [x.at[order].get(mode="clip", wrap_negative_indices=False) for x in row]

    if any(x.dtype.kind == "c" for x in columns[:num_keys]):
        raise Unsupported("a complex sort")
    if columns[0].shape[dimension] < 2 or not columns[0].size:
        return list(columns)
    moved = [jnp.moveaxis(x, dimension, -1) for x in columns]
    rows = lax.map(one_row, [x.reshape(-1, x.shape[-1]) for x in moved])
    return [jnp.moveaxis(x.reshape(moved[0].shape), -1, dimension) for x in rows]


def _largest(x: Array, k: int, axis: int = -1, **_: Any) -> list:
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis := axis % x.ndim)
    rising = lax.sort([jnp.flip(x, axis), jnp.flip(places, axis)], axis)
    return [lax.slice_in_dim(jnp.flip(y, axis), 0, k, axis=axis) for y in rising]


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> list:
    return [reduce(lambda total, c: total * x + c, coefficients[::-1]) + jnp.zeros_like(x)]


# Each takes the operands, the parameters, and which of the results are `used`.
DECOMPOSITIONS: dict[str, Callable] = {
    **{"qr": _triangular_factor, "lu": _lu, "triangular_solve": _triangular_solve, "sort": _sort},
    **{"lu_pivots_to_permutation": _permutation, "top_k": _largest, "polynomial": _polynomial},
    **{"cumsum": partial(_running, lax.add), "cumprod": partial(_running, lax.mul)},
    **{"cummax": partial(_running, lax.max), "cummin": partial(_running, lax.min)},
}
