"""Newton's method with a frozen Jacobian, for the usual step: small and well conditioned.

It takes no decisions, so it is short and branch-free. Whatever it cannot vouch for goes to the
full method of `newton.py`, which finds the same root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._linalg.products import combine, dot, inner_products, small_inverse, squared_norms
from .equations import Equations, Point
from .newton import CONVERGED, Iterate, Yardstick

MOST_INVARIANTS = 3
_FIRST_ITERATIONS = 2
_MOST_ITERATIONS = 8


class Chord(NamedTuple):
    equations: Equations
    yardstick: Yardstick
    correctors: Float[Array, "l m"]  # the move that cancels a unit of each residual
    trusted: Bool[Array, ""]

    def iterate(self, last: Iterate) -> Iterate:
        move = combine(last.residual, self.correctors)
        point = Point(last.point.y - move, last.point.stretch)
        return Iterate(point, self.equations.residual(point), last.iterations + 1)

    def begin(self, start: Iterate) -> Iterate:
        for _ in range(_FIRST_ITERATIONS):
            start = self.iterate(start)
        return start

    def finish(self, begun: Iterate, wanted: Array) -> Iterate:
        def unfinished(last: Iterate) -> Array:
            hopeful = self.trusted & (last.iterations < _MOST_ITERATIONS)
            return wanted & hopeful & ~self.solved(last)

        return lax.while_loop(unfinished, self.iterate, begun)

    def solved(self, last: Iterate) -> Array:
        return self.trusted & self.yardstick.within(last.residual, CONVERGED)


def chord(
    equations: Equations,
    yardstick: Yardstick,
    gradients: Float[Array, "l m"],
    directions: Float[Array, "l m"],
    scale: Array | int,
    size: Array,
    trusted: Array | bool,
) -> Chord:
    """The `gradients` and the `directions` are in scaled coordinates."""
    inverse, eps = small_inverse(inner_products(directions, gradients)), jnp.finfo(size.dtype).eps
    correctors = combine(inverse, directions)
    conditions = dot(inverse**2, squared_norms(directions)) * squared_norms(gradients)
    # Long correctors would turn the round-off of G into noise in y.
    noise = squared_norms(correctors) * yardstick.terms**2
    modest = jnp.all(conditions < 1 / eps) & jnp.all(noise < eps**-0.5 * size**2)
    return Chord(equations, yardstick, correctors * scale, modest & trusted)
