"""Newton's method for the lengths λ, stopping at round-off."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._linalg.gram_schmidt import gram_schmidt, pick, round_off
from .._linalg.products import combine, dot, larger, squared_norms
from .equations import Equations, Point, Search

# Residuals are in units of eps times the size of G's terms, twice the worst rounding error.
CONVERGED = 1.0
NOISE = 4.0
# An equation is weak when the directions reach it at less than this cosine.
_WEAK = 1e-2
_MOST_ITERATIONS = 40
_MOST_SETBACKS = 2
_MOST_FREE_ITERATIONS = 200


class Yardstick(NamedTuple):
    """What small means for each equation."""

    known_terms: Float[Array, " l"]  # what their size is at least, wherever the point goes
    terms: Float[Array, " l"]  # their size at the step's result
    gradients: Float[Array, "l m"]  # in scaled coordinates
    inverse_size: Float[Array, ""]  # of the scaled state
    ignored: Array | bool = False  # these equations get the weight 0

    @property
    def weights(self) -> Float[Array, " l"]:
        return jnp.where(self.ignored, 0, 1 / self.terms)

    @property
    def squared_gradients(self) -> Float[Array, " l"]:
        return squared_norms((1 / self.terms)[:, None] * self.gradients)

    @property
    def squared_reach(self) -> Float[Array, " l"]:
        """The same, unless G's terms are mostly hidden from its gradient."""
        return larger(self.squared_gradients, self.inverse_size**2)

    def misfit(self, residual: Array) -> Array:
        return jnp.max(jnp.abs(residual * self.weights)) / jnp.finfo(residual.dtype).eps

    def within(self, residual: Array, misfit: float) -> Array:
        """False for NaN."""
        return jnp.all(jnp.abs(residual) <= misfit * jnp.finfo(residual.dtype).eps * self.terms)


class Iterate(NamedTuple):
    point: Point
    residual: Float[Array, " l"]
    iterations: Int[Array, ""]


def newton_update(jacobian: Array, residual: Array, yardstick: Yardstick) -> Float[Array, " k"]:
    """The shortest δ with J δ = -r, leaving out equations that would only amplify noise.

    A weak equation needs a long move for a small residual. It is left alone while that residual
    is round-off, or no more than the linearisation error of the moves before it.
    """
    weights = yardstick.weights
    floors = round_off(jacobian) ** 2 * yardstick.squared_gradients
    basis = gram_schmidt(weights[:, None] * jacobian, floors)
    moves = dot(basis.weights, weights * residual)
    kept, moved, noise = [], 0.0, NOISE * jnp.finfo(moves.dtype).eps
    for move, length, pivot in zip(moves, basis.squared_lengths, basis.pivots, strict=True):
        reach = pick(yardstick.squared_reach, pivot)
        squared_residual, doubt = move**2 * length, noise + 4 * moved * reach
        idle = (length < _WEAK**2 * reach) & (squared_residual <= doubt**2)
        kept.append(jnp.where(idle, 0, move))
        # Moves that chase round-off never end, and in a badly scaled state they look long.
        moved += jnp.where(squared_residual > noise**2, kept[-1] ** 2, 0)
    return -combine(jnp.stack(kept), basis.vectors)


def solve_along(
    equations: Equations,
    start: Iterate,
    search: Search,
    yardstick: Yardstick,
    steer: Yardstick,
    wanted: Array,
) -> Iterate:
    """Solve along fixed directions. `steer` is the yardstick with ignored equations weighted 0."""

    def iterate(progress: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, setbacks = progress
        new = _moved(equations, last, newton_move(equations, last, search, steer))
        misfit = yardstick.misfit(new.residual)
        stalled = ~(misfit < 0.9 * yardstick.misfit(last.residual))
        # Stalling in the noise is the end; further out, Newton may overshoot and recover.
        return new, setbacks + jnp.where(misfit <= NOISE, _MOST_SETBACKS + 1, 1) * stalled

    def unfinished(progress: tuple[Iterate, Array]) -> Array:
        last, setbacks = progress
        hopeful = (last.iterations < _MOST_ITERATIONS) & (setbacks <= _MOST_SETBACKS)
        unsolved = (last.iterations == 0) | (yardstick.misfit(last.residual) > CONVERGED)
        return wanted & hopeful & unsolved

    return lax.while_loop(unfinished, iterate, (start, jnp.zeros((), int)))[0]


def solve_freely(
    equations: Equations,
    start: Iterate,
    improve: Callable[[Iterate], Point],
    yardstick: Yardstick,
    wanted: Array,
) -> Iterate:
    """Repeat `improve`, which picks new directions each time. Returns `start` unless `wanted`."""

    def iterate(progress: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, _ = progress
        new = _moved(equations, last, improve(last))
        moving = jnp.any(new.point.y != last.point.y) & (new.iterations < _MOST_FREE_ITERATIONS)
        return new, moving & (yardstick.misfit(new.residual) > NOISE / 2)

    return lax.while_loop(lambda progress: progress[1], iterate, (start, wanted))[0]


def newton_move(equations: Equations, last: Iterate, search: Search, yardstick: Yardstick) -> Point:
    update = newton_update(equations.jacobian(last.point, search), last.residual, yardstick)
    return search.move(last.point, update)


def _moved(equations: Equations, last: Iterate, point: Point) -> Iterate:
    return Iterate(point, equations.residual(point), last.iterations + 1)
