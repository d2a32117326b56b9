"""Find the root of one projection problem, by the cheapest method that can vouch for it."""

from collections.abc import Callable

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._linalg.products import larger, squared_norms
from .._strategies.quasi_orthogonal import at_fixed_time
from .._trees import select
from .._usually import usually_true
from .chord import MOST_INVARIANTS, chord
from .equations import Point, Search
from .newton import NOISE, Iterate, newton_move, newton_update, solve_along, solve_freely
from .task import Task

# Up to this misfit, a residual may be round-off that has built up where the slopes cannot reach.
POLISHABLE = 64.0
# A move along ∇G leaves their span, so it harms linear invariants unless it is round-off in y too.
_LONGEST_POLISH = 32.0
# Past this relative residual, a missing root means that the step is too long.
_RESCUABLE = 1e-2


def find_root(task: Task, start: Iterate) -> Iterate:
    wanted, count, step = task.stages.usable, len(start.residual), task.view(start)
    gradients = task.yardstick.gradients
    if count > MOST_INVARIANTS:
        return _carefully(task, start, task.strategy._search(step), wanted)
    search, shortcut = None, task.strategy._shortcut(step._replace(gradients=gradients))
    if shortcut is None:
        search = task.strategy._search(step)
        if search.stretches is not None or len(search.directions) != count:
            return _carefully(task, start, search, wanted)
        shortcut = search.directions, True

    directions, trusted = shortcut
    quick = chord(
        task.equations, task.yardstick, gradients, directions, task.scale, task.size, trusted
    )

    def in_full(found: Iterate) -> Iterate:
        unsolved = wanted & ~quick.solved(found)
        # After a shortcut the search is made in here, so that the usual step does without it.
        own = search or task.strategy._search(task.view(task.start))
        return select(unsolved, _carefully(task, task.start, own, unsolved), found)

    def if_unsolved(found: Iterate, remedy: Callable) -> Iterate:
        needed = unvmap_any(~usually_true(quick.solved(found) | ~wanted))  # one test for a batch
        return lax.cond(needed, remedy, lambda found: found, found)

    return if_unsolved(
        quick.begin(start), lambda found: if_unsolved(quick.finish(found, wanted), in_full)
    )


def _carefully(task: Task, start: Iterate, search: Search, wanted: Array) -> Iterate:
    """Newton along fixed directions, and two remedies for when it finds no root.

    Round-off that the directions cannot reach is polished away. Nearly dependent invariants, as on
    a circular orbit, have a double root that a fixed plane misses: those start again from the base.
    """
    equations, yardstick, strategy = task.equations, task.yardstick, task.strategy
    several = len(start.residual) > 1
    found = solve_along(
        equations, start, search.unscaled(task.scale), yardstick, task.steer, wanted
    )

    def improve(last: Iterate) -> Point:
        point, (polished, polish) = last.point, _polished(task, last)
        if several or strategy._moves_time():
            own = at_fixed_time(strategy)._search(task.view(last)).unscaled(task.scale)
            point = newton_move(equations, last, own, yardstick)
        if strategy._moves_time():
            # Short relaxed steps leave round-off every time, and polishing it would add up.
            polish &= ~yardstick.within(equations.residual(point), NOISE / 2)
        return select(polish, polished, point)

    close = yardstick.within(found.residual, POLISHABLE)
    needed = close & ~yardstick.within(found.residual, NOISE / 2)
    if several:
        again = ~close & jnp.all(jnp.abs(yardstick.weights * start.residual) < _RESCUABLE)
        found = select(again, start._replace(iterations=found.iterations), found)
        needed |= again
    found = solve_freely(equations, found, improve, yardstick, needed & wanted)

    # After a step that blew up, the yardstick is far too long for the point that was found.
    terms = larger(yardstick.known_terms, equations.visible_terms(found.point))
    return found._replace(residual=found.residual * larger(1, yardstick.terms / (4 * terms)))


def _polished(task: Task, last: Iterate) -> tuple[Point, Array]:
    """A Newton step straight along ∇G, and whether it is short enough to take."""
    yardstick, (y, stretch) = task.yardstick, last.point
    gradients = task.equations.gradients(last.point) * task.scale
    move = newton_update(gradients, last.residual, yardstick)
    longest = _LONGEST_POLISH * jnp.finfo(y.dtype).eps
    short = squared_norms(move * yardstick.inverse_size) <= longest**2
    close = yardstick.within(last.residual, POLISHABLE)
    return Point(y + move * task.scale, stretch), short & close
