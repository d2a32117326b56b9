"""The projector P on the span of the slopes, and its least-squares derivative."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .gram_schmidt import Basis, gram_schmidt, round_off
from .products import combine, dot, inner_products, squared_norms

# Maps (slopes, gradients) to their coordinates in an orthonormal frame that holds the slopes.
Factorisation = Callable[[Array, Array], tuple[Array, Array]]


def projected_basis(
    slopes: Float[Array, "s m"],
    gradients: Float[Array, "l m"],
    factorise: Factorisation,
    faintest: Float[Array, ""],
) -> Float[Array, "k m"]:
    """An orthonormal basis of span(P ∇G_j), padded with zero rows.

    Each result is a combination of the slopes, so it cannot leave their span.
    """
    frozen_slopes, frozen_gradients, faintest = lax.stop_gradient((slopes, gradients, faintest))
    small_slopes, small_gradients = factorise(frozen_slopes, frozen_gradients)
    span, within = span_and_gradients(small_slopes, small_gradients, faintest)
    if small_slopes is frozen_slopes:
        basis = combine(within.vectors, span.vectors)
    else:
        basis = combine(combine(within.vectors, span.weights), frozen_slopes)
    return _differentiable(basis, span.weights, within.weights, slopes, gradients)


def span_and_gradients(slopes: Array, gradients: Array, faintest: Array) -> tuple[Basis, Basis]:
    """A basis of the slopes' span, and in its coordinates one of the gradients' parts within it.

    Beyond the l + 1 slopes that l invariants need, a slope counts only if its new part is above
    `faintest`.
    """
    noise = round_off(slopes)
    optional = jnp.arange(min(slopes.shape)) > len(gradients)
    cuts = jnp.where(optional, jnp.maximum(faintest, noise), noise)[:, None]
    span = gram_schmidt(slopes, cuts**2 * jnp.sum(squared_norms(slopes)))
    floors = noise**2 * squared_norms(gradients)
    return span, gram_schmidt(inner_products(gradients, span.vectors), floors)


@jax.custom_jvp
def _differentiable(
    basis: Array, slope_weights: Array, gradient_weights: Array, slopes: Array, gradients: Array
) -> Array:
    return basis


@_differentiable.defjvp
def _least_squares_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    formula = partial(_normal_equations, *primals[1:3])
    return _differentiable(*primals), jax.jvp(formula, primals[3:], tangents[3:])[1]


def _normal_equations(
    slope_weights: Array, gradient_weights: Array, slopes: Array, gradients: Array
) -> Array:
    """A Qᵀ (Q Qᵀ)⁻¹ Q with the weights held fixed, so the rank is too.

    Only the span of the result matters to the step, and fixed weights do not change that.
    """
    frame = combine(slope_weights, slopes)
    coordinates = inner_products(combine(gradient_weights, gradients), frame)
    return combine(combine(coordinates, _inverse_at_identity(inner_products(frame, frame))), frame)


@jax.custom_jvp
def _inverse_at_identity(matrix: Array) -> Array:
    """The inverse of a matrix whose value is known to be the identity."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_inverse_at_identity.defjvp
def _inverse_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_at_identity(*primals)
    return inverse, -combine(combine(inverse, tangents[0]), inverse)


def fill_the_space(slopes: Float[Array, "s m"], faintest: Float[Array, ""]) -> Array:
    """Whether m of the slopes are plainly independent, so that P is the identity.

    Without pivoting, the round-off that a remainder inherits has to be carried along. Overflow
    and underflow give False.
    """
    count, size = slopes.shape
    chosen = [slopes[index] for index in np.linspace(0, count - 1, size).astype(int)]
    magnitude = jnp.sum(jnp.abs(slopes[0])) + jnp.sum(jnp.abs(slopes[-1]))
    cut = 4 * jnp.maximum(faintest, round_off(slopes)) * magnitude
    earlier, filled = [], jnp.array(True)
    for remainder in chosen:
        doubt = cut
        for vector, inverse, inherited in earlier:
            share = dot(remainder, vector) * inverse
            remainder, doubt = remainder - share * vector, doubt + jnp.abs(share) * inherited
        length = squared_norms(remainder)
        filled &= length > doubt**2
        earlier.append((remainder, 1 / length, doubt))
    return filled
