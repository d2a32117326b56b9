"""The derivative of a projected point: through the directions, and not through the iterations.

An equation counts only if one rounding of its G would move the state by less than the step's
correction did. The others are left to the Runge-Kutta step, which keeps them to its own accuracy.
At an equilibrium no equation counts, and ∇G may be nothing but noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.tree_util import Partial

from .._backend.trees import differentiable_if, select, stop_gradient, zeros_for_none
from .._linalg.dense import diagonal, dot, inverse_on, larger, solve_on, squared_norms
from .._linalg.gram_schmidt import gram_schmidt, solve_least_norm
from .algorithm import Iterate
from .equations import NOISE, Equations, Point, Search
from .fast import has_fast_projection, linearise, to_solve
from .matrix_free import with_matrix_free_derivative
from .probes import probed_if
from .problem import Counters, Problem
from .robust import measured
from .strategies import orthonormalised, widens

# The default leaves out an equation that the slopes reach at less than this cosine.
_GLANCING = 1e-2


class Known(NamedTuple):
    """What the derivative needs of a root."""

    point: Point
    terms: Array | None
    counters: Counters


@eqx.filter_custom_jvp
def with_derivative(root: Known, problem: Problem) -> Point:
    return root.point


@with_derivative.def_jvp
def _through_the_directions(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    root, fixed = stop_gradient(primals)
    move = (root.point.y - fixed.stages.y) / fixed.scale
    released, _, probed = root.counters[:3]
    released = False if released is None else released
    held = ~jnp.logical_and(released, fixed.manifold.invariants.dissipated)

    def along(way: Callable, problem: Problem) -> Point:
        search, multipliers, solve = way(problem, root.terms, move, held)
        search = problem.with_derivative_if_needed(search.unscaled(problem.scale))
        known = root.point, multipliers
        return _implicit(known, solve, problem.equations, problem.base, search)[0]

    def projected(problem: Problem) -> Point:
        if root.terms is None:
            return root.point._replace(y=with_matrix_free_derivative(root.point.y, probed, problem))
        fast = has_fast_projection(len(held), fixed.strategy)
        if probed is None:
            return along(_paired if fast else _orthonormal, problem)
        wider = lambda: along(_orthonormal, probed_if(probed, problem))  # noqa: E731
        if not fast:
            return wider()
        # With a checkpoint, a step that was not probed stores nothing for this branch.
        rare = lax.cond(unvmap_any(probed), jax.checkpoint(wider), lambda: root.point)
        return select(probed, rare, along(_paired, problem))

    def point(problem: Problem) -> Point:
        # Where nothing was corrected, G need not even have a gradient.
        moved, plain = jnp.any(move != 0), problem.stages.y
        unmoved = root.point._replace(y=root.point.y + (plain - stop_gradient(plain)))
        return select(moved, projected(differentiable_if(moved, problem).by_its_rates()), unmoved)

    value, change = eqx.filter_jvp(point, (primals[1],), (tangents[1],))
    return value, zeros_for_none(value, change)


def _floors(problem: Problem, terms: Array, move: Array, squared_gradients: Array) -> Array:
    """Return the squared rate along the directions below which an equation does not count."""
    eps = float(jnp.finfo(move.dtype).eps)
    # At a double root the weak equation has no derivative.
    share = min(1e4 * eps, 1e-4) if len(terms) > 1 else 64 * eps
    if widens(problem.strategy) and problem.manifold.normals is None:
        share = _GLANCING**2
    rounding = NOISE * eps * terms * lax.rsqrt(squared_norms(move))
    return larger(rounding**2, share * squared_gradients)


def _paired(problem: Problem, terms: Array, move: Array, held: Array) -> tuple:
    """Return the directions, their multipliers and the linear solve of the fast projection."""
    _, gradients, terms, paired = linearise(problem, terms)
    rows = stop_gradient(gradients * problem.scale)
    active = to_solve(problem, paired.along_gradients)
    whole = squared_norms(rows) if problem.manifold.normals is None else diagonal(paired.gram)
    inverse, active = inverse_on(active & held, paired.gram, _floors(problem, terms, move, whole))
    rows = rows if paired.search.stretches is None else stop_gradient(paired.search.directions)
    return paired.search, dot(inverse, dot(rows, move)), Partial(solve_on, active)


def _orthonormal(problem: Problem, terms: Array, move: Array, held: Array) -> tuple:
    """Return the directions, their multipliers and the linear solve of the robust projection."""
    start = Iterate.at(problem.equations, problem.base, jnp.zeros((), int))
    sizes = measured(*stop_gradient((problem, start, terms)))
    terms, eps = jnp.where(held, sizes.terms, jnp.inf), float(jnp.finfo(move.dtype).eps)
    step = problem.view(start.point.y, start.residual, start.gradients, terms)
    search = orthonormalised(problem.search(step), min(1e4 * eps, 1e-4))
    floors = _floors(problem, jnp.ones_like(terms), move, sizes.squared_gradients)
    solve = Partial(_least_norm, jnp.where(problem.unreachable, 0, 1 / terms), floors)
    fixed, at, basis = stop_gradient((problem, start, search))
    jacobian = fixed.equations.jacobian(at.point, at.gradients, basis.unscaled(fixed.scale))
    return search, solve(jacobian, dot(jacobian, dot(basis.directions, move))), solve


def _least_norm(weights: Array, squared_floors: Array, jacobian: Array, right_side: Array) -> Array:
    basis = gram_schmidt(weights[:, None] * jacobian, squared_floors)
    return solve_least_norm(basis, weights * right_side)


@eqx.filter_custom_jvp
def _implicit(
    root: tuple[Point, Array],
    solve: Callable[[Array, Array], Array],
    equations: Equations,
    base: Point,
    search: Search,
) -> tuple[Point, Array]:
    """Return `root`, a point and the λ for which point = base + Σ λ_j d_j solves the equations.

    `solve(J, b)` solves J x = b for the Jacobian of the equations in λ.
    """
    return root


@_implicit.def_jvp
def _implicit_function_theorem(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    point, multipliers = _implicit(*primals)
    _, solve, equations, base, search = primals
    d_equations = tangents[2]  # None where constant, so that 0 × ∞ cannot arise
    d_base, d_search = zeros_for_none((base, search), tuple(tangents[3:]))
    carried = d_search.move(d_base, multipliers)  # the motion of the point at fixed λ
    residual, d_residual = eqx.filter_jvp(
        Equations.residual, (equations, point), (d_equations, carried)
    )
    jacobian = equations.jacobian(point, equations.gradients(point), search)
    d_multipliers = -solve(jacobian, zeros_for_none(residual, d_residual))
    return (point, multipliers), (search.move(carried, d_multipliers), d_multipliers)
