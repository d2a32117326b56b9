"""Projection on many invariants, without forming their Jacobian J.

The point is y + M Jᵀ λ, with J at the step's result y. Newton's method keeps that J, and finds each
update of λ by conjugate residuals. For `Orthogonal`, M holds the squares of the scale.

The default has M = Σ A W Aᵀ, with A the Jacobian of `f` at either end of the step and W the error
profile. If c·f is always zero then so is c·A, so this keeps every linear invariant. What A cannot
reach, a small multiple of the identity does, which moves them by round-off only.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.hints import stored
from .._jax.noise import scattered
from .._jax.summing import sum_in_place, sums
from .._jax.trees import frozen, select, zeros_for_none
from .._linalg.conjugate_residuals import conjugate_residuals
from .._linalg.products import larger, squared_norms, total
from .equations import Equations, Point
from .many_invariants import ManyInvariants, linear_maps
from .problem import ACCUMULATED, CONVERGED, NOISE, Problem, Root, angle_between, is_near, within
from .strategies.widening import error_profile

_MOST_ITERATIONS = 60
_QUICK = 1e-2  # the share of its residual that an iteration by the diagonal may leave
_LOOSEST = 0.1  # the share of its residual that a linear solve may leave
_PROBES = 6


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
    """M = Σ A W Aᵀ times `factor`, plus the diagonal `squares` times a ridge."""

    squares: Array
    diagonal: Array  # of J `squares` Jᵀ
    factor: Array | None = None  # None if there is no such sum, and the ridge is 1
    reach: Array | None = None  # about the diagonal that the sum gives

    def ridge(self, roundings: Array) -> Array | float:
        """With this, a residual of so many roundings leaves about one to the diagonal part."""
        if self.factor is None:
            return 1.0
        return 1 / larger(float(jnp.finfo(roundings.dtype).eps) ** -0.75, (16 * roundings) ** 2)

    def normal(self, problem: Problem) -> Callable[[Array | float], _Normal]:
        """Return the normal equations as a function of the ridge."""
        change, pull = _invariants(problem).linear_maps(problem.equations.t, problem.stages.y)
        jacobians, weights, squares = [], 0, problem.scale**2
        if self.factor is not None:
            jacobians, profile = _jacobians(problem)
            weights, squares = self.factor * profile, self.squares

        def with_ridge(ridge: Array | float) -> _Normal:
            def move(multipliers: Array) -> Array:
                x = stored(pull(multipliers))
                pushed = [push(stored(weights * back(x))) for push, back in jacobians]
                return total([ridge * squares * x, *pushed])

            diagonal = ridge * self.diagonal + (0 if self.reach is None else self.reach)
            usable = (diagonal > 0) & (diagonal < jnp.inf)
            return _Normal(move, change, jnp.where(usable, lax.rsqrt(diagonal), 0))

        return with_ridge


def _invariants(problem: Problem) -> ManyInvariants:
    assert isinstance(problem.equations.invariants, ManyInvariants)
    return problem.equations.invariants


def _jacobians(problem: Problem) -> tuple[list[tuple[Callable, Callable]], Array]:
    """Return A and Aᵀ at both ends of the step, since either may be blind somewhere; and W."""
    stages, f = problem.stages, problem.field
    assert f is not None
    ends = (stages.times[0], stages.start), (stages.times[-1], stages.y)
    maps = [linear_maps(partial(f, t), y) for t, y in ends]
    return maps, error_profile(problem.tableau, stages.slopes)


def _metric(problem: Problem) -> _Metric:
    invariants, t, stages = _invariants(problem), problem.equations.t, problem.stages
    if not problem.strategy._widens():
        squares = jnp.ones_like(stages.y) * problem.scale**2
        return _Metric(squares, invariants.effects(t, stages.y, 0, squares, power=2))
    (jacobians, profile), change = _jacobians(problem), invariants.linear_maps(t, stages.y)[0]
    squares = jnp.where(profile > 0, abs(stages.start) + abs(stages.y), 0) ** 2

    def probe(seed: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = (jnp.sqrt(profile) * scattered(profile, 2 * seed + end) for end in range(2))
        moved = total(push(x) for (push, _), x in zip(jacobians, noise, strict=True))
        return so_far[0] + change(moved) ** 2, so_far[1] + squared_norms(moved)

    diagonal = invariants.effects(t, stages.y, 0, squares, power=2)
    reach, size = lax.fori_loop(0, _PROBES, probe, (0 * diagonal, 0 * diagonal[0]))
    factor = jnp.where(size > 0, jnp.sum(squares) / size, 0)  # so that both parts are alike in size
    return _Metric(squares, diagonal, factor * _PROBES / 2, factor * reach)


def _roundings(residual: Array, terms: Array) -> Array:
    largest = jnp.max(stored(abs(residual) / terms))  # XLA's library would divide ten times slower
    return largest / jnp.finfo(terms.dtype).eps


def _share(roundings: Array) -> Array:
    """Solving more exactly than the old J allows would be wasted."""
    return jnp.minimum(8 * jnp.finfo(roundings.dtype).eps * roundings, _LOOSEST)


class _Iterate(NamedTuple):
    y: Array
    residual: Array
    roundings: Array
    iterations: Array
    setbacks: Array
    strayed: Array  # the most that the ridge has moved an entry
    terms: Array | None = None  # unless they are those of the step's result


def matrix_free_root(problem: Problem) -> Root:
    """The root, without a derivative."""
    equations, stages, base = problem.equations, problem.stages, problem.base
    terms = problem.manifold.terms_at(equations.t, base.y)
    metric, eps = _metric(problem), float(jnp.finfo(terms.dtype).eps)
    residual, zero, with_ridge = equations.residual(base), jnp.array(0), metric.normal(problem)
    start = _Iterate(base.y, residual, _roundings(residual, terms), zero, zero, 0 * terms[0])
    share, pull = _share(start.roundings), _invariants(problem).linear_maps(equations.t, base.y)[1]

    def terms_at(y: Array) -> Array:
        """They fall after a step that blew up, and grow where a correction fills in zeros."""
        anew = lambda: problem.manifold.terms_at(equations.t, y)  # noqa: E731
        return lax.cond(unvmap_any(share == _LOOSEST), anew, lambda: terms)

    def moved(last: _Iterate, normal: _Normal, lengths: Array) -> _Iterate:
        y = last.y - normal.move(lengths)
        residual = equations.residual(base._replace(y=y))
        own = None if last.terms is None else terms_at(y)
        roundings = _roundings(residual, terms if own is None else own)
        return _Iterate(y, residual, roundings, last.iterations + 1, *last[4:6], own)

    def floors(last: _Iterate) -> Array:
        return CONVERGED / 4 * eps * (terms if last.terms is None else last.terms)

    def by_the_diagonal(last: _Iterate) -> _Iterate:
        """Invariants that share no entry of the state need no linear solve."""
        normal = with_ridge(1.0)
        new = moved(last, normal, normal.weights**2 * wanted(last))
        quick = (new.roundings <= NOISE) | (new.roundings < _QUICK * last.roundings)
        return new._replace(setbacks=3 * (~quick | (new.roundings <= NOISE)))

    def wanted(last: _Iterate) -> Array:
        # Where a gradient nearly vanishes, removing mere round-off would take a long move.
        return jnp.where(abs(last.residual) > floors(last), last.residual, 0)

    def iterate(last: _Iterate) -> _Iterate:
        normal = with_ridge(ridge := metric.ridge(last.roundings))
        lengths, ended = normal.solve(wanted(last), share, floors(last))
        new = moved(last, normal, lengths)
        if metric.factor is not None:
            strayed = jnp.max(abs(ridge * metric.squares * pull(lengths)))
            new = new._replace(strayed=larger(last.strayed, strayed))
        stalled = ~(new.roundings < 0.9 * last.roundings) | ~ended
        return new._replace(
            setbacks=new.setbacks + jnp.where(new.roundings <= NOISE, 3, 1) * stalled
        )

    def unfinished(last: _Iterate) -> Array:
        progressing = (last.iterations < _MOST_ITERATIONS) & (last.setbacks < 3)
        return stages.usable & progressing & (last.roundings > CONVERGED)

    found = start
    if metric.factor is None:
        found = lax.while_loop(unfinished, by_the_diagonal, start)._replace(setbacks=zero)
        found = select(found.roundings < larger(NOISE, _QUICK * start.roundings), found, start)
    found = lax.while_loop(unfinished, iterate, found._replace(terms=terms))

    unit = 1 / (sum_in_place(abs(base.y / problem.scale)) + jnp.finfo(terms.dtype).tiny ** 0.5)
    move, step = (found.y - base.y) * unit, (base.y - stages.start) * unit
    squares = [(move / problem.scale) ** 2, (step / problem.scale) ** 2, move**2]
    squared_move, squared_step, squared_correction = sums(squares)
    near = is_near(squared_move, squared_step, jnp.ones_like(unit), base.stretch)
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
        counters=problem.counters(probed=jnp.array(False), widened=jnp.array(True)),
    )


def with_matrix_free_derivative(y: Array, problem: Problem) -> Array:
    """Return the root `y`. Equations count by the rule in `derivative.py`."""
    fixed = frozen(problem)
    equations, base, metric = fixed.equations, fixed.base, _metric(fixed)
    terms, residual = fixed.manifold.terms_at(equations.t, base.y), equations.residual(base)
    roundings, eps = _roundings(residual, terms), float(jnp.finfo(y.dtype).eps)
    normal = metric.normal(fixed)(ridge := metric.ridge(roundings))
    change = normal.change(y - base.y)
    counts = (NOISE * eps * terms * normal.weights) ** 2 < squared_norms(normal.weights * change)
    normal = normal._replace(weights=jnp.where(counts, normal.weights, 0))
    lengths, _ = normal.solve(change, jnp.array(8 * eps), eps * terms)
    share = jnp.maximum(_share(roundings), eps**0.5)
    return _implicit((y, lengths), (metric, ridge, normal.weights, share), problem)[0]


@eqx.filter_custom_jvp
def _implicit(root: tuple[Array, Array], solving: tuple, problem: Problem) -> tuple[Array, Array]:
    """`root`: the point, and the λ for which it satisfies the equations."""
    return root


@_implicit.def_jvp
def _implicit_function_theorem(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    y, lengths = _implicit(*primals)
    _, (metric, ridge, weights, share), problem = primals

    def at_fixed_lengths(problem: Problem) -> Array:
        move = metric.normal(problem)(ridge).move(lengths)
        return problem.stages.y + problem.with_derivative_if_needed(move)

    carried = zeros_for_none(*eqx.filter_jvp(at_fixed_lengths, (problem,), (tangents[2],)))
    point, d_point = problem.base._replace(y=y), Point(carried, None)  # pyright: ignore
    d_residual = zeros_for_none(
        *eqx.filter_jvp(
            Equations.residual, (problem.equations, point), (tangents[2].equations, d_point)
        )
    )
    normal = metric.normal(problem)(ridge)._replace(weights=weights)
    change = _invariants(problem).linear_maps(problem.equations.t, y)[0]
    refined = lambda matrix, right_side: _refined(normal, share, matrix, right_side)  # noqa: E731
    d_lengths = -lax.custom_linear_solve(
        lambda x: change(normal.move(x)), d_residual, refined, refined
    )
    return (y, lengths), (carried + normal.move(d_lengths), d_lengths)


def _refined(normal: _Normal, share: Array, matrix: Callable, right_side: Array) -> Array:
    """Solve with a `matrix` that is close to the normal one. NaN if that does not converge."""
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
