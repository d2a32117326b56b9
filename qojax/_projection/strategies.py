"""Projection strategies, which differ only in their directions."""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._linalg.dense import combine, dot, squared_norms, weighted_sum
from .._linalg.gram_schmidt import gram_schmidt
from .._methods.analysis import differences
from .._methods.tableau import AdditiveTableau, Tableau
from .algorithm import basis_of_the_span, projected_gradients
from .embedded import Weights, as_weights, embedded_weights
from .equations import Search


class Step(NamedTuple):
    """A finished Runge-Kutta step, before projection.

    States are flat real vectors of length m, divided by the strategy's `scale` if it has one.

    Attributes:
        t: the time at the start.
        h: the step size, negative when running backward.
        start: the state at the start.
        y: the result to be corrected.
        slopes: the K_i, as rows.
        gradients: ∇G_j(y) as rows, each divided by the size of G_j's terms.
        residuals: G_j(y) less its target, divided likewise.
        rank: how many of the invariants are independent and nonlinear at `y0`.
        tableau: the method.
    """

    t: Float[Array, ""]
    h: Float[Array, ""]
    start: Float[Array, " m"]
    y: Float[Array, " m"]
    slopes: Float[Array, "s m"]
    gradients: Float[Array, "l m"]
    residuals: Float[Array, " l"]
    rank: Int[Array, ""]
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
        """For relaxation: what a unit of each λ_j adds to γ, the factor on the step's length.

        Defining it makes the strategy a relaxation, which moves the time.
        """
        return None

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int | None:
        """How many independent nonlinear invariants it can hold with this method.

        A number also promises that the directions are combinations of slopes. None: no limit.
        """
        return None


def search_of(strategy: Projection, step: Step) -> Search:
    directions = jnp.atleast_2d(strategy.directions(step))
    if directions.shape[1:] != step.y.shape:
        raise ValueError(
            f"`projection`: directions() returned shape {directions.shape}. "
            f"Return rows as long as `step.y`, which has {len(step.y)} entries."
        )
    stretches = strategy.stretches(step)
    stretches = None if stretches is None else jnp.asarray(stretches, step.y.dtype)
    return Search(directions.astype(step.y.dtype), stretches)


def relaxes(strategy: Projection) -> bool:
    return type(strategy).stretches is not Projection.stretches


def moves_time(strategy: Projection) -> bool:
    return relaxes(strategy) and getattr(strategy, "rescale_time", True)


def is_like(strategy: Projection, kind: type[Projection]) -> bool:
    """Return whether the strategy has the directions of `kind`. A subclass may override them."""
    return type(strategy).directions is kind.directions and not relaxes(strategy)


def correction_share(residuals: Array, terms: Array | int, visible: Array) -> Array:
    """Estimate the correction's length divided by the state's. `visible` is Σ |y ∇G|.

    The size of G's terms would understate it where G is mostly a constant, as 1 - cos q is near 0.
    """
    shown = 16 * visible + jnp.finfo(visible.dtype).eps * terms
    return jnp.sum(jnp.abs(residuals) / jnp.where(shown < terms, shown, terms))


def orthonormalised(search: Search, floor: float | None = None) -> Search:
    """Orthonormalise, dropping rows whose squared remainder is below the fraction `floor`."""
    # Only the span matters, so the derivative may hold the recombination fixed.
    fixed = lax.stop_gradient(search.directions)
    largest = jnp.max(jnp.abs(fixed), axis=1)
    shrink = jnp.where(largest > jnp.finfo(fixed.dtype).tiny, 1 / largest, 0)
    rows = shrink[:, None] * fixed
    weights = gram_schmidt(rows, floor and floor * squared_norms(rows)).weights * shrink
    stretches = None if search.stretches is None else dot(weights, search.stretches)
    return Search(combine(weights, search.directions), stretches)


class Orthogonal(Projection):
    """Correct along ∇G: the shortest correction of all, but it moves linear invariants.

    It holds any number of invariants: beyond 32 it does not form their Jacobian.

    Attributes:
        scale: typical sizes of the state's components, as for `QuasiOrthogonal`.
    """

    scale: Any = None

    def directions(self, step: Step) -> Array:
        return step.gradients


_BASES = ("auto", "qr", "gram-schmidt")
# A longer state may be spread over devices, and `jnp.linalg.qr` would gather it.
_LONGEST_FOR_QR = 1023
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
        # Scale the slopes so that their squares can neither overflow nor underflow.
        largest = lax.stop_gradient(jnp.max(jnp.abs(step.slopes)))
        slopes = step.slopes / (largest + jnp.finfo(largest.dtype).tiny ** 0.5)
        weights, stages = differences(step.tableau, len(slopes)), step.tableau.stages
        if widens(self):  # added slopes go early, or inherit the high differences' uncertainty
            weights = np.vstack([weights[:stages][:2], weights[stages:], weights[2:stages]])
        visible = jnp.sum(jnp.abs(step.gradients * step.y), axis=1)
        cut = rank_cut(correction_share(step.residuals, 1, visible))
        qr = self.basis == "qr" or (self.basis == "auto" and len(step.y) <= _LONGEST_FOR_QR)
        rows = combine(jnp.asarray(weights, slopes.dtype), slopes)
        return projected_gradients(basis_of_the_span(rows, cut, step.rank + 1, qr), step.gradients)

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int:
        return tableau.stages + self.extra_slopes - 1


class Widening(QuasiOrthogonal):
    """The default for several invariants, which the slopes of one step seldom reach well.

    It corrects along ∇G, as far as that keeps the linear invariants. `normals.py` finds those for
    a small state. Otherwise this is the paper's projection, with more slopes where a correction
    would be too long. `matrix_free.py` handles many invariants.
    """

    def capacity(self, tableau: Tableau | AdditiveTableau) -> None:  # pyright: ignore
        return None


def widens(strategy: Projection) -> bool:
    return isinstance(strategy, Widening)


def needs_no_jacobian(strategy: Projection) -> bool:
    return widens(strategy) or is_like(strategy, Orthogonal)


def extra_slopes(strategy: Projection) -> int:
    return strategy.extra_slopes if isinstance(strategy, QuasiOrthogonal) else 0


def at_fixed_time(strategy: Projection) -> Projection:
    """The strategy for steps that must end at a given time."""
    return QuasiOrthogonal() if moves_time(strategy) else strategy


def rank_cut(share: Array) -> Array:
    """Return the shortest new part σ, relative to the slopes' length, with which a slope counts.

    That part points out of the true span by eps/σ, so using it for a correction λ > σ would move
    linear invariants by more than round-off.
    """
    return jnp.where(share < 4 * _HIGHEST_CUT, share / 4, _HIGHEST_CUT)


def combinations(step: Step, weights: np.ndarray) -> tuple[Array, Array]:
    """Return h Σ w_i K_i for one row w per independent invariant, and a mask of the rows used."""
    weights = weights[: len(step.gradients)] if len(weights) else np.zeros((1, len(step.slopes)))
    used = (jnp.arange(len(weights)) < jnp.maximum(step.rank, 1)).astype(step.y.dtype)
    rows = jnp.stack([weighted_sum(row, step.slopes) for row in weights])
    return step.h * used[:, None] * rows, used


class Directional(Projection):
    """Correct along Σ (b_i - b̃_i) K_i, the difference from an embedded method's result.

    Args:
        embedded: the weights b̃, one row for each invariant. By default Euler's, and then others
            that suit the method.
    """

    embedded: Weights | None = eqx.field(static=True)

    def __init__(self, embedded: Any = None) -> None:
        self.embedded = as_weights(embedded)

    def directions(self, step: Step) -> Array:
        rows = embedded_weights(self.embedded, step.tableau, euler_first=True)
        return combinations(step, step.tableau.b - rows)[0]

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int:
        return len(embedded_weights(self.embedded, tableau, euler_first=True))


class Relaxation(Projection):
    """Lengthen or shorten the step: y + h Σ_j γ_j Σ_i bʲ_i K_i with b¹ = b, and γ = 1 + Σ γ_j.

    Steps that must end at a given time (the last, saved times, events) are quasi-orthogonal.

    Args:
        embedded: the weights b², b³, ..., one row for each invariant after the first.
        rescale_time: advance the time by γ·h, which keeps the order. False keeps h and loses one
            order: the incremental-direction method.
    """

    embedded: Weights | None = eqx.field(static=True)
    rescale_time: bool = eqx.field(static=True)

    def __init__(self, embedded: Any = None, rescale_time: bool = True) -> None:
        self.embedded, self.rescale_time = as_weights(embedded), bool(rescale_time)

    def directions(self, step: Step) -> Array:
        return self._combinations(step)[0]

    def stretches(self, step: Step) -> Array:
        used = self._combinations(step)[1]
        return used * (np.arange(len(used)) == 0)

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int:
        rows = embedded_weights(self.embedded, tableau, euler_first=False)
        return min(len(rows) + 1, tableau.stages - 1)

    def _combinations(self, step: Step) -> tuple[Array, Array]:
        # The same span as b, b², ..., without the cancellation between near-equal steps.
        b, rows = step.tableau.b, embedded_weights(self.embedded, step.tableau, euler_first=False)
        return combinations(step, np.vstack([b, rows - b]))
