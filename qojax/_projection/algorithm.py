"""The quasi-orthogonal projection of Najafian and Vermeire (arXiv:2409.18328).

A Runge-Kutta step (their equation 3) has slopes K_i and ends at y. The projection

1. takes the gradients ∇G_j(y) of the invariants: `gradients`;
2. finds an orthonormal basis of the span of the slopes (13, 14): `basis_of_the_span`;
3. keeps the part of each gradient that lies in that span (15, 39): `projected_gradients`;
4. finds the multipliers λ for which y + Σ λ_j P∇G_j has the right invariants (16, 40): `newton`.

The correction is a combination of the slopes, so it keeps every linear invariant (4, 5).
`robust.py` runs these functions, and `fast.py` is a shortcut to the same point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._linalg.dense import combine, dot, larger, pick, squared_norms
from .._linalg.gram_schmidt import (
    gram_schmidt,
    pivoted,
    project_on_frame,
    round_off,
    squared_uncertainties,
)
from .equations import CONVERGED, NOISE, Equations, Point, Search, Sizes

_WEAK = 1e-2  # the cosine below which the directions barely reach an equation
_MOST_SETBACKS = 2


def gradients(invariants: Callable, t: Array, y: Array) -> Float[Array, "l m"]:
    """Return ∇G_j(y) as rows."""
    if (count := jax.eval_shape(invariants, t, y).size) == 1:
        return jax.grad(lambda y: invariants(t, y)[0])(y)[None]
    gradient = jax.grad(lambda y, weights: dot(weights, invariants(t, y)))
    return jax.vmap(gradient, (None, 0))(y, jnp.eye(count, dtype=y.dtype))


def basis_of_the_span(slopes: Float[Array, "s m"], cut: Array, needed: Array, qr: bool) -> Array:
    """Return orthonormal rows n_i that span the slopes, and zeros past their rank.

    Slopes are often dependent, and then the Q of their QR factorisation leaves their span. So the
    rank is revealed on R, and the basis is made from the slopes themselves. A slope counts if its
    new part is longer than the fraction `cut` of the slopes' length. Until the rank reaches
    `needed`, any new part above round-off counts.
    """
    fixed, cut = lax.stop_gradient((slopes, cut))
    coordinates = jnp.linalg.qr(fixed.T, mode="r").T if qr else fixed
    uncertainties = squared_uncertainties(squared_norms(coordinates), cut, slopes.shape[1])
    noise = round_off(slopes) ** 2 * jnp.sum(squared_norms(coordinates))

    def merit(lengths: Array, weights: Array, rank: Array) -> Array:
        counts = lengths > dot(weights**2, uncertainties) + noise
        faint = jnp.where((rank < needed) & (lengths > noise), lengths / jnp.max(lengths), 0)
        return jnp.where(counts, jnp.arange(len(slopes), 0, -1) + 1, faint)

    return combine(pivoted(coordinates, merit).weights, slopes)


def projected_gradients(basis: Float[Array, "r m"], gradients: Float[Array, "l m"]) -> Array:
    """Return P∇G_j = Σ (∇G_j · n_i) n_i, or zero where that is round-off."""
    projected = project_on_frame(basis, gradients)
    floors = round_off(basis) ** 2 * squared_norms(gradients)
    return jnp.where((squared_norms(projected) > floors)[:, None], projected, 0)


class Iterate(NamedTuple):
    point: Point
    residual: Float[Array, " l"]
    gradients: Float[Array, "l m"]
    iterations: Int[Array, ""]

    @classmethod
    def at(cls, equations: Equations, point: Point, iterations: Array) -> "Iterate":
        rows = equations.gradients(point)  # NaN becomes 0: a norm has no gradient at zero
        return cls(point, equations.residual(point), jnp.where(rows == rows, rows, 0), iterations)


def newton(
    equations: Equations,
    start: Iterate,
    search: Search,
    sizes: Sizes,
    ignored: Bool[Array, " l"],
    most: Array,
) -> Iterate:
    """Iterate up to `most` times along fixed orthonormal directions, down to round-off."""
    weights = jnp.where(ignored, 0, 1 / sizes.terms)

    def iterate(progress: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, setbacks = progress
        jacobian = equations.jacobian(last.point, last.gradients, search)
        multipliers = _update(weights[:, None] * jacobian, weights * last.residual, sizes)
        new = Iterate.at(equations, search.move(last.point, multipliers), last.iterations + 1)
        error = sizes.roundings(new.residual)
        stalled = ~(error < 0.9 * sizes.roundings(last.residual))
        # A stall at round-off ends the iteration. Further out, Newton may overshoot and recover.
        setbacks += jnp.where(error <= NOISE, _MOST_SETBACKS + 1, 1) * stalled
        return new, jnp.where(error > CONVERGED, setbacks, _MOST_SETBACKS + 1)

    def unfinished(progress: tuple[Iterate, Array]) -> Array:
        return (progress[0].iterations < start.iterations + most) & (progress[1] <= _MOST_SETBACKS)

    return lax.while_loop(unfinished, iterate, (start, jnp.zeros((), int)))[0]


def _update(jacobian: Array, residual: Array, sizes: Sizes) -> Float[Array, " k"]:
    """Return the shortest δ with J δ = -r, leaving out equations that would only amplify noise.

    A weak equation needs a long move for a small residual. It is left alone while that residual
    is round-off, or no more than the linearisation error of the moves before it.
    """
    basis = gram_schmidt(jacobian, round_off(jacobian) ** 2 * sizes.squared_gradients)
    noise = NOISE * jnp.finfo(residual.dtype).eps
    # The state's size stands in where G's terms are mostly hidden from its gradient.
    reaches = larger(sizes.squared_gradients, sizes.inverse_state**2)

    def keep(moved: Array, equation: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, length, reach = *equation[:2], pick(reaches, equation[2])
        squared_residual, doubt = move**2 * length, noise + 4 * moved * reach
        move = jnp.where((length < _WEAK**2 * reach) & (squared_residual <= doubt**2), 0, move)
        # Moves that chase round-off never end, and in a badly scaled state they look long.
        return moved + jnp.where(squared_residual > noise**2, move**2, 0), move

    moves = dot(basis.weights, residual), basis.squared_lengths, basis.pivots
    return -combine(lax.scan(keep, jnp.zeros((), residual.dtype), moves)[1], basis.vectors)
