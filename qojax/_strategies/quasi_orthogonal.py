"""The quasi-orthogonal projection of Najafian and Vermeire."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.factorise import by_gram_schmidt, by_qr
from .._linalg.gram_matrix import by_gram_matrix, differencing
from .._linalg.products import combine, larger
from .._linalg.span import fill_the_space, projected_basis, span_and_gradients
from .._step.equations import Search
from .._step.strategy import Projection, Step
from .._tableau import AdditiveTableau, Tableau

_BASES = ("auto", "qr", "gram-schmidt")
# Unrolled code suits a small state, and a long one, which may be spread over devices.
_LARGEST_SMALL_STATE, _SHORTEST_LONG_STATE = 128, 1024
_HIGHEST_CUT = 1e-4
_MOST_SLOPES_IN_ONE_PASS = 7


class QuasiOrthogonal(Projection):
    """Correct along P∇G, with P the orthogonal projector on the span of the step's slopes.

    This is the shortest correction that keeps every linear invariant, and it keeps the step size.

    Args:
        basis: how the slopes are factored: "qr" (`jnp.linalg.qr`), "gram-schmidt" (unrolled, so
            it fuses with the step) or "auto", which picks the fastest for the state's size.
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
        factorise = by_gram_schmidt if self._unrolled(step) else by_qr
        return projected_basis(_unit_slopes(step), step.gradients, factorise, _faintest(step))

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int:
        return tableau.stages + self.extra_slopes - 1

    def _search(self, step: Step) -> Search:
        return Search(self.directions(step), None)  # orthonormal already

    def _extra_slopes(self) -> int:
        return self.extra_slopes

    def _spans_gradients(self, step: Step) -> Array | None:
        count, size = step.slopes.shape
        if size > count or not self._unrolled(step) or type(self) is not QuasiOrthogonal:
            return None
        needed = size <= len(step.gradients) + 1  # then none of them is optional
        faintest = jnp.zeros((), step.y.dtype) if needed else _faintest(step)
        return fill_the_space(step.slopes, faintest)

    def _shortcut(self, step: Step) -> tuple[Array, Array | bool] | None:
        tableau, count = step.tableau, len(step.slopes)
        auto = self.basis == "auto" and type(self) is QuasiOrthogonal
        few = len(step.gradients) < count == tableau.stages <= _MOST_SLOPES_IN_ONE_PASS
        if not (
            auto and few and len(step.y) > _LARGEST_SMALL_STATE and isinstance(tableau, Tableau)
        ):
            return super()._shortcut(step)
        differences = differencing(tableau.a)
        slopes, gradients, trusted = by_gram_matrix(step.slopes, step.gradients, differences)
        span, within = span_and_gradients(slopes, gradients, _faintest(step))
        return combine(combine(within.vectors, span.weights), step.slopes), trusted

    def _unrolled(self, step: Step) -> bool:
        middling = _LARGEST_SMALL_STATE < len(step.y) < _SHORTEST_LONG_STATE
        return self.basis == "gram-schmidt" or (self.basis == "auto" and not middling)


def at_fixed_time(strategy: Projection) -> Projection:
    """The strategy for steps that must end at a given time."""
    return QuasiOrthogonal() if strategy._moves_time() else strategy


def _unit_slopes(step: Step) -> Array:
    """The slopes at a size whose squares can neither overflow nor underflow."""
    size = lax.stop_gradient(jnp.sum(jnp.abs(step.slopes[0]) + jnp.abs(step.slopes[-1])))
    return step.slopes * (1 / (size + jnp.finfo(size.dtype).tiny ** 0.5))


def _faintest(step: Step) -> Array:
    """A slope whose new part is σ points out of the true span by eps/σ.

    Using it for a correction λ > σ would move linear invariants by more than round-off. The
    residual understates λ where G is mostly a constant, as 1 - cos q is near q = 0.
    """
    visible = jnp.sum(jnp.abs(step.gradients * step.y), axis=1)
    understated = larger(1, 1 / (16 * visible + jnp.finfo(visible.dtype).eps))
    return jnp.minimum(jnp.sum(jnp.abs(step.residuals) * understated) / 4, _HIGHEST_CUT)
