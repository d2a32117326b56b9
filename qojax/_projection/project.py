"""Move a Runge-Kutta result onto the manifold, by the lean projection, the reference, or both."""

from typing import Literal

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.trees import frozen, select
from .._linalg.products import squared_norms
from .derivative import Known, with_derivative
from .harm import squared_allowance, widened_if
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
        root = _careful_root(fixed)
    else:
        root = lean = lean_root(fixed, frozen(terms))
        if mode == "branching":
            needed = problem.stages.usable & ~lean.succeeded
            again = lambda: select(needed, _careful_root(fixed), lean)  # noqa: E731
            root = lax.cond(unvmap_any(needed), again, lambda: lean)
    widened = None if mode == "lean" else root.counters.widened
    known = Known(root.point, root.terms, root.counters.released, widened)
    return root._replace(point=with_derivative(known, problem))


def _careful_root(problem: Problem) -> Root:
    """The reference's root; with more slopes, if the strategy allows and the step's own do harm."""
    if not (problem.watched or problem.strategy._widens()):
        return reference_root(problem)
    equations, base, manifold = problem.equations, problem.base, problem.manifold
    terms = manifold.least_terms + abs(equations.target)  # only to keep squares in range
    allowed = squared_allowance(problem, equations.residual(base), equations.gradients(base), terms)
    squared_move = lambda root: squared_norms((root.point.y - base.y) / problem.scale)  # noqa: E731
    if problem.watched:
        root = reference_root(problem)
        return root.measured(squared_move(root), allowed)

    def attempt(widened: Array) -> Root:
        root = reference_root(widened_if(widened, problem))
        return root._replace(counters=root.counters._replace(widened=widened))

    def improved(tried: tuple[Array, Root]) -> tuple[Array, Root]:
        root = attempt(tried[0] > 0)
        return tried[0] + 1, select(root.succeeded | ~tried[1].succeeded, root, tried[1])

    def wanted(tried: tuple[Array, Root]) -> Array:
        sound = tried[1].succeeded & (squared_move(tried[1]) <= allowed)
        return (tried[0] < 2) & ~sound & problem.stages.usable

    attempt = jax.jit(attempt)  # to trace it once
    shapes = attempt.eval_shape(jnp.array(False))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(point=base)
    too_few = manifold.rank >= problem.tableau.stages
    return lax.while_loop(wanted, improved, (too_few.astype(int), nothing))[1]
