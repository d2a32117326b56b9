"""One whole step: the stages, then the projection."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .._jax.traced import Traced
from .._jax.trees import frozen, select
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.explicit import Interval, Stages, explicit_stages, with_extra_slopes
from .._stages.implicit import SplitField, implicit_stages
from .._status import Status
from .derivative import Known, with_derivative
from .equations import Point
from .invariants import Manifold
from .lean import has_lean_projection
from .problem import Counters, Problem, blank_counters
from .project import Mode, project
from .strategies.quasi_orthogonal import at_fixed_time
from .strategy import Projection


class Diagnostics(NamedTuple):
    correction: Float[Array, ""]
    gamma: Float[Array, ""]
    angle: Float[Array, ""]
    newton_iterations: Float[Array, ""]


class Notes(NamedTuple):
    """What `replay` needs to know of a step."""

    stretch: Float[Array, ""]
    terms: Float[Array, " l"] | None  # the size of G's terms, also for the next step
    counters: Counters | None

    def unprobed(self) -> tuple["Notes", Array]:
        """For a replay that takes no more slopes; also whether that suits this step."""
        assert self.counters is not None and self.counters.probed is not None
        return self._replace(counters=self.counters._replace(probed=None)), ~self.counters.probed


class Outcome(NamedTuple):
    t: Float[Array, ""]
    y: Float[Array, " m"]
    status: Int[Array, ""]  # a lean step's is SUCCESS: it knows no failure
    decided: Bool[Array, ""]  # if not, the reference has to take this step
    stages: Stages
    disturbance: Float[Array, " m"]  # the part of the correction that counts as error
    diagnostics: Diagnostics
    notes: Notes
    significant: Array | bool = False  # the correction was more than round-off


class Stepper(eqx.Module):
    field: Traced | SplitField
    tableau: Tableau | AdditiveTableau
    strategy: Projection
    manifold: Manifold | None
    watched: bool = eqx.field(static=True)  # corrections are measured against what is needed
    lean_only: bool = eqx.field(static=True)  # a step that it cannot decide ends the solve
    open_ends: bool = eqx.field(static=True)  # `f` may jump at either end of a step
    adaptive: bool = eqx.field(static=True)
    seldom: bool = eqx.field(static=True, default=False)  # it replays only the few hard steps

    @property
    def modes(self) -> tuple[Mode, ...]:
        """How to try a step, and how to take it again if that leaves it undecided."""
        if self.manifold is None or not has_lean_projection(
            len(self.manifold.levels), self.strategy
        ):
            return ("reference",)
        functions = [self.field, *(part.function for part in self.manifold.invariants.parts)]
        # Implicit stages are slow to compile twice, and side effects must not happen twice.
        if not all(isinstance(f, Traced) and not f.jaxpr.effects for f in functions):
            return ("branching",)
        return ("lean",) if self.lean_only else ("lean", "reference")

    @property
    def seldom_probes(self) -> bool:
        return self.strategy._widens() and self.modes == ("lean", "reference")

    @property
    def first_terms(self) -> Array | None:
        return None if self.manifold is None else self.manifold.carried_terms

    @property
    def blank_counters(self) -> Counters | None:
        return self.manifold and blank_counters(self.manifold, self.strategy, self.watched)

    @property
    def moves_time(self) -> bool:
        return self.manifold is not None and self.strategy._moves_time()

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

    def __call__(self, mode: Mode, interval: Interval, y: Array, terms: Array | None) -> Outcome:
        stages = self._stages(interval, y)
        status = jnp.where(stages.usable, Status.SUCCESS.value, Status.STAGE_FAILED.value)
        finite = jnp.isfinite(jnp.sum(jnp.abs(stages.y)))
        status = jnp.where(finite, status, Status.NON_FINITE.value)
        yes, zero = jnp.array(True), jnp.zeros((), y.dtype)
        if self.manifold is None:
            diagnostics = Diagnostics(zero, zero + 1, zero + jnp.nan, zero)
            nothing = jnp.zeros_like(y), diagnostics, Notes(zero, None, None)
            return Outcome(interval.end, stages.y, status, yes, stages, *nothing)

        root = project(self._problem(stages), mode, terms)
        if mode == "lean":
            status, decided = jnp.full_like(status, Status.SUCCESS.value), root.succeeded
        else:
            failed = (status == Status.SUCCESS.value) & ~root.succeeded
            status, decided = jnp.where(failed, Status.PROJECTION_FAILED.value, status), yes
            terms = select(status == Status.SUCCESS.value, root.terms, terms)

        (result, stretch), t = root.point, interval.end
        disturbance = result - stages.y
        if self.moves_time:
            t += stretch * interval.h
            # Moving with the flow is no error, as the time moves too.
            disturbance -= stretch * (2 * (stages.y - y) - stages.h * stages.slopes[0])
        disturbance = jnp.where(root.significant & self.manifold.corrects_errors, disturbance, 0)
        iterations = root.iterations.astype(y.dtype)
        diagnostics = Diagnostics(root.correction, 1 + stretch, root.angle, iterations)
        rest = frozen((disturbance, diagnostics, Notes(stretch, terms, root.counters)))
        return Outcome(t, result, status, decided, stages, *rest, root.significant)

    def replay(self, interval: Interval, y: Array, end: Array, notes: Notes) -> tuple[Array, Array]:
        """The time and state after a step that is known to end at `end`, with a derivative."""
        stages = self._stages(interval, y)
        if self.manifold is None or (counters := notes.counters) is None:
            return interval.end, stages.y
        known = frozen(Known(Point(end, notes.stretch), notes.terms, counters, self.seldom))
        y, stretch = with_derivative(known, self._problem(stages))
        return interval.end + stretch * interval.h if self.moves_time else interval.end, y

    def _problem(self, stages: Stages) -> Problem:
        assert self.manifold is not None
        stages = with_extra_slopes(self.field, self.tableau, stages, self.strategy._extra_slopes())
        how = self.field, self.watched, self.adaptive
        return Problem(self.manifold, self.strategy, self.tableau, stages, *how)

    def _stages(self, interval: Interval, y: Array) -> Stages:
        interval = self.opened(interval, y)
        if isinstance(self.field, SplitField):
            return implicit_stages(self.field, self.tableau, interval, y)
        assert isinstance(self.tableau, Tableau)
        return explicit_stages(self.field, self.tableau, interval, y)
