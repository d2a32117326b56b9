"""Standard orthogonal projection (Hairer, Lubich and Wanner, section IV.4)."""

from typing import Any

from jax import Array

from .._step.strategy import Projection, Step


class Orthogonal(Projection):
    """Correct along ∇G: the shortest correction of all, but it moves linear invariants.

    Args:
        scale: typical sizes of the state's components, as for `QuasiOrthogonal`.
    """

    scale: Any = None

    def directions(self, step: Step) -> Array:
        return step.gradients

    def _spans_gradients(self, step: Step) -> bool | None:
        return True if type(self) is Orthogonal else None  # a subclass may search elsewhere
