"""The orthogonal projector P on the span of a few rows, some of which may not count.

Rows are taken in order. One counts if its remainder, the part outside the span so far, is longer
than its uncertainty: its own and that which it inherits from the rows that were subtracted.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .gram_schmidt import pivoted, round_off
from .products import combine, dot, inner_products, larger, squared_norms

LONGEST_SHORT_ROW = 8
_LONGEST_BLOCK = 4096


def squared_uncertainties(squared_lengths: Array, cut: Array, size: int) -> Array:
    """`cut` times the first two rows' length. Inner products of long rows resolve no more than
    about √eps of each, which is added.
    """
    common = larger(round_off(cut), cut) ** 2 * jnp.sum(squared_lengths[:2])
    own = 32 * round_off(cut) if size > LONGEST_SHORT_ROW else 0
    return common + own * squared_lengths


def project_on_span(
    rows: Float[Array, "s m"], vectors: Float[Array, "l m"], cut: Array, needed: Array, qr: bool
) -> Float[Array, "l m"]:
    """P applied to `vectors`. Up to the rank `needed`, any remainder above round-off counts.

    The result is a combination of the rows, so it cannot leave their span. Its derivative is that
    of the least-squares formula at fixed rank.
    """
    fixed, cut = lax.stop_gradient((rows, cut))
    small = _triangular_factor(fixed) if qr else fixed
    uncertainties = squared_uncertainties(squared_norms(small), cut, rows.shape[1])
    noise = round_off(rows) ** 2 * jnp.sum(squared_norms(small))

    def merit(lengths: Array, weights: Array, rank: Array) -> Array:
        counts = lengths > dot(weights**2, uncertainties) + noise
        faint = jnp.where((rank < needed) & (lengths > noise), lengths / jnp.max(lengths), 0)
        return jnp.where(counts, jnp.arange(len(rows), 0, -1) + 1, faint)

    return project_on_frame(combine(pivoted(small, merit).weights, rows), vectors)


def project_on_frame(frame: Float[Array, "r m"], vectors: Float[Array, "l m"]) -> Array:
    """P for rows that are orthonormal or zero, though their derivative need not keep them so."""
    inverse = _inverse_at_identity(inner_products(frame, frame))
    return combine(combine(inner_products(vectors, frame), inverse), frame)


def kept_orthonormal(rows: Float[Array, "r m"]) -> Float[Array, "r m"]:
    """Rows that are orthonormal or zero, with a derivative that keeps them so in the same span."""
    return combine(_whitening_at_identity(inner_products(rows, rows)), rows)


def _triangular_factor(rows: Float[Array, "s m"]) -> Float[Array, "s s"]:
    """Rᵀ of rowsᵀ = QR: the rows' coordinates. Q is never formed, as it may leave their span.

    A long state is factored in blocks first, which stay in the cache. They go one by one, since
    batched LAPACK calls can deadlock on several CPU devices.
    """
    (count, size), columns = rows.shape, rows.T
    if (blocks := -(-size // _LONGEST_BLOCK)) > 1:
        pieces = jnp.pad(rows, ((0, 0), (0, -size % blocks))).reshape(count, blocks, -1)
        factors = lax.map(lambda piece: jnp.linalg.qr(piece.T, mode="r"), pieces.swapaxes(0, 1))
        columns = factors.reshape(-1, count)
    return jnp.linalg.qr(columns, mode="r").T


@jax.custom_jvp
def _inverse_at_identity(matrix: Array) -> Array:
    """The inverse of a matrix whose value is known to be the identity."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_inverse_at_identity.defjvp
def _inverse_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_at_identity(*primals)
    return inverse, -combine(combine(inverse, tangents[0]), inverse)


@jax.custom_jvp
def _whitening_at_identity(matrix: Array) -> Array:
    """A W with W M Wᵀ = I, for an M whose value is known to be the identity."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_whitening_at_identity.defjvp
def _whitening_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    w = _whitening_at_identity(*primals)
    return w, -combine(inner_products(combine(w, tangents[0]), w), w) / 2
