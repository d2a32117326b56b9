"""Projection on many invariants, without forming their Jacobian J.

The point is y + M Jᵀ λ, with J at the step's result y. Newton's method keeps that J, and finds each
update of λ by conjugate residuals. For `Orthogonal`, M holds the squares of the scale.

The default has M = Σ A W Aᵀ, with A the Jacobian of `f` at either end of the step and W the error
profile. If c·f is always zero then so is c·A, so this keeps every linear invariant. What A cannot
reach is then corrected along ∇G, which may move the state by no more than about round-off.
If that M is as good as the identity there is no such c, and the default is `Orthogonal`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import pseudo_random, select, stop_gradient, zeros_for_none
from .._linalg.dense import conjugate_residuals, larger, squared_norms, total
from .equations import ACCUMULATED, CONVERGED, NOISE, Equations, Point
from .invariants import ManyInvariants, linear_maps
from .normals import error_profile
from .problem import Problem, Root, angle_between, is_near, tried_twice, within
from .strategies import Orthogonal, widens

_MOST_ITERATIONS = 60
_QUICK = 1e-2  # the share of its residual that an iteration by the diagonal may leave
_LOOSEST = 0.1  # the share of its residual that a linear solve may leave
_PROBES = 6
_WORST_CONDITION, _MOST_PRODUCTS = 1e6, 256  # limits for M to count as well conditioned


class _Normal(NamedTuple):
    """J M Jᵀ."""

    move: Callable[[Array], Array]  # M Jᵀ
    change: Callable[[Array], Array]  # J
    weights: Array  # about 1 / √diag(J M Jᵀ)

    def solve(self, right_side: Array, share: Array, floors: Array | float = 0) -> tuple:
        weights = self.weights
        matrix = lambda x: weights * self.change(self.move(weights * x))  # noqa: E731
        x, ended = conjugate_residuals(matrix, weights * right_side, share, weights * floors)
        return weights * x, ended


class _Metric(NamedTuple):
    """M = Σ A W Aᵀ + the diagonal `squares`."""

    squares: Array
    diagonal: Array  # about that of J M Jᵀ
    factor: Array | None = None  # multiplies W; None if M is only the diagonal
    even: Array | None = None  # W is a multiple of the identity, and not the error profile

    def normal(self, problem: Problem) -> _Normal:
        change, pull = _invariants(problem).linear_maps(problem.equations.t, problem.stages.y)
        jacobians, weights, squares = [], 0, problem.scale**2
        if self.factor is not None:
            jacobians, profile = _jacobians(problem, self.even)
            weights = self.factor * profile

        def move(multipliers: Array) -> Array:
            x = pull(multipliers)
            pushed = [push(weights * back(x)) for push, back in jacobians]
            return total([(self.squares if widens(problem.strategy) else squares) * x, *pushed])

        usable = (self.diagonal > 0) & (self.diagonal < jnp.inf)
        return _Normal(move, change, jnp.where(usable, lax.rsqrt(self.diagonal), 0))


def _invariants(problem: Problem) -> ManyInvariants:
    assert isinstance(problem.equations.invariants, ManyInvariants)
    return problem.equations.invariants


def _jacobians(problem: Problem, even: Any) -> tuple[list[tuple[Callable, Callable]], Array]:
    """Return A and Aᵀ at both ends of the step, since either may miss a direction, and W."""
    stages, f = problem.stages, problem.field
    assert f is not None
    ends = (stages.times[0], stages.start), (stages.times[-1], stages.y)
    maps = [linear_maps(partial(f, t), y) for t, y in ends]
    return maps, jnp.where(even, 1, error_profile(problem.tableau, stages.slopes))


def _metrics(problem: Problem, even: Array) -> list[_Metric]:
    """Return the metrics to try in turn. The last is diagonal."""
    invariants, t, stages = _invariants(problem), problem.equations.t, problem.stages
    eps, squares = float(jnp.finfo(stages.y.dtype).eps), jnp.ones_like(stages.y) * problem.scale**2
    if not widens(problem.strategy):
        return [_Metric(squares, invariants.effects(t, stages.y, 0, squares, power=2))]
    (jacobians, profile), change = _jacobians(problem, even), invariants.linear_maps(t, stages.y)[0]
    squares = jnp.where(even, 1, (profile > 0) * (abs(stages.start) + abs(stages.y)) ** 2)

    def probe(seed: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = (jnp.sqrt(profile) * pseudo_random(profile, 2 * seed + end) for end in range(2))
        moved = total(push(x) for (push, _), x in zip(jacobians, noise, strict=True))
        return so_far[0] + change(moved) ** 2, so_far[1] + squared_norms(moved)

    diagonal = invariants.effects(t, stages.y, 0, squares, power=2)
    reach, size = lax.fori_loop(0, _PROBES, probe, (0 * diagonal, 0 * diagonal[0]))
    factor = jnp.where(size > 0, jnp.sum(squares) / size, 0)  # so that both parts are alike in size
    # More of the diagonal part would move linear invariants, and less would amplify round-off.
    ridge = eps**1.2
    reached = factor * reach > eps**1.5 * diagonal  # false for a listed linear invariant
    widened = ridge * squares, reached * (ridge * diagonal + factor * reach), factor * _PROBES / 2
    return [_equilibrated(_Metric(*widened, even), problem), _Metric(squares, diagonal)]


def _equilibrated(metric: _Metric, problem: Problem) -> _Metric:
    """Return the metric with its `diagonal` multiplied by the lengths of the scaled rows.

    Among many rows, a few probes misjudge some badly. This corrects a diagonal matrix exactly.
    """
    normal = metric.normal(problem)

    def probe(seed: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        x = pseudo_random(metric.diagonal, seed)
        image = normal.weights * normal.change(normal.move(normal.weights * x))
        return so_far[0] + image**2, so_far[1] + x**2

    images, probes = lax.fori_loop(0, _PROBES, probe, (0 * metric.diagonal,) * 2)
    return metric._replace(diagonal=metric.diagonal * jnp.sqrt(images / probes))


def reaches_everywhere(f: Callable, t0: Array, t1: Array, y0: Array) -> Array:
    """Whether Σ A Aᵀ is well conditioned. A linear invariant, or mixed units, would prevent that.

    One of the two Jacobians is from a later time, since a drive often starts from zero.
    """
    later = jnp.where(jnp.isfinite(t1), t0 + (t1 - t0) / 3, t0).astype(t0.dtype)
    maps, eps = [linear_maps(partial(f, t), y0) for t in (t0, later)], jnp.finfo(y0.dtype).eps
    product = jax.jit(lambda x: total(push(back(x)) for push, back in maps))

    def solves(tried: tuple[Array, Array]) -> tuple[Array, Array]:
        b = pseudo_random(y0, tried[0])
        unit = 1 / jnp.max(abs(product(b)))
        x, _ = conjugate_residuals(lambda x: unit * product(x), b, eps**0.6, most=_MOST_PRODUCTS)
        solved = squared_norms(b - unit * product(x)) < eps ** (2 / 3)
        return tried[0] + 1, solved & (jnp.max(abs(x)) < _WORST_CONDITION)

    start = jnp.zeros((), int), jnp.array(True)
    return lax.while_loop(lambda tried: (tried[0] < 2) & tried[1], solves, start)[1]


def _by_the_simplest_metric(function: Callable, problem: Problem) -> Any:
    def applied(problem: Problem, wanted: Array) -> Any:  # under `vmap` both branches run
        usable = problem.stages.usable & wanted
        return function(eqx.tree_at(lambda p: p.stages.usable, problem, usable))

    if (unhindered := problem.manifold.unhindered) is None:
        return function(problem)
    plain = eqx.tree_at(lambda p: p.strategy, problem, Orthogonal())
    return lax.cond(
        unhindered, lambda: applied(plain, unhindered), lambda: applied(problem, ~unhindered)
    )


def _roundings(residual: Array, terms: Array) -> Array:
    largest = jnp.max(abs(residual) / terms)
    return largest / jnp.finfo(terms.dtype).eps


def _forcing(roundings: Array) -> Array:
    """Return the linear solve's relative tolerance. With J held fixed, a tighter one is wasted."""
    return jnp.minimum(8 * jnp.finfo(roundings.dtype).eps * roundings, _LOOSEST)


class _Iterate(NamedTuple):
    y: Array
    residual: Array
    roundings: Array
    iterations: Array
    setbacks: Array
    strayed: Array  # how far the diagonal part of M has moved any entry
    terms: Array | None = None  # the size of G's terms; None for that at the step's result


def matrix_free_root(problem: Problem) -> Root:
    """Return the root, without a derivative.

    Entries that are just rising from zero have no useful size or share of the error. There, and
    after a failure, the default weights all entries evenly.
    """

    def root(own: Problem) -> Root:
        if not widens(own.strategy):
            return _root(own, jnp.array(False))._replace(counters=problem.counters(widened=True))
        terms = own.manifold.terms_at(own.equations.t, own.stages.y)
        rising = jnp.any(abs(own.equations.residual(own.base)) > _QUICK * terms)
        return tried_twice(own, partial(_root, own), rising)

    return _by_the_simplest_metric(root, problem)


def _root(problem: Problem, even: Array) -> Root:
    equations, stages, base = problem.equations, problem.stages, problem.base
    terms = problem.manifold.terms_at(equations.t, base.y)
    residual, zero, eps = equations.residual(base), jnp.array(0), float(jnp.finfo(terms.dtype).eps)
    start = _Iterate(
        base.y, residual, _roundings(residual, terms), zero, zero, jnp.zeros_like(terms[0])
    )
    *widened, plain = _metrics(problem, even)
    share = _forcing(start.roundings)
    pull = _invariants(problem).linear_maps(equations.t, base.y)[1]

    def terms_at(y: Array) -> Array:
        """Measure G's terms at y if the residual was large, as after a blow-up or from zero."""
        anew = lambda: problem.manifold.terms_at(equations.t, y)  # noqa: E731
        return lax.cond(unvmap_any(share == _LOOSEST), anew, lambda: terms)

    def moved(last: _Iterate, move: Array, least: Array | float) -> _Iterate:
        residual = equations.residual(base._replace(y=last.y - move))
        own = None if last.terms is None else larger(least, terms_at(last.y - move))
        roundings = _roundings(residual, terms if own is None else own)
        return _Iterate(last.y - move, residual, roundings, last.iterations + 1, *last[4:6], own)

    def floors(last: _Iterate) -> Array:
        return CONVERGED / 4 * eps * (terms if last.terms is None else last.terms)

    def by_the_diagonal(last: _Iterate) -> _Iterate:
        """Invariants that share no entry of the state need no linear solve."""
        normal = plain.normal(problem)
        new = moved(last, normal.move(normal.weights**2 * wanted(last)), 0)
        quick = (new.roundings <= NOISE) | (new.roundings < _QUICK * last.roundings)
        return new._replace(setbacks=3 * (~quick | (new.roundings <= NOISE)))

    def wanted(last: _Iterate) -> Array:
        # Where a gradient nearly vanishes, removing mere round-off would take a long move.
        return jnp.where(abs(last.residual) > floors(last), last.residual, 0)

    def unfinished(last: _Iterate) -> Array:
        progressing = (last.iterations < _MOST_ITERATIONS) & (last.setbacks < 3)
        return stages.usable & progressing & (last.roundings > CONVERGED)

    def newton(first: _Iterate, metric: _Metric, least: Array | float) -> _Iterate:
        """The terms of G count as no smaller than `least`."""

        def iterate(last: _Iterate) -> _Iterate:
            multipliers, ended = normal.solve(wanted(last), share, floors(last))
            new = moved(last, normal.move(multipliers), least)
            stalled = ~(new.roundings < 0.9 * last.roundings) | ~ended
            setbacks = jnp.where(new.roundings <= NOISE, 3, 1) * stalled
            strayed = last.strayed + jnp.max(abs(metric.squares * pull(multipliers)))
            return new._replace(setbacks=last.setbacks + setbacks, strayed=strayed)

        normal, own = metric.normal(problem), larger(least, terms_at(first.y))
        first = first._replace(roundings=_roundings(first.residual, own), setbacks=zero, terms=own)
        return lax.while_loop(unfinished, iterate, first)

    if widened:
        largest = jnp.full_like(base.y, jnp.max(abs(base.y)))
        least = even * _invariants(problem).effects(equations.t, base.y, 0, largest)
        found = newton(start, widened[0], least)
    else:
        found = lax.while_loop(unfinished, by_the_diagonal, start)
        found = select(found.roundings < larger(NOISE, _QUICK * start.roundings), found, start)
    found = newton(found, plain, 0)

    unit = 1 / (jnp.sum(abs(base.y / problem.scale)) + jnp.finfo(terms.dtype).tiny ** 0.5)
    move, step = (found.y - base.y) * unit, (base.y - stages.start) * unit
    squares = [(move / problem.scale) ** 2, (step / problem.scale) ** 2, move**2]
    squared_move, squared_step, squared_correction = map(jnp.sum, squares)
    near = is_near(squared_move, squared_step, jnp.ones_like(unit), base.stretch)
    if widened:
        near &= found.strayed <= eps ** (2 / 3) * jnp.max(abs(base.y))
    own, first = terms_at(found.y), pull(jnp.zeros_like(terms).at[0].set(1 / terms[0]))
    return Root(
        base._replace(y=found.y),
        succeeded=near & within(found.residual, own, 2 * NOISE) & jnp.all(own < jnp.inf),
        significant=start.roundings > ACCUMULATED,
        correction=jnp.sqrt(squared_correction) / unit,
        angle=angle_between(first * problem.scale, move / problem.scale),
        iterations=found.iterations,
        terms=None,
        counters=problem.counters(probed=even, widened=jnp.array(True)),
    )


def with_matrix_free_derivative(y: Array, even: Any, problem: Problem) -> Array:
    """Return the root `y`. Equations count by the rule in `derivative.py`."""
    return _by_the_simplest_metric(partial(_with_derivative, y, even), problem)


def _with_derivative(y: Array, even: Any, problem: Problem) -> Array:
    fixed = stop_gradient(problem)
    equations, base = fixed.equations, fixed.base
    terms, residual = fixed.manifold.terms_at(equations.t, base.y), equations.residual(base)
    roundings, eps = _roundings(residual, terms), float(jnp.finfo(y.dtype).eps)
    normal = (metric := _metrics(fixed, even)[0]).normal(fixed)
    change = normal.change(y - base.y)
    counts = (NOISE * eps * terms * normal.weights) ** 2 < squared_norms(normal.weights * change)
    # A tangent need not be small where the state is, and holding those entries would amplify noise.
    counts &= jnp.max(abs(y - base.y)) > NOISE * eps * jnp.max(abs(y))
    normal = normal._replace(weights=jnp.where(counts, normal.weights, 0))
    multipliers, _ = normal.solve(change, jnp.array(8 * eps), eps * terms)
    share = jnp.maximum(_forcing(roundings), eps**0.5)
    return _implicit((y, multipliers), (metric, normal.weights, share), problem)[0]


@eqx.filter_custom_jvp
def _implicit(root: tuple[Array, Array], solving: tuple, problem: Problem) -> tuple[Array, Array]:
    """Return `root`, the point and its multipliers λ, with the implicit derivative."""
    return root


@_implicit.def_jvp
def _implicit_function_theorem(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    y, multipliers = _implicit(*primals)
    _, (metric, weights, share), problem = primals

    def at_fixed_multipliers(problem: Problem) -> Array:
        move = metric.normal(problem).move(multipliers)
        return problem.stages.y + problem.with_derivative_if_needed(move)

    carried = zeros_for_none(*eqx.filter_jvp(at_fixed_multipliers, (problem,), (tangents[2],)))
    point, d_point = problem.base._replace(y=y), Point(carried, None)  # pyright: ignore
    d_residual = zeros_for_none(
        *eqx.filter_jvp(
            Equations.residual, (problem.equations, point), (tangents[2].equations, d_point)
        )
    )
    normal = metric.normal(problem)._replace(weights=weights)
    change = _invariants(problem).linear_maps(problem.equations.t, y)[0]
    refined = lambda matrix, right_side: _refined(normal, share, matrix, right_side)  # noqa: E731
    d_multipliers = -lax.custom_linear_solve(
        lambda x: change(normal.move(x)), d_residual, refined, refined
    )
    return (y, multipliers), (carried + normal.move(d_multipliers), d_multipliers)


def _refined(normal: _Normal, share: Array, matrix: Callable, right_side: Array) -> Array:
    """Solve by iterative refinement, for a `matrix` near `normal`. Return NaN if that fails."""
    size = lambda residual: jnp.max(abs(normal.weights * residual))  # noqa: E731
    goal = 16 * jnp.finfo(right_side.dtype).eps * size(right_side)

    def iterate(last: tuple) -> tuple:
        x, residual, iterations, _ = last
        update, ended = normal.solve(residual, share)
        left = right_side - matrix(x + update)
        # What no longer shrinks is round-off, or the part that redundant equations disagree on.
        shrinks = size(left) < 0.9 * size(residual)
        x, residual = select(shrinks, (x + update, left), (x, residual))
        going = shrinks & (size(left) > goal)
        failed = (~ended & ~shrinks) | (going & (iterations == _MOST_ITERATIONS))
        return jnp.where(failed, jnp.nan, x), residual, iterations + 1, going & ~failed

    start = 0 * right_side, right_side, jnp.array(0), goal > 0
    return lax.while_loop(lambda last: last[3], iterate, start)[0]
