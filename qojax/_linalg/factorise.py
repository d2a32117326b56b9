"""Two ways to the triangular factor of the stacked slopes. Neither decides the rank."""

import jax.numpy as jnp
from jax import Array, lax

from .products import dot, squared_norms


def by_qr(slopes: Array, gradients: Array) -> tuple[Array, Array]:
    """Coordinates from `jnp.linalg.qr`; the gradients ride along, so Q is never formed."""
    count = len(slopes)
    factor = jnp.linalg.qr(jnp.concatenate([slopes, gradients]).T, mode="r").T
    return factor[:count], factor[count:]


def by_gram_schmidt(slopes: Array, gradients: Array) -> tuple[Array, Array]:
    """The same coordinates from unrolled modified Gram-Schmidt."""
    count, size = slopes.shape
    if size <= 2 * count:
        return slopes, gradients  # hardly longer than their coordinates would be
    rows, columns = jnp.concatenate([slopes, gradients]), []
    for index in range(count):
        length = squared_norms(rows[0])
        vector = rows[0] * jnp.where(length > 0, lax.rsqrt(length), 0)
        shares = dot(rows, vector)
        columns.append(jnp.pad(shares, (index, 0)))
        rows = rows[1:] - shares[1:, None] * vector
    factor = jnp.stack(columns, axis=1)
    return factor[:count], factor[count:]
