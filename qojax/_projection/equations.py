"""The equations that a projected step must satisfy."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._linalg.dense import combine, dot
from .invariants import Invariants

# Residuals are measured in roundings: eps times the size of G's terms, twice the worst error.
CONVERGED = 1.0
NOISE = 4.0
ACCUMULATED = 64.0  # the residual that may build up where the directions cannot reach
# A move of this many roundings of y may go along ∇G: it cannot harm linear invariants.
HARMLESS_MOVE = 32.0


class Point(NamedTuple):
    y: Float[Array, " m"]
    stretch: Float[Array, ""]  # γ - 1; zero unless the strategy relaxes the step


class Search(NamedTuple):
    """Directions as rows, and how each one stretches the step."""

    directions: Float[Array, "k m"]
    stretches: Float[Array, " k"] | None

    def unscaled(self, scale: Array | int) -> "Search":
        return Search(self.directions * scale, self.stretches)

    def or_else(self, condition: Array, rows: Float[Array, "n m"]) -> "Search":
        """Switch to `rows`, with no stretch, if `condition`. Pad the smaller set with zeros."""
        count = max(len(rows), len(self.directions))

        def filled(x: Array) -> Array:
            return jnp.pad(x, [(0, count - len(x))] + [(0, 0)] * (x.ndim - 1))

        directions = jnp.where(condition, filled(rows), filled(self.directions))
        if self.stretches is None:
            return Search(directions, None)
        return Search(directions, jnp.where(condition, 0, filled(self.stretches)))

    def move(self, point: Point, multipliers: Float[Array, " k"]) -> Point:
        """y + Σ λ_j d_j."""
        y = point.y + combine(multipliers, self.directions)
        if self.stretches is None:
            return Point(y, point.stretch)
        return Point(y, point.stretch + dot(self.stretches, multipliers))


class Equations(eqx.Module):
    """G(t + (γ - 1) delay, y) = target + (γ - 1) change."""

    invariants: Invariants
    t: Float[Array, ""]
    target: Float[Array, " l"]
    change: Float[Array, " l"] | None  # None where γ is always 1
    delay: Float[Array, ""] | None  # None where γ leaves the time alone

    def _time(self, point: Point) -> Array:
        return self.t if self.delay is None else self.t + point.stretch * self.delay

    def residual(self, point: Point) -> Float[Array, " l"]:
        residual = self.invariants.values(self._time(point), point.y) - self.target
        return residual if self.change is None else residual - point.stretch * self.change

    def gradients(self, point: Point) -> Float[Array, "l m"]:
        return self.invariants.gradients(self._time(point), point.y)

    def jacobian(self, point: Point, gradients: Array, search: Search) -> Float[Array, "l k"]:
        """The derivative of the residual along each direction, from the gradients at `point`."""
        jacobian = dot(gradients, search.directions)
        if search.stretches is None or self.change is None:
            return jacobian
        by_stretch = -self.change
        if self.delay is not None:
            by_time = self.invariants.time_derivatives(self._time(point), point.y)
            by_stretch += self.delay.astype(by_time.dtype) * by_time
        return jacobian + by_stretch[:, None] * search.stretches

    def visible_terms(self, y: Array, gradients: Array) -> Float[Array, " l"]:
        """The part of the size of G's terms that shows in its value and its gradient."""
        return jnp.abs(self.target) + jnp.sum(jnp.abs(gradients * y), axis=1)


class Sizes(NamedTuple):
    """What the equations are measured against. Lengths are in scaled coordinates."""

    terms: Float[Array, " l"]  # the size of each G's terms
    squared_gradients: Float[Array, " l"]  # |∇G / terms|²
    inverse_state: Float[Array, ""]

    def roundings(self, residual: Array) -> Array:
        return jnp.max(jnp.abs(residual / self.terms)) / jnp.finfo(residual.dtype).eps
