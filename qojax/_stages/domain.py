"""Bounds on the state.

`f` is extended beyond them from its values inside, so stages keep linear invariants wherever they
go. A step that ends outside is refused. Only round-off is ever clipped.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backend.traced import Traced, trace
from .._backend.trees import record
from .explicit import Stages

_ROUNDINGS = 4


@record
class Domain:
    lower: Array
    upper: Array
    sizes: Array | float = 0  # each entry may carry the round-off of a number this large

    def with_sizes(self, sizes: Array) -> "Domain":
        return dataclasses.replace(self, sizes=sizes)

    def clipped(self, y: Array) -> Array:
        """Clip `y` but keep its derivative, so that an entry on its bound can still be moved."""
        fixed = lax.stop_gradient(y)
        return lax.clamp(self.lower, fixed, self.upper) + (y - fixed)

    def confined(self, function: Traced, t: Any, y: Any, *rest: Any) -> Traced:
        return trace(lambda t, y, *rest: function(t, self.clipped(y), *rest), t, y, *rest)

    def mirrored(self, f: Traced, t: Any, y: Any) -> Traced:
        """Extend `f` by reflection in the nearest point of the domain, keeping its slope there.

        Implicit stages overshoot a stiff decay, and rely on that slope to come back.
        """

        def nearest(y: Array) -> Array:
            inside = lax.stop_gradient(self.clipped(y))
            return jnp.where(inside == y, y, inside)

        return trace(lambda t, y: 2 * f(t, c := nearest(y)) - f(t, nearest(2 * c - y)), t, y)

    def excluded(self, stages: Stages, y: Array) -> Array:
        """Mark the entries of a step's result that are outside by more than round-off."""
        tick = (jnp.finfo(stages.t.dtype).eps * abs(stages.t)).astype(y.dtype)
        noise = jnp.finfo(y.dtype).eps * (self.sizes + abs(stages.start))
        return abs(y - self.clipped(y)) > _ROUNDINGS * (noise + tick * abs(stages.slopes[0]))

    def is_left(self, stages: Stages) -> Array:
        """Mark the entries that no shorter step could keep inside."""
        start, outward = stages.start, stages.h * stages.slopes[0]
        leaves = ((start <= self.lower) & (outward < 0)) | ((start >= self.upper) & (outward > 0))
        return leaves | self.excluded(stages, start)
