"""The equations that a projected step must satisfy."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._linalg.products import combine, dot, inner_products
from .invariants import Invariants


class Point(NamedTuple):
    y: Float[Array, " m"]
    stretch: Float[Array, ""]  # γ - 1; zero unless the strategy relaxes the step


class Search(NamedTuple):
    """Orthonormal directions, padded with zero rows, and how each one stretches the step."""

    directions: Float[Array, "k m"]
    stretches: Float[Array, " k"] | None

    def unscaled(self, scale: Array | int) -> "Search":
        return Search(self.directions * scale, self.stretches)

    def move(self, point: Point, lengths: Float[Array, " k"]) -> Point:
        y = point.y + combine(lengths, self.directions)
        if self.stretches is None:
            return Point(y, point.stretch)
        return Point(y, point.stretch + dot(self.stretches, lengths))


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

    def visible_terms(self, point: Point) -> Float[Array, " l"]:
        """The part of the size of G's terms that shows in its value and its gradient."""
        return jnp.abs(self.target) + jnp.sum(jnp.abs(self.gradients(point) * point.y), axis=1)

    def jacobian(self, point: Point, search: Search) -> Float[Array, "l k"]:
        """The derivative of the residual along each direction."""
        jacobian = inner_products(self.gradients(point), search.directions)
        if search.stretches is None or self.change is None:
            return jacobian
        by_stretch = -self.change
        if self.delay is not None:
            by_time = self.invariants.time_derivatives(self._time(point), point.y)
            by_stretch += self.delay.astype(by_time.dtype) * by_time
        return jacobian + by_stretch[:, None] * search.stretches
