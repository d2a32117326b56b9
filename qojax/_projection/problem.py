"""The inputs of one projection (`Problem`) and its result (`Root`)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._backend.rounding import summing_loss
from .._backend.trees import Tree, select, stop_gradient
from .._linalg.dense import dot, squared_norms
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.explicit import Field, Stages
from .equations import Equations, Point, Search
from .invariants import Manifold
from .normals import error_profile, slopes_fill
from .strategies import Projection, Step, moves_time, relaxes, search_of, widens


class Counters(NamedTuple):
    """Statistics that a solve sums over its steps. Those that do not apply to it are None."""

    released: Array | None = None  # dissipated functions had no root, and were left to fall
    widened: Array | None = None  # the correction left the span of the step's own slopes
    probed: Array | None = None  # widening the span took more evaluations of `f`
    corrected: Array | None = None  # the length of a correction that was more than round-off
    allowed: Array | None = None  # the `allowance` for that length


def blank_counters(manifold: Manifold, strategy: Projection, watched: bool) -> Counters:
    no, length = jnp.array(False), jnp.zeros((), manifold.levels.dtype) if watched else None
    released = no if manifold.invariants.dissipated.any() else None
    widened = no if widens(strategy) else None
    return Counters(released, widened, widened, length, length)


class Root(NamedTuple):
    point: Point
    succeeded: Bool[Array, ""]
    significant: Bool[Array, ""]  # there was more than round-off to correct
    correction: Float[Array, ""]  # the length of the correction
    angle: Float[Array, ""]  # degrees between the line of the correction and the first ∇G
    iterations: Int[Array, ""]
    terms: Float[Array, " l"] | None  # the size of G's terms, which later steps reuse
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
    field: Field | None  # None unless the strategy may add slopes
    probed: Array | None  # whether the slopes that `probed_if` appended are in use
    watched: bool = eqx.field(static=True)  # compare each correction with its `allowance`
    adaptive: bool = eqx.field(static=True)

    def __init__(
        self,
        manifold: Manifold,
        strategy: Projection,
        tableau: Tableau | AdditiveTableau,
        stages: Stages,
        field: Field | None = None,
        watched: bool = False,
        adaptive: bool = False,
    ) -> None:
        """The target is G(y0) if G is conserved, and G(y_n) + h Σ b_i dG/dt(Y_i) if dissipated."""
        self.manifold, self.strategy, self.tableau = manifold, strategy, tableau
        self.stages, self.watched, self.adaptive = stages, watched, adaptive
        self.field, self.probed = field if widens(strategy) else None, None
        invariants, target = manifold.invariants, manifold.levels
        change = jnp.zeros_like(target)
        if invariants.dissipated.any():
            change = jnp.where(invariants.dissipated, self._quadrature(), 0)
            before = invariants.values(stages.t, stages.start)
            target = jnp.where(invariants.dissipated, before + change, target)
        delay = stages.end - stages.t if moves_time(strategy) else None
        change = change if relaxes(strategy) else None
        self.equations = Equations(invariants, stages.end, target, change, delay)

    def _quadrature(self) -> Array:
        """Return h Σ b_i dG/dt(Y_i)."""
        stages, rates = self.stages, self.manifold.invariants.rates
        nodes = zip(self.tableau.b, stages.times, stages.states, stages.slopes, strict=False)
        return stages.h * sum(float(b) * rates(*node) for b, *node in nodes if b)

    def by_its_rates(self) -> "Problem":
        """Return the problem with conserved targets differentiated as dissipated ones are.

        For a true invariant nothing changes, as dG/dt is zero whatever is varied. If a parameter
        or a change of state breaks the invariant, only this derivative follows the flow.
        """
        invariants, stages, own = self.manifold.invariants, self.stages, self.equations
        if not ((conserved := invariants.of_kind("conserve")).any() and stages.states):
            return self
        before, change = invariants.values(stages.t, stages.start), self._quadrature()
        before, change = before - stop_gradient(before), change - stop_gradient(change)
        target = jnp.where(conserved, stop_gradient(own.target) + (before + change), own.target)
        change = None if own.change is None else jnp.where(conserved, change, own.change)
        equations = Equations(invariants, own.t, target, change, own.delay)
        return eqx.tree_at(lambda p: p.equations, self, equations)

    def with_derivative_if_needed(self, directions: Tree) -> Tree:
        """Stop the directions' gradient if error control keeps the correction within tolerance."""
        slight = self.adaptive and self.manifold.corrects_errors and not relaxes(self.strategy)
        return stop_gradient(directions) if slight else directions

    @property
    def base(self) -> Point:
        return Point(self.stages.y, jnp.zeros((), self.stages.y.dtype))

    @property
    def scale(self) -> Array | int:
        return 1 if self.manifold.scale is None else self.manifold.scale

    @property
    def unreachable(self) -> Array:
        """Mark the linear invariants if the directions keep them: their Jacobian rows are noise."""
        by_slopes = widens(self.strategy) or self.strategy.capacity(self.tableau) is not None
        return self.manifold.linear & by_slopes

    @property
    def summing_loss(self) -> float:
        return summing_loss(len(self.stages.y))

    def counters(self, probed: Array | bool = False, widened: Array | bool = False) -> Counters:
        blank = blank_counters(self.manifold, self.strategy, self.watched)
        if blank.probed is None:
            return blank
        widened |= probed | (self.manifold.normals is not None and not self._slopes_fill)
        return blank._replace(widened=jnp.asarray(widened), probed=jnp.asarray(probed))

    @property
    def _slopes_fill(self) -> bool:
        return slopes_fill(len(self.stages.y), self.tableau)

    @property
    def needs_probes(self) -> Array:
        """Whether the default must add slopes at once, without first trying the step's own."""
        if (normals := self.manifold.normals) is None:
            return self.manifold.rank >= self.tableau.stages
        return ~normals.suit(self.stages.start, self.stages.y)

    def freed(self, gradients: Array) -> Array:
        """Return the gradients weighted by the error profile, and orthogonal to the normals."""
        normals = self.manifold.normals
        assert normals is not None
        if self._slopes_fill:  # then this is the paper's P∇G
            return normals.removed_from(gradients * normals.moving)
        slopes = [slope / normals.scales for slope in self.stages.slopes]
        return normals.avoided_by(gradients, error_profile(self.tableau, slopes))

    def search(self, step: Step) -> Search:
        if self.manifold.normals is None:
            return search_of(self.strategy, step)
        rows = self.freed(step.gradients)
        if (probed := self.probed) is not None:
            wider = lambda: jnp.where(probed, search_of(self.strategy, step).directions, rows)  # noqa: E731
            return Search(lax.cond(unvmap_any(probed), wider, lambda: rows), None)
        return Search(rows, None)

    def view(self, y: Array, residual: Array, gradients: Array, terms: Array) -> Step:
        """Return the scaled `Step` that is passed to the strategy."""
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


def tried_twice(
    problem: Problem, attempt: Callable, skip: Array, good: Callable = lambda _: True
) -> Root:
    """Return `attempt(False)`. Try `attempt(True)` if that fails or is not `good`, or if `skip`."""

    def improved(tried: tuple[Array, Root]) -> tuple[Array, Root]:
        root = once(tried[0] > 0)
        return tried[0] + 1, select(root.succeeded | ~tried[1].succeeded, root, tried[1])

    def wanted(tried: tuple[Array, Root]) -> Array:
        return (tried[0] < 2) & ~(tried[1].succeeded & good(tried[1])) & problem.stages.usable

    once = jax.jit(attempt)  # so that it is traced once
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(skip))
    return lax.while_loop(
        wanted, improved, (skip.astype(int), nothing._replace(point=problem.base))
    )[1]


def within(residual: Array, terms: Array, roundings: Array | float) -> Array:
    """Whether every residual is within so many roundings. A NaN is not."""
    return jnp.all(jnp.abs(residual) <= roundings * jnp.finfo(residual.dtype).eps * terms)


def is_near(squared_move: Array, squared_step: Array, squared_size: Array, stretch: Array) -> Array:
    """Whether the correction is at most about √2 times as long as the step, and γ is positive."""
    eps = float(jnp.finfo(stretch.dtype).eps)
    return (squared_move <= 2 * squared_step + 16 * eps * squared_size) & (
        stretch > 8 * eps**0.5 - 1
    )


def angle_between(gradient: Array, move: Array) -> Array:
    cosine = dot(gradient, move) / jnp.sqrt(squared_norms(gradient) * squared_norms(move))
    return jnp.degrees(jnp.arccos(jnp.minimum(jnp.abs(cosine), 1)))
