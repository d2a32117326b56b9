"""The derivative of a projected point: through the directions, and not through the iterations."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.tree_util import Partial

from .._jax.hints import stored
from .._jax.trees import frozen, select, zeros_for_none
from .._linalg.gram_schmidt import gram_schmidt, solve_least_norm
from .._linalg.products import dot, squared_norms
from .._linalg.square import gram_matrix, inverse_on, solve_on, times
from .equations import Equations, Point, Search
from .harm import probed_if
from .lean import freed_directions, has_lean_projection, linearise, to_solve
from .matrix_free import with_matrix_free_derivative
from .newton import evaluate
from .problem import NOISE, Counters, Problem, within
from .reference import measured
from .strategy import Paired, orthonormalised


class Known(NamedTuple):
    """What the derivative needs of a root."""

    point: Point
    terms: Array | None
    counters: Counters  # with `probed` None if the step is known not to be
    seldom: bool = False  # few steps come here, so what is short to compile will do


def with_derivative(root: Known, problem: Problem) -> Point:
    if root.terms is None:
        return root.point._replace(y=with_matrix_free_derivative(root.point.y, problem))
    return _found(root, problem)


@eqx.filter_custom_jvp
def _found(root: Known, problem: Problem) -> Point:
    return root.point


@_found.def_jvp
def _through_the_directions(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    root, fixed = frozen(primals)
    move = (root.point.y - fixed.stages.y) / fixed.scale
    released, widened, probed = root.counters[:3]
    released = False if released is None else released
    held = ~jnp.logical_and(released, fixed.manifold.invariants.dissipated)
    # At a double root the weak equation has no derivative, and the flow keeps it anyway.
    eps = float(jnp.finfo(move.dtype).eps)
    floor = min(1e4 * eps, 1e-4) if len(held) > 1 else 64 * eps

    def along(way: Callable, problem: Problem) -> Point:
        search, lengths, solve, is_round_off = way(problem, root.terms, move, held, floor)
        # A move that is round-off has no length to speak of, and its direction is noise.
        found = root.point, jnp.where(is_round_off, 0, lengths)
        search = search.unscaled(problem.scale)
        return _implicit(found, solve, problem.equations, problem.base, search)[0]

    def point(problem: Problem) -> Point:
        lean = has_lean_projection(len(fixed.manifold.levels), fixed.strategy)
        if widened is not None:
            problem = problem.freed_if(widened if probed is None else widened & ~probed)
        if probed is None:
            return along(_paired if lean else _orthonormal, problem)
        wider = lambda: along(_orthonormal, probed_if(probed, problem))  # noqa: E731
        if root.seldom or not lean:
            return wider()
        # With a checkpoint, a step that was not probed stores nothing for this branch.
        rare = lax.cond(unvmap_any(probed), jax.checkpoint(wider), lambda: root.point)
        return select(probed, rare, along(_paired, problem))

    value, change = eqx.filter_jvp(point, (primals[1],), (tangents[1],))
    return value, zeros_for_none(value, change)


def _paired(problem: Problem, terms: Array, move: Array, held: Array, floor: float) -> tuple:
    """The directions, the lengths along them and the linear solve, as straight-line code."""
    residual, moving, terms, *_, pair = linearise(problem, terms)
    gradients, paired = frozen(moving), pair()
    active = to_solve(problem, paired.along_gradients) & held
    if problem.freed is not None and (normals := problem.manifold.normals) is not None:
        free = freed_directions(normals, moving, gram_matrix(gradients))
        paired = Paired(*stored(select(problem.freed, free[:2], paired[:2])))
    floors = floor * squared_norms(gradients * frozen(problem.scale))
    inverse, active = inverse_on(active, paired.gram, floors)
    lengths = times(inverse, dot(frozen(paired.search.directions), move))
    is_round_off = within(jnp.where(held, residual, 0), terms, NOISE)
    return paired.search, lengths, Partial(solve_on, active), is_round_off


def _orthonormal(problem: Problem, terms: Array, move: Array, held: Array, floor: float) -> tuple:
    """The same for any number of invariants, with the reference's pivoted factorisations."""
    start = evaluate(problem.equations, problem.base, jnp.zeros((), int))
    sizes = measured(*frozen((problem, start, terms)))
    terms = jnp.where(held, sizes.terms, jnp.inf)
    step = problem.view(start.point.y, start.residual, start.gradients, terms)
    search = orthonormalised(problem.search(step), floor)
    weights = jnp.where(problem.unreachable, 0, 1 / terms)
    solve = Partial(_least_norm, weights, floor * sizes.squared_gradients)
    return search, dot(frozen(search.directions), move), solve, within(start.residual, terms, NOISE)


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
    """`root`: the point and the λ for which point = base + Σ λ_j d_j satisfies the equations.

    `solve(J, b)` solves J x = b for the Jacobian of the equations in λ.
    """
    return root


@_implicit.def_jvp
def _implicit_function_theorem(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    point, lengths = _implicit(*primals)
    _, solve, equations, base, search = primals
    d_equations = tangents[2]  # None where constant, so that 0 × ∞ cannot arise
    d_base, d_search = zeros_for_none((base, search), tuple(tangents[3:]))
    carried = d_search.move(d_base, lengths)  # the motion of the point at fixed λ
    residual, d_residual = eqx.filter_jvp(
        Equations.residual, (equations, point), (d_equations, carried)
    )
    jacobian = equations.jacobian(point, equations.gradients(point), search)
    d_lengths = -solve(jacobian, zeros_for_none(residual, d_residual))
    return (point, lengths), (search.move(carried, d_lengths), d_lengths)
