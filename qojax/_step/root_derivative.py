"""The derivative of a projected point, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._linalg.gram_schmidt import gram_schmidt, solve_least_norm
from .._linalg.products import dot
from .._trees import Tree, frozen
from .equations import Equations, Point, Search
from .strategy import Step, orthonormalised
from .task import Task


@eqx.filter_custom_jvp
def with_implicit_derivative(root: Point, task: Task) -> Point:
    """`root`, differentiated as the solution of the task and not through the iterations."""
    return root


@with_implicit_derivative.def_jvp
def _through_the_directions(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    root, task = frozen(primals[0]), primals[1]

    def point(task: Task) -> Point:
        search = _search(task)
        lengths = dot(*frozen((search.directions, (root.y - task.base.y) / task.scale)))
        # At a double root the weak equation has no derivative, and the flow keeps it anyway.
        eps = float(jnp.finfo(root.y.dtype).eps)
        floor = min(1e4 * eps, 1e-4) if len(task.reachable) > 1 else 64 * eps
        sizes = frozen((task.steer.weights, floor * task.yardstick.squared_gradients))
        return _solved(
            (root, lengths), sizes, task.equations, task.base, search.unscaled(task.scale)
        )[0]

    value, change = eqx.filter_jvp(point, (task,), (tangents[1],))
    return value, _filled(value, change)


def _search(task: Task) -> Search:
    step = task.view(task.start)
    filled = task.strategy._spans_gradients(frozen(step))
    if filled is None or filled is True:
        return task.strategy._search(step)

    def along_gradients(step: Step) -> Search:
        return orthonormalised(step.gradients, None)

    # Recomputed in reverse, so that the usual branch need not make room for its residuals.
    in_span = jax.checkpoint(lambda step: task.strategy._search(step))  # pyright: ignore
    return lax.cond(unvmap_any(task.stages.usable & ~filled), in_span, along_gradients, step)


@eqx.filter_custom_jvp
def _solved(
    root: tuple[Point, Array], sizes: tuple, equations: Equations, base: Point, search: Search
) -> tuple[Point, Array]:
    """The point and the λ for which point = base + λ·directions satisfies the equations."""
    return root


@_solved.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    point, lengths = _solved(*primals)
    _, (weights, squared_floors), equations, base, search = primals
    d_equations = tangents[2]  # None where constant, so that 0 × ∞ cannot arise
    d_base, d_search = _filled((base, search), tuple(tangents[3:]))
    carried = d_search.move(d_base, lengths)  # the motion of the point at fixed λ
    _, d_residual = eqx.filter_jvp(Equations.residual, (equations, point), (d_equations, carried))
    basis = gram_schmidt(weights[:, None] * equations.jacobian(point, search), squared_floors)
    d_lengths = -solve_least_norm(basis, weights * _filled(weights, d_residual))
    return (point, lengths), (search.move(carried, d_lengths), d_lengths)


def _filled(values: Tree, tangents: Any) -> Tree:
    """`tangents` with zeros for None."""
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, values, tangents)
