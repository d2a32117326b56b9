"""One whole step: the stages, the fast projection, and the robust one if that is not accepted."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Float, Int

from .._backend.traced import Traced
from .._backend.trees import differentiable_if, select, stop_gradient
from .._linalg.dense import squared_norms
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.domain import Domain
from .._stages.explicit import Interval, Stages, explicit_stages, with_extra_slopes
from .._stages.implicit import SplitField, implicit_stages, is_algebraic
from .._status import RUNNING, Status
from .derivative import Known, with_derivative
from .equations import Point
from .fast import fast_root, has_fast_projection
from .invariants import Invariants, Manifold
from .levels import onto_levels
from .matrix_free import matrix_free_root
from .probes import allowance, probed_if
from .problem import Counters, Problem, Root, blank_counters, tried_twice
from .robust import robust_root
from .strategies import Projection, at_fixed_time, extra_slopes, moves_time, widens


def project(problem: Problem, terms: Array | None) -> Root:
    """Return the root, with its derivative. `terms` is the size of G's terms at an earlier step,
    or None for the matrix-free projection.
    """
    fixed, terms = stop_gradient((problem, terms))
    if terms is None:
        root = matrix_free_root(fixed)
    elif not has_fast_projection(len(terms), problem.strategy):
        root = _with_more_slopes(fixed)
    else:
        fast = fast_root(fixed, terms)
        needed = problem.stages.usable & ~fast.succeeded
        again = lambda: select(needed, _with_more_slopes(fixed), fast)  # noqa: E731
        root = lax.cond(unvmap_any(needed), again, lambda: fast)
    known = Known(root.point, root.terms, root.counters)
    return root._replace(point=with_derivative(known, problem))


def _with_more_slopes(problem: Problem) -> Root:
    """Return the robust root. The default adds slopes if the root is missing or too far away."""
    if not (problem.watched or widens(problem.strategy)):
        return robust_root(problem)
    equations, base, manifold = problem.equations, problem.base, problem.manifold
    terms = manifold.least_terms + abs(equations.target)  # only to keep squares in range
    rows = equations.gradients(base) * problem.scale * (1 / terms)[:, None]
    allowed = allowance(problem, equations.residual(base) / terms, rows)
    squared_move = lambda root: squared_norms((root.point.y - base.y) / problem.scale)  # noqa: E731
    if problem.watched:
        root = robust_root(problem)
        return root.measured(squared_move(root), allowed)

    def attempt(probed: Array) -> Root:
        root = robust_root(probed_if(probed, problem))
        return root._replace(counters=problem.counters(probed)._replace(released=root.counters[0]))

    harmless = lambda root: manifold.normals is not None or squared_move(root) <= allowed  # noqa: E731
    return tried_twice(problem, attempt, problem.needs_probes, harmless)


def admissible(
    field: Any,
    invariants: Invariants | None,
    scale: Array | None,
    domain: Domain | None,
    t: Array,
    y: Array,
) -> tuple[Array, Array | None]:
    """Return the state moved onto the given levels and the constraints, and a status: RUNNING, the
    first failure, or None if there is nothing to check.
    """
    checks = [] if domain is None else [(jnp.all(domain.clipped(y) == y), Status.OUT_OF_DOMAIN)]
    if invariants is not None and any(invariants.given):
        y, found = onto_levels(invariants, t, y, scale, domain)
        checks.append((found, Status.LEVEL_NOT_REACHED))
    if is_algebraic(field):
        y, found = field.consistent(t, y)
        checks.append((found, Status.INCONSISTENT))
    status = None
    for passed, fault in reversed(checks):
        status = jnp.where(passed, RUNNING if status is None else status, fault.value)
    return y, status


class Diagnostics(NamedTuple):
    correction: Float[Array, ""]
    gamma: Float[Array, ""]
    angle: Float[Array, ""]
    newton_iterations: Float[Array, ""]


class Notes(NamedTuple):
    """What `replay` needs to know of a step."""

    stretch: Float[Array, ""]
    terms: Float[Array, " l"] | None  # the size of G's terms, which the next step reuses
    counters: Counters | None


class Outcome(NamedTuple):
    t: Float[Array, ""]
    y: Float[Array, " m"]
    status: Int[Array, ""]
    stages: Stages
    disturbance: Float[Array, " m"]  # the part of the correction that counts as error
    diagnostics: Diagnostics
    notes: Notes
    significant: Array | bool = False  # the correction was more than round-off
    leaves: Array | bool = False  # the solution leaves the domain, however short the step


class Stepper(eqx.Module):
    field: Traced | SplitField
    tableau: Tableau | AdditiveTableau
    strategy: Projection
    manifold: Manifold | None
    domain: Domain | None
    watched: bool = eqx.field(static=True)  # compare each correction with its `allowance`
    open_ends: bool = eqx.field(static=True)  # `f` may jump at either end of a step
    adaptive: bool = eqx.field(static=True)
    project: Callable = eqx.field(static=True)
    differentiated: bool = eqx.field(static=True, default=False)

    @property
    def first_terms(self) -> Array | None:
        return None if self.manifold is None else self.manifold.carried_terms

    @property
    def blank_counters(self) -> Counters | None:
        return self.manifold and blank_counters(self.manifold, self.strategy, self.watched)

    @property
    def moves_time(self) -> bool:
        return self.manifold is not None and moves_time(self.strategy)

    @property
    def needs_closing_step(self) -> bool:
        """A relaxed step cannot end on a given time, so another kind of step has to."""
        return self.moves_time

    @property
    def conserves(self) -> bool:
        return self.manifold is not None and not self.manifold.invariants.dissipated.all()

    def at_fixed_time(self) -> "Stepper":
        return dataclasses.replace(self, strategy=at_fixed_time(self.strategy))

    def through(self, levels: Array | None) -> "Stepper":
        if levels is None or self.manifold is None:
            return self
        return dataclasses.replace(self, manifold=self.manifold._replace(levels=levels))

    def opened(self, interval: Interval, y: Array) -> Interval:
        eps = max(float(jnp.finfo(x.dtype).eps) for x in (interval.t, y))
        return interval.open_at_both_ends(eps) if self.open_ends else interval

    @property
    def moves_states(self) -> bool:
        """Whether a state from outside, such as a reset's, has to be made `admissible`."""
        levelled = self.manifold is not None and any(self.manifold.invariants.given)
        return levelled or is_algebraic(self.field)

    def admissible(self, t: Array, y: Array) -> Array:
        """Return the state moved onto the given levels and the constraints, or NaN on failure."""
        held = (self.manifold.invariants, self.manifold.scale) if self.manifold else (None, None)
        y, status = admissible(self.field, *held, self.domain, t, y)
        return jnp.where(status == RUNNING, y, jnp.nan)

    def __call__(self, interval: Interval, y: Array, terms: Array | None) -> Outcome:
        outcome = self._projected(interval, y, terms)
        if self.domain is None:
            return outcome
        domain, (stages, status) = self.domain, (stop_gradient(outcome.stages), outcome.status)
        unprojected = status == Status.PROJECTION_FAILED.value
        outside = domain.excluded(stages, jnp.where(unprojected, stages.y, outcome.y))
        outside &= unprojected | (status == Status.SUCCESS.value)
        return outcome._replace(
            y=domain.clipped(outcome.y),
            status=jnp.where(jnp.any(outside), Status.OUT_OF_DOMAIN.value, status),
            leaves=jnp.any(outside & domain.is_left(stages)),
        )

    def _projected(self, interval: Interval, y: Array, terms: Array | None) -> Outcome:
        stages = self._stages(interval, y)
        status = jnp.where(stages.usable, Status.SUCCESS.value, Status.STAGE_FAILED.value)
        finite = jnp.isfinite(jnp.sum(jnp.abs(stages.y)))
        status = jnp.where(finite, status, Status.NON_FINITE.value)
        zero = jnp.zeros((), y.dtype)
        if self.manifold is None:
            diagnostics = Diagnostics(zero, zero + 1, zero + jnp.nan, zero)
            nothing = jnp.zeros_like(y), diagnostics, Notes(zero, None, None)
            return Outcome(interval.end, stages.y, status, stages, *nothing)

        root = self.project(self._problem(stages), terms)
        failed = (status == Status.SUCCESS.value) & ~root.succeeded
        status = jnp.where(failed, Status.PROJECTION_FAILED.value, status)
        terms = select(status == Status.SUCCESS.value, root.terms, terms)

        (result, stretch), t = root.point, interval.end
        disturbance = result - stages.y
        if self.moves_time:
            t += stretch * interval.h
            # A move along the flow is not an error, because the time moves too.
            disturbance -= stretch * (2 * (stages.y - y) - stages.h * stages.slopes[0])
        disturbance = jnp.where(root.significant & self.manifold.corrects_errors, disturbance, 0)
        iterations = root.iterations.astype(y.dtype)
        diagnostics = Diagnostics(root.correction, 1 + stretch, root.angle, iterations)
        rest = stop_gradient((disturbance, diagnostics, Notes(stretch, terms, root.counters)))
        return Outcome(
            t, self._consistent(interval, t, result), status, stages, *rest, root.significant
        )

    def replay(self, interval: Interval, y: Array, end: Array, notes: Notes) -> tuple[Array, Array]:
        """Return the time and state, with derivatives, after a step known to end at `end`."""
        stages = self._stages(interval, y)
        if self.manifold is None or (counters := notes.counters) is None:
            return interval.end, stages.y
        known = stop_gradient(Known(Point(end, notes.stretch), notes.terms, counters))
        y, stretch = with_derivative(known, self._problem(stages))
        t = interval.end + stretch * interval.h if self.moves_time else interval.end
        return t, self._consistent(interval, t, y)

    def _consistent(self, interval: Interval, t: Array, y: Array) -> Array:
        """Restore a DAE's constraints after a correction. G was evaluated at the restored state."""
        if not (isinstance(self.field, SplitField) and is_algebraic(self.field)):
            return y
        return self.field.consistent(self.opened(interval, y).at(1) + (t - interval.end), y)[0]

    def _problem(self, stages: Stages) -> Problem:
        assert self.manifold is not None
        stages = with_extra_slopes(self.field, self.tableau, stages, extra_slopes(self.strategy))
        how = self.field, self.watched, self.adaptive
        return Problem(self.manifold, self.strategy, self.tableau, stages, *how)

    def _stages(self, interval: Interval, y: Array) -> Stages:
        interval = self.opened(interval, y)
        if isinstance(self.field, SplitField):
            if self.open_ends and is_algebraic(self.field):  # the constraints may have jumped
                y = self.field.consistent(interval.at(0), y)[0]
            return implicit_stages(self.field, self.tableau, interval, y)
        assert isinstance(self.tableau, Tableau)
        return explicit_stages(self.field, self.tableau, interval, y)


class StoppingStepper(Stepper):
    """A step that must end on the interval's `latest` time, or would pass it, is not relaxed."""

    @property
    def needs_closing_step(self) -> bool:
        return False

    def __call__(self, interval: Interval, y: Array, terms: Array | None) -> Outcome:
        if not self.moves_time or interval.latest is None:
            return super().__call__(interval, y, terms)
        relaxed = super().__call__(interval, y, terms)
        passes = jnp.sign(interval.h) * (relaxed.t - interval.latest) > 0
        exact = self.at_fixed_time()(interval, y, terms)
        return select(passes | (interval.end == interval.latest), exact, relaxed)

    def replay(self, interval: Interval, y: Array, end: Array, notes: Notes) -> tuple[Array, Array]:
        if not self.moves_time:
            return super().replay(interval, y, end, notes)
        moved = notes.stretch != 0
        relaxed = Stepper.replay(*differentiable_if(moved, (self, interval, y)), end, notes)
        fixed = differentiable_if(~moved, (self.at_fixed_time(), interval, y))
        return select(moved, relaxed, Stepper.replay(*fixed, end, notes))
