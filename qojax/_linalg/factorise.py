"""Two ways to the triangular factor of the stacked slopes. Neither decides the rank."""

import jax.numpy as jnp
from jax import Array, lax

from .products import dot, squared_norms

_LONGEST_BLOCK = 4096


def by_qr(slopes: Array, gradients: Array) -> tuple[Array, Array]:
    """Coordinates from `jnp.linalg.qr`; the gradients ride along, so Q is never formed.

    A long state is factored in blocks first, which stay in the cache. They go one by one, since
    batched LAPACK calls can deadlock on several CPU devices.
    """
    (count, size), rows = slopes.shape, jnp.concatenate([slopes, gradients])
    blocks = -(-size // _LONGEST_BLOCK)
    columns = rows.T
    if blocks > 1:
        pieces = jnp.pad(rows, ((0, 0), (0, -size % blocks))).reshape(len(rows), blocks, -1)
        factors = lax.map(lambda piece: jnp.linalg.qr(piece.T, mode="r"), pieces.swapaxes(0, 1))
        columns = factors.reshape(-1, len(rows))
    factor = jnp.linalg.qr(columns, mode="r").T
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
