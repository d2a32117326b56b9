"""What a projection strategy is, and what it is shown."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._linalg.gram_schmidt import gram_schmidt
from .._linalg.products import combine, dot
from .._tableau import AdditiveTableau, Tableau
from .equations import Search


class Step(NamedTuple):
    """A finished Runge-Kutta step, before projection.

    States are flat real vectors of length m, divided by the strategy's `scale` if it has one.
    """

    t: Float[Array, ""]  # at the start
    h: Float[Array, ""]  # negative when running backward
    start: Float[Array, " m"]
    y: Float[Array, " m"]  # the result to be corrected
    slopes: Float[Array, "s m"]
    gradients: Float[Array, "l m"]  # ∇G_j(y), each divided by the size of G_j's terms
    residuals: Float[Array, " l"]  # G_j(y) - target_j, divided likewise
    rank: Int[Array, ""]  # how many of the invariants are independent and nonlinear
    tableau: Tableau | AdditiveTableau


class Projection(eqx.Module):
    """The base class of projection strategies.

    A strategy chooses directions d_j. The solver finds the λ that puts y + Σ λ_j d_j on the
    manifold, decides whether that failed, and differentiates it. Only `directions` is required.
    A subclass may have a field `scale`, as `QuasiOrthogonal` has.
    """

    @abc.abstractmethod
    def directions(self, step: Step) -> Float[Array, "k m"]:
        """Search directions as rows, of any length. Zero and dependent rows are ignored."""

    def stretches(self, step: Step) -> Float[Array, " k"] | None:
        """For relaxation: what a unit of each λ_j adds to γ, the factor on the step's length."""
        return None

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int | None:
        """How many independent nonlinear invariants it can hold with this method.

        A number also promises that the directions are combinations of slopes. None: no limit.
        """
        return None

    def _search(self, step: Step) -> Search:
        directions, stretches = jnp.atleast_2d(self.directions(step)), self.stretches(step)
        if directions.shape[1:] != step.y.shape:
            raise ValueError(
                f"`projection`: directions() returned shape {directions.shape}. "
                f"Return rows as long as `step.y`, which has {len(step.y)} entries."
            )
        return orthonormalised(directions.astype(step.y.dtype), stretches)

    def _spans_gradients(self, step: Step) -> Array | bool | None:
        """Whether the gradients would do as directions; None if it is not worth asking."""
        return None

    def _shortcut(self, step: Step) -> tuple[Array, Array | bool] | None:
        """Cheap directions, one for each gradient, and whether they span what `directions` does."""
        spans = self._spans_gradients(step)
        return None if spans is None else (step.gradients, spans)

    def _extra_slopes(self) -> int:
        return 0

    def _relaxes(self) -> bool:
        return type(self).stretches is not Projection.stretches

    def _moves_time(self) -> bool:
        return self._relaxes()


def orthonormalised(directions: Array, stretches: Array | None) -> Search:
    # Only the span matters, so the derivative may hold the recombination fixed.
    fixed = lax.stop_gradient(directions)
    largest = jnp.max(jnp.abs(fixed), axis=1)
    shrink = jnp.where(largest > jnp.finfo(fixed.dtype).tiny, 1 / largest, 0)
    weights = gram_schmidt(shrink[:, None] * fixed).weights * shrink
    return Search(
        combine(weights, directions), None if stretches is None else dot(weights, stretches)
    )
