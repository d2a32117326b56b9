"""Move a Runge-Kutta result onto the manifold, by the lean projection, the reference, or both."""

from typing import Literal

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.trees import frozen, select
from .._linalg.products import squared_norms
from .._linalg.square import gram_matrix
from .derivative import Known, with_derivative
from .harm import allowance, probed_if
from .lean import has_lean_projection, lean_root
from .matrix_free import matrix_free_root
from .problem import Problem, Root
from .reference import reference_root

# "branching" tries the lean projection, and branches to the reference within the same step.
Mode = Literal["lean", "reference", "branching"]


def project(problem: Problem, mode: Mode, terms: Array | None) -> Root:
    """`terms` is the size of G's terms at an earlier step."""
    fixed = frozen(problem)
    if terms is None:
        root = matrix_free_root(fixed)
    elif mode == "reference" or not has_lean_projection(len(terms), problem.strategy):
        root = _careful_root(fixed, frozen(terms))
    else:
        root = lean = lean_root(fixed, frozen(terms))
        if mode == "branching":
            needed = problem.stages.usable & ~lean.succeeded
            again = lambda: select(needed, _careful_root(fixed, frozen(terms)), lean)  # noqa: E731
            root = lax.cond(unvmap_any(needed), again, lambda: lean)
    counters = root.counters._replace(probed=None) if mode == "lean" else root.counters
    known = Known(root.point, root.terms, counters, seldom=mode == "reference")
    return root._replace(point=with_derivative(known, problem))


def _careful_root(problem: Problem, known_terms: Array) -> Root:
    """Return the reference's root. The default takes more slopes if it finds none, or a far one."""
    if not (problem.watched or problem.strategy._widens()):
        return reference_root(problem)
    equations, base, manifold = problem.equations, problem.base, problem.manifold
    terms = manifold.least_terms + abs(equations.target)  # only to keep squares in range
    rows = equations.gradients(base) * problem.scale * (1 / terms)[:, None]
    allowed = allowance(problem, equations.residual(base) / terms, gram_matrix(rows))
    squared_move = lambda root: squared_norms((root.point.y - base.y) / problem.scale)  # noqa: E731
    if problem.watched:
        root = reference_root(problem)
        return root.measured(squared_move(root), allowed)

    def attempt(probed: Array) -> Root:
        root = reference_root(probed_if(probed, problem))
        return root._replace(counters=problem.counters(probed)._replace(released=root.counters[0]))

    def improved(tried: tuple[Array, Root]) -> tuple[Array, Root]:
        root = attempt(tried[0] > 0)
        return tried[0] + 1, select(root.succeeded | ~tried[1].succeeded, root, tried[1])

    def wanted(tried: tuple[Array, Root]) -> Array:
        turn, root = tried
        harmless = manifold.normals is not None or squared_move(root) <= allowed
        return (turn < 2) & ~(root.succeeded & harmless) & problem.stages.usable

    attempt, first = jax.jit(attempt), problem.needs_probes
    shapes = attempt.eval_shape(first)  # with `jit` it is traced once
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(point=base)
    return lax.while_loop(wanted, improved, (first.astype(int), nothing))[1]
