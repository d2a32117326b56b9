"""One projection: what is given, and what is found."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._jax.rounding import summing_loss
from .._linalg.products import dot, squared_norms
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.explicit import Field, Stages
from .equations import Equations, Point, Search
from .invariants import Manifold
from .strategy import Projection, Step

# Residuals are measured in roundings: eps times the size of G's terms, twice the worst error.
CONVERGED = 1.0
NOISE = 4.0
ACCUMULATED = 64.0  # what may build up where the directions cannot reach
# A move of this many roundings of y may go along ∇G: it cannot harm linear invariants.
HARMLESS_MOVE = 32.0


class Counters(NamedTuple):
    """What a solve adds up over its steps. None marks what cannot occur in it."""

    released: Array | None = None  # dissipated functions had no root, and were left to fall
    widened: Array | None = None  # the correction left the span of the step's own slopes
    probed: Array | None = None  # for that, it took more values of `f`
    harmed: Array | None = None  # it was widened for more than round-off
    corrected: Array | None = None  # the length of a correction that was more than round-off
    allowed: Array | None = None  # the length up to which it would do no harm


def blank_counters(manifold: Manifold, strategy: Projection, watched: bool) -> Counters:
    no, length = jnp.array(False), jnp.zeros((), manifold.levels.dtype) if watched else None
    released = no if manifold.invariants.dissipated.any() else None
    widened = no if strategy._widens() else None
    return Counters(released, widened, widened, widened, length, length)


class Root(NamedTuple):
    point: Point
    succeeded: Bool[Array, ""]
    significant: Bool[Array, ""]  # there was more than round-off to correct
    correction: Float[Array, ""]  # its length
    angle: Float[Array, ""]  # degrees between the line of the correction and the first ∇G
    iterations: Int[Array, ""]
    terms: Float[Array, " l"] | None  # the size of G's terms, for later steps to go by
    counters: Counters

    def measured(self, squared_move: Array, squared_allowance: Array) -> "Root":
        corrected, allowed = (
            jnp.where(self.significant, jnp.sqrt(x), 0) for x in (squared_move, squared_allowance)
        )
        return self._replace(counters=self.counters._replace(corrected=corrected, allowed=allowed))


class Problem(eqx.Module):
    manifold: Manifold
    strategy: Projection
    tableau: Tableau | AdditiveTableau
    stages: Stages
    equations: Equations
    field: Field | None  # for a strategy that widens
    freed: Array | None  # whether to correct along ∇G, less its part along the normals
    watched: bool = eqx.field(static=True)  # corrections are measured against what is needed

    def __init__(
        self,
        manifold: Manifold,
        strategy: Projection,
        tableau: Tableau | AdditiveTableau,
        stages: Stages,
        field: Field | None = None,
        watched: bool = False,
    ) -> None:
        """Conserved: G = G(y0). Dissipated: G = G(y_n) + h Σ b_i dG/dt(Y_i)."""
        self.manifold, self.strategy, self.tableau = manifold, strategy, tableau
        self.stages, self.watched = stages, watched
        self.field, self.freed = field if strategy._widens() else None, None
        invariants, target = manifold.invariants, manifold.levels
        change = jnp.zeros_like(target)
        if invariants.dissipated.any():
            nodes = zip(tableau.b, stages.times, stages.states, stages.slopes, strict=False)
            rate = sum(float(b) * invariants.rates(*node) for b, *node in nodes if b)
            change = jnp.where(invariants.dissipated, stages.h * rate, 0)
            before = invariants.values(stages.t, stages.start)
            target = jnp.where(invariants.dissipated, before + change, target)
        delay = stages.end - stages.t if strategy._moves_time() else None
        change = change if strategy._relaxes() else None
        self.equations = Equations(invariants, stages.end, target, change, delay)

    @property
    def base(self) -> Point:
        return Point(self.stages.y, jnp.zeros((), self.stages.y.dtype))

    @property
    def scale(self) -> Array | int:
        return 1 if self.manifold.scale is None else self.manifold.scale

    @property
    def unreachable(self) -> Array:
        """Slopes cannot change a linear invariant: its row of the Jacobian would be pure noise."""
        return self.manifold.linear & (self.strategy.capacity(self.tableau) is not None)

    @property
    def summing_loss(self) -> float:
        return summing_loss(len(self.stages.y))

    @property
    def blank_counters(self) -> Counters:
        return blank_counters(self.manifold, self.strategy, self.watched)

    @property
    def starts_widened(self) -> Array:
        """Once the normals are in use they stay so: changing to and fro would cost accuracy."""
        normals, too_few = self.manifold.normals, self.manifold.rank >= self.tableau.stages
        return too_few if normals is None else too_few | (normals.complete & normals.in_use)

    def freed_if(self, wanted: Array) -> "Problem":
        if self.manifold.normals is None:
            return self
        return eqx.tree_at(lambda p: p.freed, self, wanted, is_leaf=lambda x: x is None)

    def search(self, step: Step) -> Search:
        if self.freed is None or (normals := self.manifold.normals) is None:
            return self.strategy._search(step)
        own = lambda: self.strategy._search(step).directions  # noqa: E731
        rows = lax.cond(unvmap_any(~self.freed), own, lambda: step.gradients)
        return Search(rows, None).or_else(self.freed, normals.removed_from(step.gradients))

    def view(self, y: Array, residual: Array, gradients: Array, terms: Array) -> Step:
        """What a strategy is shown."""
        stages, scale, weights = self.stages, self.scale, 1 / terms
        return Step(
            t=stages.t,
            h=stages.h,
            start=stages.start / scale,
            y=y / scale,
            slopes=jnp.stack(stages.slopes) / scale,
            gradients=weights[:, None] * gradients * scale,
            residuals=weights * residual,
            rank=self.manifold.rank,
            tableau=self.tableau,
        )


def within(residual: Array, terms: Array, roundings: Array | float) -> Array:
    """False for NaN."""
    return jnp.all(jnp.abs(residual) <= roundings * jnp.finfo(residual.dtype).eps * terms)


def is_near(squared_move: Array, squared_step: Array, squared_size: Array, stretch: Array) -> Array:
    """A root further off than the step is long is no answer, nor is one with γ ≤ 0."""
    eps = float(jnp.finfo(stretch.dtype).eps)
    return (squared_move <= 2 * squared_step + 16 * eps * squared_size) & (
        stretch > 8 * eps**0.5 - 1
    )


def angle_between(gradient: Array, move: Array) -> Array:
    cosine = dot(gradient, move) / jnp.sqrt(squared_norms(gradient) * squared_norms(move))
    return jnp.degrees(jnp.arccos(jnp.minimum(jnp.abs(cosine), 1)))
