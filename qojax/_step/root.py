"""Find the root of one projection problem, by the cheapest method that can vouch for it."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._linalg.gram_schmidt import gram_schmidt
from .._tableau import AdditiveTableau, Tableau
from .._trees import select
from .chord import MOST_INVARIANTS, chord
from .equations import Equations, Point, Search
from .newton import NOISE, Iterate, Yardstick, solve_along, solve_freely
from .stages import Stages
from .strategy import Projection, Step

# Up to this misfit, a move straight along ∇G is itself round-off and harms no linear invariant.
POLISHABLE = 64.0
# Past this relative residual, a missing root means that the step is too long.
_RESCUABLE = 1e-2


class Task(eqx.Module):
    """One projection problem."""

    equations: Equations
    stages: Stages
    strategy: Projection
    tableau: Tableau | AdditiveTableau
    yardstick: Yardstick
    reachable: Array  # which invariants the strategy's directions can change
    scale: Array | int
    rank: Array

    @property
    def start(self) -> Iterate:
        base = Point(self.stages.y, jnp.zeros((), self.stages.y.dtype))
        return Iterate(base, self.equations.residual(base), jnp.zeros((), int))

    @property
    def steer(self) -> Yardstick:
        return self.yardstick._replace(weights=jnp.where(self.reachable, self.yardstick.weights, 0))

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


def find_root(task: Task, start: Iterate, step: Step, search: Search) -> tuple[Iterate, Array]:
    """The last iterate, and whether the directions had to change on the way to it.

    `step` is the view at `start`, and `search` is in its scaled coordinates.
    """
    wanted, count = task.stages.usable, len(start.residual)
    shortcut = task.strategy._shortcut(step)
    directions, trusted = shortcut or (search.directions, True)
    if search.stretches is not None or len(directions) != count or count > MOST_INVARIANTS:
        return _carefully(task, start, search, wanted)

    quick = chord(task.equations, task.yardstick, step.gradients, directions, task.scale, trusted)

    def in_full(found: Iterate) -> tuple[Iterate, Array]:
        unsolved = wanted & ~quick.solved(found)
        start = task.start
        own = search if shortcut is None else task.strategy._search(task.view(start))
        careful, rescued = _carefully(task, start, own, unsolved)
        return select(unsolved, careful, found), rescued

    def if_unsolved(found: Iterate, remedy: Callable) -> tuple[Iterate, Array]:
        needed = unvmap_any(wanted & ~quick.solved(found))  # one test for a whole batch
        return lax.cond(needed, remedy, lambda found: (found, jnp.array(False)), found)

    return if_unsolved(
        quick.begin(start), lambda found: if_unsolved(quick.finish(found, wanted), in_full)
    )


def _carefully(task: Task, start: Iterate, search: Search, wanted: Array) -> tuple[Iterate, Array]:
    """Newton along fixed directions, and two remedies for when it finds no root.

    Round-off that the directions cannot reach is polished away. Nearly dependent invariants, as on
    a circular orbit, have a double root that a fixed plane misses: those start again from the base.
    """
    equations, yardstick, several = task.equations, task.yardstick, len(start.residual) > 1
    found = solve_along(
        equations, start, search.unscaled(task.scale), yardstick, task.steer, wanted
    )

    def search_at(last: Iterate) -> Search:
        step = task.view(last)
        directions = gram_schmidt(step.gradients).vectors
        if several:
            own = task.strategy._at_fixed_time()._search(step).directions[: len(directions)]
            own = jnp.pad(own, ((0, len(directions) - len(own)), (0, 0)))
            directions = jnp.where(yardstick.within(last.residual, POLISHABLE), directions, own)
        return Search(directions, None).unscaled(task.scale)

    close = yardstick.within(found.residual, POLISHABLE)
    needed = close & ~yardstick.within(found.residual, NOISE / 2)
    if several:
        again = ~close & jnp.all(jnp.abs(yardstick.weights * start.residual) < _RESCUABLE)
        found = select(again, start._replace(iterations=found.iterations), found)
        needed |= again
    needed &= wanted
    return solve_freely(equations, found, search_at, yardstick, needed), needed
