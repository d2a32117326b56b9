"""The lean projection: straight-line code for the usual step, which checks its own result.

It succeeds only with the root that the reference would find, to round-off. Anything else, a failure
included, is for the reference to decide.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.hints import computed_if, repeat_while, stored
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
    plus_diagonal,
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
_MARGIN = 1.002  # for what first order misses: within it, the reference decides whether to widen
# A branch ends a kernel of scalars. In a longer state the directions are never the gradients.
_LONGEST_NOT_WORTH_A_BRANCH = 16
_MORE_ITERATIONS = 2, 6  # written out, or in a loop


class Linearised(NamedTuple):
    """The equations at the step's result. Only the gradients and directions have a derivative."""

    residual: Array
    gradients: Array
    terms: Array
    size: Array  # of the scaled state, Σ |y|
    squared_step: Array
    paired: Paired
    active: Array  # the equations to solve; the others follow from them, or hold unaided
    settled: Array  # the residual may stay, if the directions cannot remove it

    @property
    def out_of_reach(self) -> Array:
        """There is something to correct, and the slopes have too few directions."""
        return ~(self.paired.exact | self.settled)


def linearise(problem: Problem, terms: Array, own_needed: Array | None = None) -> Linearised:
    """`terms` is the size of G's terms at an earlier step.

    Unless `own_needed` is None or true, the directions may be anything.
    """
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

    view = problem.view(base.y, residual, gradients, terms)
    share = correction_share(frozen(residual), terms, visible)
    listed_normals = None if dissipated.any() else manifold.listed_normals
    lean = Lean(
        [slope / scale for slope in problem.stages.slopes], gradients * scale, share, listed_normals
    )
    own = partial(problem.strategy._paired, view, lean)
    paired = own() if own_needed is None else _only_if(own_needed, own)
    if paired is None:
        basis = orthonormalised(problem.strategy._search(view))
        jacobian = equations.jacobian(base, gradients, basis.unscaled(scale))
        stretches = None if basis.stretches is None else dot(jacobian, basis.stretches)
        search = Search(combine(jacobian, basis.directions), stretches)
        paired = Paired(search, gram_matrix(jacobian))
    search = paired.search._replace(directions=stored(paired.search.directions))
    paired = paired._replace(search=search, gram=frozen(paired.gram))
    active = manifold.independent & (paired.along_gradients | ~problem.unreachable)
    residual = frozen(residual)
    settled = within(residual, terms, NOISE / 2 * problem.summing_loss)
    return Linearised(residual, gradients, terms, size, squared_step, paired, active, settled)


def freed_if(
    wanted: Array | None, own: Paired, problem: Problem, gradients: Array, whole: Matrix
) -> Paired:
    """The gradients less their parts along the normals, instead of the step's `own` directions.

    `whole` is their Gram matrix.
    """
    if wanted is None or (normals := problem.manifold.normals) is None:
        return own
    shares = normals.shares(gradients)
    gram = jax.tree.map(jnp.subtract, whole, gram_matrix(frozen(shares)))
    free = Search(gradients - combine(shares, normals.rows), None), gram
    search, gram = select(wanted, free, (own.search, own.gram))
    return Paired(stored(search), gram, wanted | own.exact)


def lean_root(problem: Problem, known_terms: Array) -> Root:
    """The root, without a derivative."""
    normals, own_needed = problem.manifold.normals, None
    many = len(known_terms) > MOST_WRITTEN_OUT
    if normals is not None and (many or len(problem.stages.y) > _LONGEST_NOT_WORTH_A_BRANCH):
        own_needed = ~(normals.complete & problem.starts_widened)
    linearised = linearise(problem, known_terms, own_needed)
    residual, gradients, terms, size, squared_step, paired, active, settled = linearised
    # The move that cancels a residual must not turn the round-off of G into noise in y.
    eps = float(jnp.finfo(size.dtype).eps)
    # For a long state Σ |y| overstates its length, by up to √m.
    overstated = min(len(problem.stages.y) ** 0.5, problem.summing_loss**2)
    floors = (terms * (overstated * eps**0.25 / size)) ** 2
    longest, freed, whole = None, None, gram_matrix(gradients * problem.scale)
    if not paired.along_gradients and (problem.watched or problem.strategy._widens()):
        longest = allowance(problem, residual, whole)
    if longest is not None and normals is not None:
        least = partial(_least_move, paired.gram, floors, active, residual)
        least = computed_if(own_needed, least) if many and own_needed is not None else least()
        too_long = least > _MARGIN * longest.unwidened
        freed = problem.starts_widened | linearised.out_of_reach | (paired.exact & too_long)
        freed &= normals.complete
        free = partial(freed_if, freed, paired, problem, gradients, whole)
        paired = _only_if(freed, free, paired)
    inverse, strong = inverse_on(active, paired.gram, floors)
    usable = jnp.all(diagonal(inverse) * floors < 1) & (paired.exact | paired.along_gradients)
    if longest is not None and not problem.watched:
        # At a glancing angle, mere round-off would take a correction that is too long.
        usable &= ~(settled & jnp.any(diagonal(inverse) * (eps * terms) ** 2 > longest.unwidened))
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

    squared_move = abs(dot(found.lengths, times(paired.gram, found.lengths)))
    proved = modest & within(found.residual, terms, allowed)
    proved &= is_near(squared_move, squared_step, size**2, point.stretch)
    proved &= paired.exact | (squared_move <= (HARMLESS_MOVE * eps * size) ** 2)
    move, scale = point.y - problem.stages.y, problem.manifold.scale
    root = Root(
        point,
        succeeded=proved,
        significant=~within(residual, terms, ACCUMULATED),
        correction=jnp.sqrt(squared_move if scale is None else squared_norms(move)),
        angle=angle_between(gradients[0] * problem.scale / terms[0], move / problem.scale / size),
        iterations=found.iterations.astype(int),
        terms=known_terms,
        counters=problem.blank_counters,
    )
    if longest is None:
        return root
    if problem.watched:
        return root.measured(squared_move, longest.harmless)
    if freed is None:
        return root._replace(succeeded=proved & (squared_move <= longest.unwidened))
    proved &= squared_move <= jnp.where(freed, longest.harmless, longest.unwidened)
    return root._replace(succeeded=proved, counters=root.counters._replace(widened=freed))


def _only_if(needed: Array, pair: Callable, otherwise: Paired | None = None) -> Paired:
    """`computed_if` for directions other than the gradients, a fact that must stay static."""
    return Paired(*computed_if(needed, lambda: pair()[:3], otherwise and otherwise[:3]))


def _least_move(gram: Matrix, floors: Array, active: Array, residual: Array) -> Array:
    """The squared length of the correction to first order, or less if an equation is weak."""
    return dot(residual, times(inverse_on(active, plus_diagonal(gram, floors))[0], residual))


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

    def moved(last: _Iterate, inverse: Matrix) -> _Iterate:
        lengths = last.lengths - jnp.where(active, times(inverse, last.residual), 0)
        y, stretch = search.move(base, lengths)
        y, rate = stored(y), None
        residual = equations.residual(Point(y, stretch))
        if len(active) == 1:
            # Two residuals and a slope give a parabola: this is the series of its root.
            ratio = residual[0] * (1 / last.residual[0])
            ratio = jnp.where(abs(ratio) < 0.1, ratio, 0)
            rate = inverse[0][0] * (1 + ratio * (2 + ratio * (5 + 14 * ratio)))
        carried = y if len(y) > LONGEST_SHORT_ROW else None
        return _Iterate(lengths, residual, last.iterations + 1, rate, carried)

    def iterate(last: _Iterate) -> _Iterate:
        if last.rate is not None:
            return moved(last, [[last.rate]])
        jacobian = equations.jacobian(point(last), equations.gradients(point(last)), search)
        return moved(last, inverse_on(active, jacobian)[0])

    zeros = jnp.zeros_like(residual)
    found = moved(_Iterate(zeros, residual, zeros[0], None, None), inverse)
    # At low order one iteration is seldom enough, and the first Jacobian will often do for two.
    if len(active) > 1 and problem.tableau.order < 5:
        found = moved(found, inverse)
    found = repeat_while(lambda last: unfinished(last.residual), iterate, found, *_MORE_ITERATIONS)
    return point(found), found


def has_lean_projection(count: int, strategy: Projection) -> bool:
    return strategy._allows_lean_step() and count <= MOST_WITH_JACOBIAN
