"""The robust projection: the paper's directions and Newton's method, for every case."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.trees import select
from .._linalg.dense import larger, squared_norms
from .algorithm import Iterate, newton
from .equations import ACCUMULATED, HARMLESS_MOVE, NOISE, Sizes
from .problem import Problem, Root, angle_between, is_near, tried_twice, within
from .strategies import at_fixed_time, moves_time, orthonormalised, search_of

_MOST_ITERATIONS, _MOST_IN_ALL_ROUNDS = 40, 200
# Past this relative residual, a missing root means that the step is too long.
_WORTH_A_RESTART = 1e-2


def robust_root(problem: Problem) -> Root:
    """Return the root, without a derivative."""
    stages, equations, manifold = problem.stages, problem.equations, problem.manifold
    start = Iterate.at(equations, problem.base, jnp.zeros((), int))
    terms = manifold.terms_at(equations.t, stages.y)
    sizes = measured(problem, start, terms)
    unit, dissipated = sizes.inverse_state, manifold.invariants.dissipated
    counters = problem.counters()

    def judged(found: Iterate, released: Array) -> Root:
        move, step = (found.point.y - stages.y) * unit, (stages.y - stages.start) * unit
        # If the step blew up, G's terms at its result are far larger than at the root.
        before, after = (equations.visible_terms(x.point.y, x.gradients) for x in (start, found))
        own = sizes.terms * jnp.where(4 * after < before, 4 * after / before, 1)
        residual, own = found.residual, larger(manifold.least_terms, own)
        if dissipated.any():
            now = residual + equations.target
            then = manifold.invariants.values(stages.t, stages.start)
            rise = jnp.where(equations.target <= then, jnp.maximum(now - then, 0), jnp.inf)
            residual = jnp.where(released & dissipated & (rise < abs(residual)), rise, residual)
        squared_move, squared_step = (squared_norms(x / problem.scale) for x in (move, step))
        near = is_near(squared_move, squared_step, jnp.ones_like(unit), found.point.stretch)
        held = within(residual, own, 2 * NOISE * problem.summing_loss) & jnp.all(own < jnp.inf)
        return Root(
            found.point,
            succeeded=held & near,
            significant=~within(start.residual, sizes.terms, ACCUMULATED),
            correction=jnp.sqrt(squared_norms(move)) / unit,
            angle=angle_between(
                start.gradients[0] * problem.scale / sizes.terms[0], move / problem.scale
            ),
            iterations=found.iterations,
            terms=jnp.minimum(terms, own),
            counters=counters._replace(released=released) if dissipated.any() else counters,
        )

    def attempt(released: Array) -> Root:
        free = sizes._replace(terms=jnp.where(released & dissipated, jnp.inf, sizes.terms))
        return judged(_in_rounds(problem, start, free), released)

    if not dissipated.any():
        return attempt(jnp.array(False))
    # If a dissipated target is out of reach, accept the step unless it raises that function.
    return tried_twice(problem, attempt, jnp.array(False))


def measured(problem: Problem, start: Iterate, terms: Array) -> Sizes:
    y, scale = start.point.y, problem.scale
    terms = larger(terms, problem.equations.visible_terms(y, start.gradients))
    state = jnp.sum(jnp.abs(y / scale)) + jnp.finfo(y.dtype).tiny ** 0.5
    return Sizes(terms, squared_norms((1 / terms)[:, None] * start.gradients * scale), 1 / state)


class _Round(NamedTuple):
    last: Iterate
    along_gradients: Array
    undone: Array  # the last round's move along ∇G was too long, and was discarded
    wanted: Array


def _in_rounds(problem: Problem, start: Iterate, sizes: Sizes) -> Iterate:
    """Run Newton along the directions at the step's result, then single iterations if it fails.

    Round-off that the directions cannot reach is removed along ∇G, with each entry measured by its
    own size, so that linear invariants move by round-off in any units. Nearly dependent invariants,
    as on a circular orbit, have a double root that a fixed plane misses: those start again, with
    new directions at every iterate.
    """
    strategy, several = problem.strategy, len(start.residual) > 1
    renews, eps = several or moves_time(strategy), jnp.finfo(start.residual.dtype).eps
    moves = jnp.any(jnp.stack(problem.stages.slopes) != 0, axis=0)
    ends = jnp.where(moves, abs(problem.stages.start) + abs(problem.stages.y), 0)
    shares = ends / problem.scale * sizes.inverse_state

    def one_round(state: _Round) -> _Round:
        last, along_gradients = state.last, state.along_gradients
        first = last.iterations == 0
        step = problem.view(last.point.y, last.residual, last.gradients, sizes.terms)
        search = problem.search(step)
        if moves_time(strategy):
            search = search.or_else(~first, search_of(at_fixed_time(strategy), step).directions)
        search = orthonormalised(search.or_else(along_gradients, step.gradients * shares**2))
        new = newton(
            problem.equations,
            last,
            search.unscaled(problem.scale),
            sizes,
            ignored=first & problem.unreachable,
            most=jnp.where(first, _MOST_ITERATIONS, 1),
        )
        move = squared_norms((new.point.y - last.point.y) / problem.scale * sizes.inverse_state)
        undone = along_gradients & ~(move <= (HARMLESS_MOVE * eps) ** 2)
        found = select(undone, last, new)
        error = sizes.roundings(found.residual)
        close = error <= ACCUMULATED
        # Short relaxed steps leave round-off every time, and moves along ∇G would add up.
        next_along = close & ~undone & ~(first & moves_time(strategy))
        untried = close & ~along_gradients & ~state.undone
        wanted = (untried | (~first & (move > 0))) & (error > NOISE / 2) & (next_along | renews)
        if several:
            restart = first & ~close & (sizes.roundings(start.residual) * eps < _WORTH_A_RESTART)
            found, wanted = select(restart, start, found), wanted | restart
        wanted &= new.iterations < _MOST_IN_ALL_ROUNDS
        return _Round(found._replace(iterations=new.iterations), next_along, undone, wanted)

    first = _Round(start, jnp.array(False), jnp.array(False), problem.stages.usable)
    return lax.while_loop(lambda state: state.wanted, one_round, first).last
