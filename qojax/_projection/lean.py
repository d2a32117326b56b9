"""The lean projection: straight-line code for the usual step, which checks its own result.

It succeeds only with the root that the reference would find, to round-off. Anything else, a failure
included, is for the reference to decide.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.hints import repeat_while, runs_alone, stored
from .._jax.summing import sums
from .._jax.trees import frozen, select
from .._linalg.products import combine, dot, larger, squared_norms
from .._linalg.span import LONGEST_SHORT_ROW
from .._linalg.square import (
    MOST_WRITTEN_OUT,
    Matrix,
    diagonal,
    gram_matrix,
    inverse_on,
    solve_on,
    times,
)
from .equations import Point, Search
from .harm import allowance
from .invariants import MOST_WITH_JACOBIAN
from .problem import (
    ACCUMULATED,
    CONVERGED,
    HARMLESS_MOVE,
    NOISE,
    Problem,
    Root,
    angle_between,
    is_near,
    within,
)
from .strategy import Lean, Paired, Projection, correction_share, orthonormalised

# Past this relative residual, the size of G's terms at the root may be another.
_LARGEST_RESIDUAL = 1e-2
_MORE_ITERATIONS = 2, 6  # written out, or in a loop


class Linearised(NamedTuple):
    """The equations at the step's result. Only the gradients and directions have a derivative."""

    residual: Array
    gradients: Array
    terms: Array
    size: Array  # of the scaled state, Σ |y|
    squared_step: Array
    settled: Array  # the residual may stay, if the directions cannot remove it
    pair: Callable[[], Paired]  # finds the strategy's own directions, which not every step needs


def linearise(problem: Problem, terms: Array) -> Linearised:
    """`terms` is the size of G's terms at an earlier step."""
    equations, base, scale = problem.equations, problem.base, problem.scale
    residual, gradients = equations.residual(base), stored(equations.gradients(base))
    fixed, rows = frozen((problem, gradients))
    manifold, y = fixed.manifold, fixed.stages.y
    step = (y - fixed.stages.start) / fixed.scale
    parts, few = abs(rows * y), len(rows) <= MOST_WRITTEN_OUT
    size, squared_step, *visible = sums([abs(y / fixed.scale), step**2, *(parts if few else ())])
    visible = jnp.stack(visible) if few else parts.sum(1)
    if (dissipated := manifold.invariants.dissipated).any():
        terms = jnp.where(dissipated, manifold.terms_at(fixed.equations.t, y), terms)
    terms = larger(terms, abs(fixed.equations.target) + visible)

    def pair() -> Paired:
        if manifold.normals is not None:
            directions = stored(problem.freed(gradients))
            gram = gram_matrix(rows, frozen(directions))
            return Paired(Search(directions, None), gram, ~fixed.needs_probes)
        view = problem.view(base.y, residual, gradients, terms)
        share = correction_share(frozen(residual), terms, visible)
        listed_normals = None if dissipated.any() else manifold.listed_normals
        slopes = [slope / scale for slope in problem.stages.slopes]
        paired = problem.strategy._paired(
            view, Lean(slopes, gradients * scale, share, listed_normals)
        )
        if paired is None:
            basis = orthonormalised(problem.strategy._search(view))
            jacobian = equations.jacobian(base, gradients, basis.unscaled(scale))
            stretches = None if basis.stretches is None else dot(jacobian, basis.stretches)
            search = Search(combine(jacobian, basis.directions), stretches)
            paired = Paired(search, gram_matrix(jacobian))
        search = paired.search._replace(directions=stored(paired.search.directions))
        return paired._replace(search=search, gram=frozen(paired.gram))

    settled = within(frozen(residual), terms, NOISE / 2 * problem.summing_loss)
    return Linearised(frozen(residual), gradients, terms, size, squared_step, settled, pair)


def to_solve(problem: Problem, along_gradients: bool) -> Array:
    """The other equations follow from these, or hold unaided."""
    return problem.manifold.independent & (along_gradients | ~problem.unreachable)


def lean_root(problem: Problem, known_terms: Array) -> Root:
    """The root, without a derivative."""
    linearised = linearise(problem, known_terms)
    residual, gradients, terms, size, squared_step, settled, pair = linearised
    # The move that cancels a residual must not turn the round-off of G into noise in y.
    eps = float(jnp.finfo(size.dtype).eps)
    # For a long state Σ |y| overstates its length, by up to √m.
    overstated = min(len(problem.stages.y) ** 0.5, problem.summing_loss**2)
    floors = (terms * (overstated * eps**0.25 / size)) ** 2
    paired, longest, freed = pair(), None, problem.manifold.normals is not None
    if not (freed or paired.along_gradients) and (problem.watched or problem.strategy._widens()):
        longest = allowance(problem, residual, gram_matrix(gradients * problem.scale))
    active = to_solve(problem, paired.along_gradients)
    inverse, strong = inverse_on(active, paired.gram, floors)
    usable = jnp.all(diagonal(inverse) * floors < 1) & (paired.exact | paired.along_gradients)
    if longest is not None and not problem.watched:
        # At a glancing angle, mere round-off would take a correction that is too long.
        usable &= ~(settled & jnp.any(diagonal(inverse) * (eps * terms) ** 2 > longest))
    active = strong & usable
    allowed = jnp.where(active, CONVERGED, NOISE / 2) * problem.summing_loss
    modest = within(residual, terms, _LARGEST_RESIDUAL / eps) & (size + terms.sum() < jnp.inf)
    promising = usable & modest & paired.exact
    point, found = _newton(
        problem,
        residual,
        paired.search.unscaled(problem.scale),
        inverse,
        active,
        lambda left: promising & ~within(left, terms, allowed),
    )

    move, scale = point.y - problem.stages.y, problem.manifold.scale
    squared_move = abs(dot(found.lengths, times(paired.gram, found.lengths)))
    squared_move = squared_norms(move) if freed else squared_move
    proved = modest & within(found.residual, terms, allowed)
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
    lengths: Array
    residual: Array
    iterations: Array
    rate: Array | None  # of a single equation: the length that cancels a unit of its residual
    y: Array | None  # unless it is cheaper to compute again than to carry


def _newton(
    problem: Problem,
    residual: Array,
    search: Search,
    inverse: Matrix,
    active: Array,
    unfinished: Callable[[Array], Array],
) -> tuple[Point, _Iterate]:
    """Newton's method on the active equations, given the `inverse` of their first Jacobian."""
    equations, base = problem.equations, problem.base

    def point(at: _Iterate) -> Point:
        moved = search.move(base, at.lengths)
        return moved if at.y is None else moved._replace(y=at.y)

    def moved(last: _Iterate, update: Array) -> _Iterate:
        lengths = last.lengths - jnp.where(active, update, 0)
        y, stretch = search.move(base, lengths)
        y, rate = stored(y), None
        residual = equations.residual(Point(y, stretch))
        if len(active) == 1:
            # Two residuals and a slope give a parabola: this is the series of its root.
            ratio = residual[0] * (1 / last.residual[0])
            ratio = jnp.where(abs(ratio) < 0.1, ratio, 0)
            rate = inverse[0][0] if last.rate is None else last.rate
            rate *= 1 + ratio * (2 + ratio * (5 + 14 * ratio))
        carried = y if len(y) > LONGEST_SHORT_ROW else None
        return _Iterate(lengths, residual, last.iterations + 1, rate, carried)

    def iterate(last: _Iterate) -> _Iterate:
        if last.rate is not None:
            return moved(last, last.rate * last.residual)
        jacobian = equations.jacobian(point(last), equations.gradients(point(last)), search)
        return moved(last, solve_on(active, jacobian, last.residual))

    zeros = jnp.zeros_like(residual)
    found = moved(_Iterate(zeros, residual, zeros[0], None, None), times(inverse, residual))
    # At low order some member of a batch needs a second iteration, and the first Jacobian will do.
    if len(active) > 1 and problem.tableau.order < 5:
        found = select(runs_alone(), found, moved(found, times(inverse, found.residual)))
    found = repeat_while(lambda last: unfinished(last.residual), iterate, found, *_MORE_ITERATIONS)
    return point(found), found


def has_lean_projection(count: int, strategy: Projection) -> bool:
    return strategy._allows_lean_step() and count <= MOST_WITH_JACOBIAN
