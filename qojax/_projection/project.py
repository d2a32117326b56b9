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
from .lean import has_lean_projection, lean_root, linearise
from .matrix_free import matrix_free_root
from .problem import Problem, Root
from .reference import reference_root

# "branching" tries the lean projection, and branches to the reference within the same step.
Mode = Literal["lean", "reference", "branching"]
# The default's turns: the step's own slopes, all that the normals leave free, and more slopes.
_OWN, _FREED, _PROBED = range(3)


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
    if (widened := root.counters.widened) is not None:
        root = root._replace(counters=root.counters._replace(harmed=widened & root.significant))
    counters = root.counters._replace(probed=None) if mode == "lean" else root.counters
    known = Known(root.point, root.terms, counters, seldom=mode == "reference")
    return root._replace(point=with_derivative(known, problem))


def _careful_root(problem: Problem, known_terms: Array) -> Root:
    """The reference's root; widened, if the strategy allows and the step's own slopes do harm."""
    if not (problem.watched or problem.strategy._widens()):
        return reference_root(problem)
    equations, base, manifold = problem.equations, problem.base, problem.manifold
    terms = manifold.least_terms + abs(equations.target)  # only to keep squares in range
    rows = equations.gradients(base) * problem.scale * (1 / terms)[:, None]
    allowed = allowance(problem, equations.residual(base) / terms, gram_matrix(rows))
    squared_move = lambda root: squared_norms((root.point.y - base.y) / problem.scale)  # noqa: E731
    if problem.watched:
        root = reference_root(problem)
        return root.measured(squared_move(root), allowed.harmless)

    def after(turn: Array | int) -> Array:
        known = manifold.normals is not None and manifold.normals.complete
        return jnp.where(jnp.logical_or(known, turn != _OWN), turn + 1, _PROBED)

    def attempt(turn: Array) -> Root:
        root = reference_root(probed_if(turn == _PROBED, problem).freed_if(turn == _FREED))
        counters = root.counters._replace(widened=turn != _OWN, probed=turn == _PROBED)
        return root._replace(counters=counters)

    def improved(tried: tuple[Array, Root]) -> tuple[Array, Root]:
        root = attempt(tried[0])
        return after(tried[0]), select(root.succeeded | ~tried[1].succeeded, root, tried[1])

    def wanted(tried: tuple[Array, Root]) -> Array:
        turn, root = tried
        longest = jnp.where(turn == _FREED, allowed.unwidened, allowed.harmless)
        sound = root.succeeded & (squared_move(root) <= longest)
        return (turn <= _PROBED) & ~sound & problem.stages.usable

    wide = problem.starts_widened
    if manifold.normals is not None:
        linearised = linearise(problem, known_terms)
        wide |= manifold.normals.complete & linearised.out_of_reach(linearised.pair())
    attempt, first = jax.jit(attempt), jnp.where(wide, after(_OWN), _OWN)
    shapes = attempt.eval_shape(first)  # with `jit` it is traced once
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(point=base)
    return lax.while_loop(wanted, improved, (first, nothing))[1]
