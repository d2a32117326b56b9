"""The quasi-orthogonal projection of Najafian and Vermeire."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import stored
from ..._linalg.elimination import project_in_order
from ..._linalg.gram_schmidt import round_off
from ..._linalg.products import combine, squared_norms, total, weighted_sum
from ..._linalg.span import project_on_span
from ..._methods.differences import differences
from ..._methods.tableau import AdditiveTableau, Tableau
from ..equations import Search
from ..strategy import Lean, Paired, Projection, Step, along_gradients, correction_share

_BASES = ("auto", "qr", "gram-schmidt")
# A longer state may be spread over devices, and `jnp.linalg.qr` would gather it.
LONGEST_FOR_QR = 1023
_HIGHEST_CUT = 1e-4


class QuasiOrthogonal(Projection):
    """Correct along P∇G, with P the orthogonal projector on the span of the step's slopes.

    This is the shortest correction that keeps every linear invariant, and it keeps the step size.

    Attributes:
        basis: how the slopes are factored: "qr" (`jnp.linalg.qr` at every step), "gram-schmidt"
            (never a library call) or "auto", which is the fastest. All give the same steps.
        scale: typical sizes of the state's components, shaped like `y0` or a prefix of it.
            Lengths and angles are measured after dividing by them.
        extra_slopes: further values of `f` to widen the span, if invariants cost an order.
    """

    basis: Literal["auto", "qr", "gram-schmidt"] = eqx.field(static=True, default="auto")
    scale: Any = None
    extra_slopes: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        if self.basis not in _BASES:
            raise ValueError(f"`basis` is {self.basis!r}. Choose one of {_BASES}.")
        if not isinstance(self.extra_slopes, int) or self.extra_slopes < 0:
            raise ValueError(
                f"`extra_slopes` is {self.extra_slopes!r}. Give an integer, 0 or more."
            )

    def directions(self, step: Step) -> Array:
        """P∇G_j for each j; zero where that is round-off."""
        size = len(step.y)
        # At a size whose squares can neither overflow nor underflow.
        largest = lax.stop_gradient(jnp.max(jnp.abs(step.slopes)))
        slopes = step.slopes / (largest + jnp.finfo(largest.dtype).tiny ** 0.5)
        rows = combine(jnp.asarray(self._row_weights(step), slopes.dtype), slopes)
        visible = jnp.sum(jnp.abs(step.gradients * step.y), axis=1)
        cut = _cut(correction_share(step.residuals, 1, visible))
        qr = self.basis == "qr" or (self.basis == "auto" and size <= LONGEST_FOR_QR)
        projected = project_on_span(rows, step.gradients, cut, step.rank + 1, qr)
        floors = round_off(rows) ** 2 * squared_norms(step.gradients)
        return jnp.where((squared_norms(projected) > floors)[:, None], projected, 0)

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int:
        return tableau.stages + self.extra_slopes - 1

    def _row_weights(self, step: Step) -> np.ndarray:
        return differences(step.tableau, len(step.slopes))

    def _paired(self, step: Step, lean: Lean) -> Paired:
        count, size = step.slopes.shape
        weights = differences(step.tableau, count)
        # To conserve so many functions the slopes have to fill the space, and then P = I.
        filling = lean.listed_normals is not None and size <= min(count, len(lean.gradients) + 1)
        filling &= not self._widens()
        if filling or count > size + 1:  # one row more than can count stands for all the rest
            weights = np.vstack([weights[:size], weights[size:].sum(0)])[: size + 1 - filling]
        rows = [stored(weighted_sum(row, lean.slopes)) for row in weights]
        vectors, gram, kept, clear = project_in_order(rows, lean.gradients, _cut(lean.share))
        if filling and lean.listed_normals is not None:
            return along_gradients(lean.gradients, _at_least(size - lean.listed_normals, kept))
        exact = _at_least(step.rank + 1, kept)
        if lean.listed_normals is None:  # a function can fall along a single slope
            exact |= clear
        if count > len(rows):
            exact &= ~kept[-1] | _at_least(size, kept)
        return Paired(Search(vectors, None), gram, exact)

    def _allows_lean_step(self) -> bool:
        return self.basis != "qr"

    def _extra_slopes(self) -> int:
        return self.extra_slopes


def at_fixed_time(strategy: Projection) -> Projection:
    """The strategy for steps that must end at a given time."""
    return QuasiOrthogonal() if strategy._moves_time() else strategy


def _at_least(count: Array | int, flags: list[Array]) -> Array:
    return total(jnp.where(flag, 1.0, 0.0) for flag in flags) >= count


def _cut(share: Array) -> Array:
    """The shortest new part σ, beside the slopes' length, with which a slope counts.

    It points out of the true span by eps/σ, so using it for a correction λ > σ would move linear
    invariants by more than round-off.
    """
    return jnp.where(share < 4 * _HIGHEST_CUT, share / 4, _HIGHEST_CUT)
