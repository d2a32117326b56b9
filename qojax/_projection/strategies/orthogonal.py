"""Standard orthogonal projection (Hairer, Lubich and Wanner, section IV.4)."""

from typing import Any

from jax import Array

from ..strategy import Lean, Paired, Projection, Step, along_gradients


class Orthogonal(Projection):
    """Correct along ∇G: the shortest correction of all, but it moves linear invariants.

    It holds any number of invariants: beyond 32 it does not form their Jacobian.

    Attributes:
        scale: typical sizes of the state's components, as for `QuasiOrthogonal`.
    """

    scale: Any = None

    def directions(self, step: Step) -> Array:
        return step.gradients

    def _paired(self, step: Step, lean: Lean) -> Paired:
        return along_gradients(lean.gradients)

    def _needs_no_jacobian(self) -> bool:
        return type(self).directions is Orthogonal.directions and not self._relaxes()
