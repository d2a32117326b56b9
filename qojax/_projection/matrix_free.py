"""Orthogonal projection on many invariants, without forming their Jacobian J.

The point is y + S² Jᵀ λ, with J at the step's result y and S the scale. Newton's method keeps that
J, and finds each update of λ by conjugate residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.hints import stored
from .._jax.summing import sum_in_place, sums
from .._jax.trees import frozen, select, zeros_for_none
from .._linalg.conjugate_residuals import conjugate_residuals
from .._linalg.products import larger
from .equations import Equations, Point
from .many_invariants import ManyInvariants
from .problem import ACCUMULATED, CONVERGED, NOISE, Problem, Root, angle_between, is_near, within

_MOST_ITERATIONS = 60
_QUICK = 1e-2  # the share of its residual that an iteration by the diagonal may leave
_LOOSEST = 0.1  # the share of its residual that a linear solve may leave


class _Normal(NamedTuple):
    """J S² Jᵀ."""

    move: Callable[[Array], Array]  # S² Jᵀ
    change: Callable[[Array], Array]  # J
    weights: Array  # about 1 / |S ∇G|

    def solve(self, right_side: Array, share: Array, floors: Array | float = 0) -> tuple:
        weights = self.weights
        matrix = lambda x: weights * self.change(self.move(weights * x))  # noqa: E731
        x, ended = conjugate_residuals(matrix, weights * right_side, share, weights * floors)
        return weights * x, ended


def _linear_maps(problem: Problem, y: Array) -> tuple[Callable, Callable]:
    """S² Jᵀ and J, with J taken at `y`."""
    change, pull = _invariants(problem).linear_maps(problem.equations.t, y)
    return lambda x: problem.scale * (problem.scale * pull(x)), change


def _invariants(problem: Problem) -> ManyInvariants:
    assert isinstance(problem.equations.invariants, ManyInvariants)
    return problem.equations.invariants


def _normal(problem: Problem) -> _Normal:
    t, y = problem.equations.t, problem.stages.y
    lengths = _invariants(problem).effects(t, y, 0, jnp.ones_like(y) * problem.scale**2, power=2)
    weights = jnp.where((lengths > 0) & (lengths < jnp.inf), lax.rsqrt(lengths), 0)
    return _Normal(*_linear_maps(problem, y), weights)


def _largest_share(residual: Array, terms: Array) -> Array:
    return jnp.max(stored(abs(residual) / terms))  # XLA's library would divide ten times slower


def _share(residual: Array, terms: Array) -> Array:
    """Solving more exactly than the old J allows would be wasted."""
    return jnp.minimum(8 * _largest_share(residual, terms), _LOOSEST)


class _Iterate(NamedTuple):
    y: Array
    residual: Array
    roundings: Array
    iterations: Array
    setbacks: Array
    terms: Array | None = None  # unless they are those of the step's result


def matrix_free_root(problem: Problem) -> Root:
    """The root, without a derivative."""
    equations, stages, base = problem.equations, problem.stages, problem.base
    terms = problem.manifold.terms_at(equations.t, base.y)
    normal, eps = _normal(problem), float(jnp.finfo(terms.dtype).eps)
    residual = equations.residual(base)
    share = _share(residual, terms)

    def terms_at(y: Array) -> Array:
        """They fall after a step that blew up, and grow where a correction fills in zeros."""
        anew = lambda: problem.manifold.terms_at(equations.t, y)  # noqa: E731
        return lax.cond(unvmap_any(share == _LOOSEST), anew, lambda: terms)

    def moved(last: _Iterate, lengths: Array) -> _Iterate:
        y = last.y - normal.move(lengths)
        residual = equations.residual(base._replace(y=y))
        own = None if last.terms is None else terms_at(y)
        roundings = _largest_share(residual, terms if own is None else own) / eps
        return _Iterate(y, residual, roundings, last.iterations + 1, last.setbacks, own)

    def floors(last: _Iterate) -> Array:
        return CONVERGED / 4 * eps * (terms if last.terms is None else last.terms)

    def by_the_diagonal(last: _Iterate) -> _Iterate:
        """Invariants that share no entry of the state need no linear solve."""
        new = moved(last, normal.weights**2 * wanted(last))
        quick = (new.roundings <= NOISE) | (new.roundings < _QUICK * last.roundings)
        return new._replace(setbacks=3 * (~quick | (new.roundings <= NOISE)))

    def wanted(last: _Iterate) -> Array:
        # Where a gradient nearly vanishes, removing mere round-off would take a long move.
        return jnp.where(abs(last.residual) > floors(last), last.residual, 0)

    def iterate(last: _Iterate) -> _Iterate:
        lengths, ended = normal.solve(wanted(last), share, floors(last))
        new = moved(last, lengths)
        stalled = ~(new.roundings < 0.9 * last.roundings) | ~ended
        return new._replace(
            setbacks=new.setbacks + jnp.where(new.roundings <= NOISE, 3, 1) * stalled
        )

    def unfinished(last: _Iterate) -> Array:
        progressing = (last.iterations < _MOST_ITERATIONS) & (last.setbacks < 3)
        return stages.usable & progressing & (last.roundings > CONVERGED)

    zero = jnp.array(0)
    start = _Iterate(base.y, residual, _largest_share(residual, terms) / eps, zero, zero)
    found = lax.while_loop(unfinished, by_the_diagonal, start)._replace(setbacks=start.setbacks)
    found = select(found.roundings < larger(NOISE, _QUICK * start.roundings), found, start)
    found = lax.while_loop(unfinished, iterate, found._replace(terms=terms))

    unit = 1 / (sum_in_place(abs(base.y / problem.scale)) + jnp.finfo(terms.dtype).tiny ** 0.5)
    move, step = (found.y - base.y) * unit, (base.y - stages.start) * unit
    squares = [(move / problem.scale) ** 2, (step / problem.scale) ** 2, move**2]
    squared_move, squared_step, squared_correction = sums(squares)
    near = is_near(squared_move, squared_step, jnp.ones_like(unit), base.stretch)
    own = terms_at(found.y)
    first = normal.move(jnp.zeros_like(terms).at[0].set(normal.weights[0]))
    return Root(
        base._replace(y=found.y),
        succeeded=near & within(found.residual, own, 2 * NOISE) & jnp.all(own < jnp.inf),
        significant=start.roundings > ACCUMULATED,
        correction=jnp.sqrt(squared_correction) / unit,
        angle=angle_between(first / problem.scale, move / problem.scale),
        iterations=found.iterations,
        terms=None,
        counters=problem.blank_counters,
    )


@eqx.filter_custom_jvp
def with_matrix_free_derivative(y: Array, problem: Problem) -> Array:
    return y


@with_matrix_free_derivative.def_jvp
def _with_lengths(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    y, fixed = frozen(primals)
    equations, base = fixed.equations, fixed.base
    terms = fixed.manifold.terms_at(equations.t, base.y)
    normal, eps = _normal(fixed), float(jnp.finfo(y.dtype).eps)
    share = jnp.maximum(_share(equations.residual(base), terms), eps**0.5)
    lengths, _ = normal.solve(normal.change(y - base.y), jnp.array(8 * eps), eps * terms)

    def point(problem: Problem) -> Array:
        return _implicit((y, lengths), (normal.weights, share), problem)[0]

    value, change = eqx.filter_jvp(point, (primals[1],), (tangents[1],))
    return value, zeros_for_none(value, change)


@eqx.filter_custom_jvp
def _implicit(root: tuple[Array, Array], solving: tuple, problem: Problem) -> tuple[Array, Array]:
    """`root`: the point, and the λ for which it satisfies the equations."""
    return root


@_implicit.def_jvp
def _implicit_function_theorem(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    y, lengths = _implicit(*primals)
    _, (weights, share), problem = primals

    def at_fixed_lengths(problem: Problem) -> Array:
        return problem.stages.y + _linear_maps(problem, problem.stages.y)[0](lengths)

    carried = zeros_for_none(*eqx.filter_jvp(at_fixed_lengths, (problem,), (tangents[2],)))
    point, d_point = problem.base._replace(y=y), Point(carried, None)  # pyright: ignore
    d_residual = zeros_for_none(
        *eqx.filter_jvp(
            Equations.residual, (problem.equations, point), (tangents[2].equations, d_point)
        )
    )
    normal = _Normal(*_linear_maps(problem, problem.stages.y), weights)
    change = _linear_maps(problem, y)[1]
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
