"""The fast projection: the usual step with no pivoting, which checks its own result.

It is accepted only if it finds the robust projection's root, to round-off. The robust projection
handles every other step, and decides which steps fail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import select, stop_gradient
from .._linalg.dense import (
    combine,
    diagonal,
    dot,
    inverse_on,
    larger,
    solve_on,
    squared_norms,
    weighted_sum,
)
from .._linalg.gram_schmidt import project_in_order
from .._methods.analysis import differences
from .equations import ACCUMULATED, CONVERGED, HARMLESS_MOVE, NOISE, Point, Search
from .invariants import MOST_WITH_JACOBIAN
from .probes import allowance
from .problem import Problem, Root, angle_between, is_near, within
from .strategies import (
    Orthogonal,
    Projection,
    QuasiOrthogonal,
    correction_share,
    is_like,
    orthonormalised,
    rank_cut,
    search_of,
    widens,
)

# Past this relative residual, the size of G's terms may be different at the root.
_LARGEST_RESIDUAL = 1e-2
_MOST_ITERATIONS = 7
_MOST_RENEWED = 6  # with more equations, a new Jacobian costs more than the iterations it saves


class Paired(NamedTuple):
    """Each equation's gradient projected on the search space, so that the Jacobian is symmetric."""

    search: Search
    gram: Array  # the Jacobian of the equations in the multipliers
    exact: Array | bool = True  # these directions span the same space as the strategy's own
    along_gradients: bool = False  # the directions are the gradients themselves


def linearise(problem: Problem, terms: Array) -> tuple[Array, Array, Array, Paired]:
    """Return the residual, gradients, size of G's terms and directions at the step's result.

    `terms` is that size at an earlier step. Only the gradients and directions have a derivative.
    """
    equations, base = problem.equations, problem.base
    scale, strategy = problem.scale, problem.strategy
    fixed, gradients = stop_gradient(problem), equations.gradients(base)
    residual = fixed.equations.residual(fixed.base)
    visible = stop_gradient(abs(gradients * base.y).sum(1))
    if (dissipated := fixed.manifold.invariants.dissipated).any():
        terms = jnp.where(
            dissipated, fixed.manifold.terms_at(fixed.equations.t, fixed.base.y), terms
        )
    terms = larger(terms, abs(fixed.equations.target) + visible)

    if fixed.manifold.normals is not None:
        rows = problem.freed(gradients)
        paired = Paired(Search(rows, None), dot(gradients, rows), ~fixed.needs_probes)
    elif is_like(strategy, Orthogonal):
        paired = Paired(Search(rows := gradients * scale, None), dot(rows, rows), True, True)
    elif is_like(strategy, QuasiOrthogonal):
        share = correction_share(residual, terms, visible)
        paired = _by_the_slopes(problem, gradients * scale, share)
    else:
        step = problem.view(base.y, residual, gradients, terms)
        rows, stretches = basis = orthonormalised(search_of(strategy, step))
        jacobian = equations.jacobian(base, gradients, basis.unscaled(scale))
        stretches = None if stretches is None else dot(jacobian, stretches)
        paired = Paired(Search(combine(jacobian, rows), stretches), dot(jacobian, jacobian))
    return residual, gradients, terms, paired._replace(gram=stop_gradient(paired.gram))


def _by_the_slopes(problem: Problem, gradients: Array, share: Array) -> Paired:
    """Return P∇G. `share` is the `correction_share`."""
    manifold, slopes = problem.manifold, [slope / problem.scale for slope in problem.stages.slopes]
    count, size, conserved = len(slopes), len(slopes[0]), not manifold.invariants.dissipated.any()
    weights = differences(problem.tableau, count)
    # To conserve so many functions the slopes have to fill the space, and then P = I.
    filling = conserved and size <= min(count, len(gradients) + 1) and not widens(problem.strategy)
    if filling or count > size + 1:  # at most `size` rows are independent, so sum the rest
        weights = np.vstack([weights[:size], weights[size:].sum(0)])[: size + 1 - filling]
    rows = jnp.stack([weighted_sum(row, slopes) for row in weights])
    vectors, gram, kept, clear = project_in_order(rows, gradients, rank_cut(share))
    if filling:
        exact = kept.sum() >= size - manifold.listed_normals
        return Paired(Search(gradients, None), dot(gradients, gradients), exact, True)
    # A dissipated function can fall along a single slope.
    exact = (kept.sum() > manifold.rank) | (clear & (not conserved))
    if count > len(rows):
        exact &= ~kept[-1] | (kept.sum() >= size)
    return Paired(Search(vectors, None), gram, exact)


def to_solve(problem: Problem, along_gradients: bool) -> Array:
    """Mark the equations to solve. The others follow from them, or hold without a correction."""
    return problem.manifold.independent & (along_gradients | ~problem.unreachable)


def fast_root(problem: Problem, known_terms: Array) -> Root:
    """Return the root, without a derivative."""
    (residual, gradients, terms, paired), stages = linearise(problem, known_terms), problem.stages
    size = jnp.sum(abs(stages.y / problem.scale))
    # The move that cancels a residual must not turn the round-off of G into noise in y.
    eps = float(jnp.finfo(size.dtype).eps)
    # For a long state Σ |y| overstates its length, by up to √m.
    overstated = min(len(problem.stages.y) ** 0.5, problem.summing_loss**2)
    floors = (terms * (overstated * eps**0.25 / size)) ** 2
    longest, freed = None, problem.manifold.normals is not None
    if not (freed or paired.along_gradients) and (problem.watched or widens(problem.strategy)):
        longest = allowance(problem, residual, gradients * problem.scale)
    active = to_solve(problem, paired.along_gradients)
    inverse, strong = inverse_on(active, paired.gram, floors)
    usable = jnp.all(diagonal(inverse) * floors < 1) & (paired.exact | paired.along_gradients)
    if longest is not None and not problem.watched:
        # At a glancing angle, mere round-off would take a correction that is too long.
        settled = within(residual, terms, NOISE / 2 * problem.summing_loss)
        usable &= ~(settled & jnp.any(diagonal(inverse) * (eps * terms) ** 2 > longest))
    active = strong & usable
    allowed = jnp.where(active, CONVERGED, NOISE / 2) * problem.summing_loss
    modest = within(residual, terms, _LARGEST_RESIDUAL / eps) & (size + terms.sum() < jnp.inf)
    promising = usable & modest & paired.exact
    unfinished = lambda left: promising & ~within(left, terms, allowed)  # noqa: E731
    found = _newton(
        problem, residual, paired.search.unscaled(problem.scale), inverse, active, unfinished
    )

    point, move, scale = found.point, found.point.y - stages.y, problem.manifold.scale
    squared_move = abs(dot(found.multipliers, dot(paired.gram, found.multipliers)))
    squared_move = squared_norms(move) if freed else squared_move
    proved = modest & within(found.residual, terms, allowed)
    squared_step = squared_norms((stages.y - stages.start) / problem.scale)
    proved &= is_near(squared_move, squared_step, size**2, point.stretch)
    proved &= paired.exact | (squared_move <= (HARMLESS_MOVE * eps * size) ** 2)
    root = Root(
        point,
        succeeded=proved,
        significant=~within(residual, terms, ACCUMULATED),
        correction=jnp.sqrt(squared_move if scale is None else squared_norms(move)),
        angle=angle_between(gradients[0] * problem.scale / terms[0], move / problem.scale / size),
        iterations=found.iterations.astype(int),
        terms=known_terms,
        counters=problem.counters(),
    )
    if longest is None:
        return root
    if problem.watched:
        return root.measured(squared_move, longest)
    return root._replace(succeeded=proved & (squared_move <= longest))


class _Iterate(NamedTuple):
    multipliers: Array
    residual: Array
    iterations: Array
    rate: Array | None  # for a single equation, an estimate of 1 / its derivative in λ
    point: Point


def _newton(
    problem: Problem,
    residual: Array,
    search: Search,
    inverse: Array,
    active: Array,
    unfinished: Callable[[Array], Array],
) -> _Iterate:
    """Newton's method on the active equations, given the `inverse` of their first Jacobian."""
    equations, base = problem.equations, problem.base

    def moved(last: _Iterate, update: Array) -> _Iterate:
        multipliers = last.multipliers - jnp.where(active, update, 0)
        (y, stretch), rate = search.move(base, multipliers), None
        residual = equations.residual(Point(y, stretch))
        if len(active) == 1:
            # Fit a parabola to two residuals and a slope, and expand its root as a series.
            ratio = residual[0] * (1 / last.residual[0])
            ratio = jnp.where(abs(ratio) < 0.1, ratio, 0)
            rate = inverse[0, 0] if last.rate is None else last.rate
            rate *= 1 + ratio * (2 + ratio * (5 + 14 * ratio))
        return _Iterate(multipliers, residual, last.iterations + 1, rate, Point(y, stretch))

    def iterate(last: _Iterate) -> _Iterate:
        if last.rate is not None:
            return moved(last, last.rate * last.residual)
        if len(active) > _MOST_RENEWED:
            return moved(last, dot(inverse, last.residual))
        jacobian = equations.jacobian(last.point, equations.gradients(last.point), search)
        return moved(last, solve_on(active, jacobian, last.residual))

    zeros = jnp.zeros_like(residual)
    found = moved(_Iterate(zeros, residual, zeros[0], None, base), dot(inverse, residual))

    def one_more(state: tuple) -> tuple:
        count, going, last = state
        last = select(going, iterate(last), last)
        return count + 1, unfinished(last.residual), last

    test = lambda state: (state[0] < _MOST_ITERATIONS) & unvmap_any(state[1])  # noqa: E731
    return lax.while_loop(test, one_more, (1, unfinished(found.residual), found))[2]


def has_fast_projection(count: int, strategy: Projection) -> bool:
    return getattr(strategy, "basis", None) != "qr" and count <= MOST_WITH_JACOBIAN
