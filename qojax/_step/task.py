"""One projection problem, and the view of it that a strategy gets."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._tableau import AdditiveTableau, Tableau
from .equations import Equations, Point
from .newton import Iterate, Yardstick
from .stages import Stages
from .strategy import Projection, Step


class Task(eqx.Module):
    equations: Equations
    stages: Stages
    strategy: Projection
    tableau: Tableau | AdditiveTableau
    yardstick: Yardstick
    reachable: Array  # which invariants the strategy's directions can change
    scale: Array | int
    size: Array  # of the scaled state
    rank: Array

    @property
    def base(self) -> Point:
        return Point(self.stages.y, jnp.zeros((), self.stages.y.dtype))

    @property
    def start(self) -> Iterate:
        return Iterate(self.base, self.equations.residual(self.base), jnp.zeros((), int))

    @property
    def steer(self) -> Yardstick:
        return self.yardstick._replace(ignored=~self.reachable)

    def view(self, at: Iterate) -> Step:
        stages, weights = self.stages, self.yardstick.weights
        return Step(
            t=stages.t,
            h=stages.h,
            start=stages.start / self.scale,
            y=at.point.y / self.scale,
            slopes=jnp.stack(stages.slopes) / self.scale,
            gradients=weights[:, None] * self.equations.gradients(at.point) * self.scale,
            residuals=weights * at.residual,
            rank=self.rank,
            tableau=self.tableau,
        )
