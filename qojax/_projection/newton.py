"""Newton's method for the lengths λ in y + Σ λ_j d_j, stopping at round-off."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._linalg.gram_schmidt import gram_schmidt, round_off
from .._linalg.products import combine, dot, larger
from .equations import Equations, Point, Search
from .problem import CONVERGED, NOISE

# An equation is weak when the directions reach it at less than this cosine.
_WEAK = 1e-2
_MOST_SETBACKS = 2


class Iterate(NamedTuple):
    point: Point
    residual: Float[Array, " l"]
    gradients: Float[Array, "l m"]
    iterations: Int[Array, ""]


class Sizes(NamedTuple):
    """What the equations are measured against. Lengths are in scaled coordinates."""

    terms: Float[Array, " l"]  # of each G
    squared_gradients: Float[Array, " l"]  # of G divided by them
    inverse_state: Float[Array, ""]

    def roundings(self, residual: Array) -> Array:
        return jnp.max(jnp.abs(residual / self.terms)) / jnp.finfo(residual.dtype).eps


def evaluate(equations: Equations, point: Point, iterations: Array) -> Iterate:
    """A length has no gradient at zero, where it needs no correction either."""
    gradients = equations.gradients(point)
    gradients = jnp.where(gradients == gradients, gradients, 0)
    return Iterate(point, equations.residual(point), gradients, iterations)


def newton(
    equations: Equations,
    start: Iterate,
    search: Search,
    sizes: Sizes,
    ignored: Bool[Array, " l"],
    most: Array,
) -> Iterate:
    """One iteration to `most` along fixed directions, which are orthonormal once scaled."""
    weights = jnp.where(ignored, 0, 1 / sizes.terms)

    def iterate(progress: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, setbacks = progress
        jacobian = equations.jacobian(last.point, last.gradients, search)
        lengths = _update(weights[:, None] * jacobian, weights * last.residual, sizes)
        new = evaluate(equations, search.move(last.point, lengths), last.iterations + 1)
        error = sizes.roundings(new.residual)
        stalled = ~(error < 0.9 * sizes.roundings(last.residual))
        # Stalling in the noise is the end; further out, Newton may overshoot and recover.
        setbacks += jnp.where(error <= NOISE, _MOST_SETBACKS + 1, 1) * stalled
        return new, jnp.where(error > CONVERGED, setbacks, _MOST_SETBACKS + 1)

    def unfinished(progress: tuple[Iterate, Array]) -> Array:
        last, setbacks = progress
        return (last.iterations < start.iterations + most) & (setbacks <= _MOST_SETBACKS)

    return lax.while_loop(unfinished, iterate, (start, jnp.zeros((), int)))[0]


def _update(jacobian: Array, residual: Array, sizes: Sizes) -> Float[Array, " k"]:
    """The shortest δ with J δ = -r, leaving out equations that would only amplify noise.

    A weak equation needs a long move for a small residual. It is left alone while that residual
    is round-off, or no more than the linearisation error of the moves before it.
    """
    basis = gram_schmidt(jacobian, round_off(jacobian) ** 2 * sizes.squared_gradients)
    noise = NOISE * jnp.finfo(residual.dtype).eps
    # The state's size stands in where G's terms are mostly hidden from its gradient.
    reaches = larger(sizes.squared_gradients, sizes.inverse_state**2)[basis.pivots]

    def keep(moved: Array, equation: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, length, reach = equation
        squared_residual, doubt = move**2 * length, noise + 4 * moved * reach
        move = jnp.where((length < _WEAK**2 * reach) & (squared_residual <= doubt**2), 0, move)
        # Moves that chase round-off never end, and in a badly scaled state they look long.
        return moved + jnp.where(squared_residual > noise**2, move**2, 0), move

    moves = dot(basis.weights, residual), basis.squared_lengths, reaches
    return -combine(lax.scan(keep, jnp.zeros((), residual.dtype), moves)[1], basis.vectors)
