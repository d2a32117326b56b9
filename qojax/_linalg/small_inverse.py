"""The inverse of a small matrix with no library call, so that XLA can fuse the loop around it."""

import jax.numpy as jnp
from jax import Array, lax


def small_inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    places = jnp.arange(size)[:, None]

    def eliminate(k: Array, rows: Array) -> Array:
        def at(array: Array, place: Array, axis: int) -> Array:
            return lax.dynamic_index_in_dim(array, place, axis, allow_negative_indices=False)

        pivot = jnp.argmax(jnp.where(places >= k, abs(at(rows, k, 1)), -1))
        chosen = at(rows, pivot, 0)
        chosen /= at(chosen, k, 1)
        rows = jnp.where(places == pivot, at(rows, k, 0), rows)
        return jnp.where(places == k, chosen, rows - at(rows, k, 1) * chosen)

    start = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, start)[:, size:]
