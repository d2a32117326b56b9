"""Many small matrices at once. The last axis is the batch, so the work is elementwise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .dense import total


def identity(blocks: Array) -> Array:
    return jnp.asarray(np.eye(len(blocks))[..., None], blocks.dtype)


def apply(blocks: Array, vectors: Array) -> Array:
    return total(blocks[:, k] * vectors[k] for k in range(len(vectors)))


def multiply(left: Array, right: Array) -> Array:
    return total(left[:, k, None] * right[k] for k in range(len(right)))


def invert(blocks: Array) -> Array:
    """Gauss-Jordan without pivoting, which suits I - shift · J. The caller checks its solves."""
    if len(blocks) == 2:
        (a, b), (c, d) = blocks
        return jnp.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))
    for k in range(len(blocks)):
        own = np.arange(len(blocks))[:, None] == k
        row = jnp.where(own, 1, blocks[k]) * (1 / blocks[k, k])
        others = jnp.where(own, 0, blocks) - blocks[:, k, None] * row
        blocks = jnp.where(own[:, None], row, others)
    return blocks


class _Level(NamedTuple):
    """The odd rows, divided by their diagonal, and the even rows' links to them."""

    inverse: Array
    odd_lower: Array
    odd_upper: Array
    lower: Array
    upper: Array


def factor_tridiagonal(lower: Array, diagonal: Array, upper: Array) -> tuple[list[_Level], Array]:
    """Cyclic reduction: each level eliminates every second block row."""
    levels = []
    while diagonal.shape[-1] > 1:
        odd_inverse = invert(_halves(diagonal, identity(diagonal))[1])
        (lower, odd_lower), (upper, odd_upper) = _halves(lower), _halves(upper)
        odd_lower, odd_upper = [multiply(odd_inverse, x) for x in (odd_lower, odd_upper)]
        levels.append(_Level(odd_inverse, odd_lower, odd_upper, lower, upper))
        fill = multiply(lower, _previous(odd_upper)) + multiply(upper, odd_lower)
        links = -multiply(lower, _previous(odd_lower)), -multiply(upper, odd_upper)
        diagonal, (lower, upper) = (diagonal[..., ::2] - fill, links)
    return levels, invert(diagonal)


def solve_tridiagonal(factors: tuple[list[_Level], Array], b: Array) -> Array:
    (levels, last), odds = factors, []
    for level in levels:
        even, odd = _halves(b)
        odds.append((apply(level.inverse, odd), b.shape[-1]))
        odd = odds[-1][0]
        b = even - apply(level.lower, _previous(odd)) - apply(level.upper, odd)
    x = apply(last, b)
    for level, (odd, count) in zip(reversed(levels), reversed(odds), strict=True):
        following = jnp.pad(x[:, 1:], ((0, 0), (0, 1)))
        odd -= apply(level.odd_lower, x) + apply(level.odd_upper, following)
        x = jnp.stack([x, odd], -1).reshape(len(x), -1)[:, :count]
    return x


def _halves(rows: Array, filler: Array | int = 0) -> tuple[Array, Array]:
    """Return the even and the odd rows, with the odd ones padded to the same number."""
    even, odd = rows[..., ::2], rows[..., 1::2]
    if rows.shape[-1] % 2:
        odd = jnp.concatenate([odd, jnp.zeros_like(even[..., :1]) + filler], -1)
    return even, odd


def _previous(rows: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(rows[..., :1]), rows[..., :-1]], -1)
