"""The coordinates of long slopes from one pass over them.

Inner products square the condition number, and a step's slopes are nearly parallel. Their
differences of rising order are not: each is far shorter than the last and points a new way.
"""

import itertools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .gram_schmidt import round_off
from .products import combine, weighted_sum

_BLOCK = (64, 4)  # short sums round less, and four at a time fill a vector register


def differencing(a: np.ndarray) -> np.ndarray:
    """An orthogonal matrix whose row i cancels the terms 1, A1, ..., Aⁱ⁻¹1 of the slopes."""
    powers = [np.linalg.matrix_power(a, power).sum(axis=1) for power in range(len(a))]
    return np.linalg.qr(np.transpose(powers))[0].T


def by_gram_matrix(
    slopes: Float[Array, "s m"], gradients: Float[Array, "l m"], differences: np.ndarray
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The coordinates that `by_qr` gives, and whether they keep half of the digits."""
    count, precision = len(slopes), jnp.finfo(slopes.dtype)
    gram = _gram_matrix([weighted_sum(row, slopes) for row in differences] + list(gradients))
    lengths = jnp.diagonal(gram)
    noise = round_off(slopes) ** 2 * jnp.sum(lengths[:count])
    # A difference that is no more than round-off spans nothing, and spoils nothing.
    negligible = (lengths <= noise) & (jnp.arange(len(gram)) < count)
    columns = []
    for index in range(len(gram)):
        usable = (gram[index, index] > 0) & ~negligible[index]
        columns.append(gram[index] * jnp.where(usable, lax.rsqrt(gram[index, index]), 0))
        gram -= columns[-1][:, None] * columns[-1]
    factor = jnp.tril(jnp.stack(columns, axis=1))
    # The determinant, at a unit diagonal, is at most e times the least eigenvalue.
    volume = jnp.prod(jnp.where(negligible, 1, jnp.diagonal(factor) ** 2 / lengths)[:count])
    trusted = (volume > precision.eps**0.5) & (noise > precision.tiny) & jnp.isfinite(noise)
    small_slopes = combine(jnp.asarray(differences.T, slopes.dtype), factor[:count])
    return small_slopes, factor[count:], trusted


def _gram_matrix(rows: list[Array]) -> Array:
    """One reduction with many results, which reads each row once."""
    blocks = [jnp.pad(row, (0, -len(row) % math.prod(_BLOCK))).reshape(-1, *_BLOCK) for row in rows]
    pairs = list(itertools.combinations_with_replacement(range(len(rows)), 2))
    sums = lax.reduce(
        [blocks[i] * blocks[j] for i, j in pairs],
        [np.zeros((), rows[0].dtype)] * len(pairs),
        lambda left, right: list(map(operator.add, left, right)),
        (1,),
    )
    places = np.zeros((len(rows),) * 2, int)
    for place, (i, j) in enumerate(pairs):
        places[i, j] = places[j, i] = place
    return jnp.stack(sums).sum(axis=(1, 2))[places]
