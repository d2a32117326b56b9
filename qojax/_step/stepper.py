"""One whole step: stages, then the projection."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .._status import Status
from .._strategies.quasi_orthogonal import at_fixed_time
from .._tableau import AdditiveTableau, Tableau
from .._traced import Traced
from .._trees import frozen
from .implicit import SplitField, implicit_stages
from .project import Known, Manifold, project
from .stages import Interval, Stages, explicit_stages, with_extra_slopes
from .strategy import Projection


class Diagnostics(NamedTuple):
    correction: Float[Array, ""]
    gamma: Float[Array, ""]
    angle: Float[Array, ""]
    newton_iterations: Float[Array, ""]


class Outcome(NamedTuple):
    t: Float[Array, ""]
    y: Float[Array, " m"]
    stretch: Float[Array, ""]
    status: Int[Array, ""]
    stages: Stages
    disturbance: Float[Array, " m"]  # the part of the correction that counts as error
    diagnostics: Diagnostics


class Stepper(eqx.Module):
    field: Traced | SplitField
    tableau: Tableau | AdditiveTableau
    strategy: Projection
    manifold: Manifold | None

    @property
    def moves_time(self) -> bool:
        return self.manifold is not None and self.strategy._moves_time()

    @property
    def conserves(self) -> bool:
        return self.manifold is not None and not self.manifold.invariants.dissipated.all()

    @property
    def relaxes(self) -> bool:
        return self.manifold is not None and self.strategy._relaxes()

    def at_fixed_time(self) -> "Stepper":
        return Stepper(self.field, self.tableau, at_fixed_time(self.strategy), self.manifold)

    def __call__(self, interval: Interval, y: Array, known: Known | None = None) -> Outcome:
        stages = self._stages(interval, y)
        status = jnp.where(stages.usable, Status.SUCCESS.value, Status.STAGE_FAILED.value)
        finite = jnp.isfinite(jnp.sum(jnp.abs(stages.y)))
        status = jnp.where(finite, status, Status.NON_FINITE.value)
        if self.manifold is None:
            zero = jnp.zeros((), y.dtype)
            diagnostics = Diagnostics(zero, zero + 1, zero + jnp.nan, zero)
            return Outcome(
                interval.end, stages.y, zero, status, stages, jnp.zeros_like(y), diagnostics
            )

        stages = with_extra_slopes(self.field, self.tableau, stages, self.strategy._extra_slopes())
        result = project(self.manifold, self.strategy, self.tableau, stages, known)
        failed = (status == Status.SUCCESS.value) & ~result.succeeded
        status = jnp.where(failed, Status.PROJECTION_FAILED.value, status)
        t, disturbance = interval.end, result.y - stages.y
        if self.moves_time:
            t += result.stretch * interval.h
            # Moving with the flow is no error, as the time moves too.
            disturbance -= result.stretch * (2 * (stages.y - y) - stages.h * stages.slopes[0])
        iterations = result.iterations.astype(y.dtype)
        diagnostics = Diagnostics(result.correction, 1 + result.stretch, result.angle, iterations)
        disturbance = jnp.where(result.significant, disturbance, 0)
        return Outcome(
            t, result.y, result.stretch, status, stages, *frozen((disturbance, diagnostics))
        )

    def _stages(self, interval: Interval, y: Array) -> Stages:
        if isinstance(self.field, SplitField):
            return implicit_stages(self.field, self.tableau, interval, y)
        assert isinstance(self.tableau, Tableau)
        return explicit_stages(self.field, self.tableau, interval, y)
