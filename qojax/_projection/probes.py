"""Decide whether a correction is too long, and add slopes that shorten it.

The slopes of a step are nearly parallel, and may reach some combination of the invariants only at
a glancing angle. A small error in it then takes a correction that is longer than the step's error.
"""

import math
from functools import lru_cache, partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import stop_gradient
from .._linalg.dense import diagonal, dot, larger, solve_on, squared_norms, total
from .._methods.tableau import AdditiveTableau, Tableau
from .invariants import linear_maps
from .problem import Problem

# A correction may be this many times the shortest one, the step's error, or a rounding of y.
_TIMES_SHORTEST, _TIMES_ERROR, _ROUNDINGS = 3.0, 4.0, 16.0
_PROBE = 0.25  # a finite difference over this fraction of the step, if `f` has no derivative


def allowance(problem: Problem, residual: Array, gradients: Array) -> Array:
    """Return the squared length, in scaled coordinates, up to which a correction does no harm.

    To first order, the shortest correction lies along the scaled `gradients`.
    """
    active = problem.manifold.independent & ~problem.manifold.linear
    eps, gram = float(jnp.finfo(residual.dtype).eps), dot(gradients, gradients)
    shortest = dot(residual, solve_on(active, gram, residual, 64 * eps * diagonal(gram)))
    round_off = (_ROUNDINGS * eps) ** 2 * squared_norms(problem.stages.y / problem.scale)
    slight = larger(_TIMES_ERROR**2 * _squared_step_error(problem), round_off)
    return larger(_TIMES_SHORTEST**2 * shortest, slight)


def _squared_step_error(problem: Problem) -> Array:
    """Estimate the error as if the step were a steady rotation, by the angle its slopes show."""
    stages, tableau = problem.stages, problem.tableau
    later = int(np.argmax(tableau.c != tableau.c[0]))
    if not later:
        return jnp.zeros((), stages.y.dtype)
    rate = stages.h / float(tableau.c[later] - tableau.c[0])
    bend = squared_norms(rate * (stages.slopes[later] - stages.slopes[0]) / problem.scale)
    step = squared_norms((stages.y - stages.start) / problem.scale)
    return _error_constant(tableau) ** 2 * step * (bend / (step + bend / 4)) ** tableau.order


@lru_cache(maxsize=64)
def _error_constant(tableau: Tableau | AdditiveTableau) -> float:
    """The error of a step on y' = zy is this times z^(p + 1)."""
    a = tableau.a if isinstance(tableau, Tableau) else tableau.implicit.a
    own = tableau.b @ np.linalg.matrix_power(a, tableau.order).sum(1)
    return abs(float(own) - 1 / math.factorial(tableau.order + 1))


def probed_if(wanted: Array, problem: Problem) -> Problem:
    """Return the problem with two more slopes for each invariant, which are zero unless `wanted`.

    Where ∇G·f = 0, moving by u changes f by a vector whose part along ∇G is -u·∇²G f. So u = ∇²G f,
    the change of ∇G over the step, reaches G. A constraint has ∇G·f = 0 only on the manifold, and
    is reached by leaving that along the gradients. Such changes keep every linear invariant.
    """
    stages, invariants, field = problem.stages, problem.manifold.invariants, problem.field
    assert field is not None
    shape = 2 * len(problem.manifold.levels), len(stages.y)
    sizes = abs(stages.h) * total(map(abs, stages.slopes)) / len(stages.slopes)
    tiny = float(jnp.finfo(sizes.dtype).tiny) ** 0.5

    def probe(t: Array, y: Array, slope: Array, move: Array) -> Array:
        try:  # a Jacobian product resolves small entries as well as large ones
            gain = jnp.max(sizes) / larger(tiny, jnp.max(abs(move)))
            return linear_maps(partial(field, t), y)[0](stop_gradient(gain) * move)
        except (ValueError, TypeError, NotImplementedError):
            return field(t, y + _PROBE * move) - slope

    def slopes() -> Array:
        before = invariants.gradients(stages.t, stages.start)
        turns = sizes * jnp.vstack([invariants.gradients(stages.end, stages.y) - before, before])
        largest = stop_gradient(jnp.max(abs(turns), axis=1, keepdims=True))
        useful = wanted & (largest > tiny)
        moves = jnp.where(useful, sizes * (turns / jnp.where(useful, largest, 1)), 0)
        # Cycle through the stages, since at any one of them f may not respond to some direction.
        turn = np.arange(len(moves)) % len(stages.times)
        points = [jnp.stack(x)[turn] for x in (stages.times, stages.states, stages.slopes)]
        rows = lax.map(lambda at: probe(*at), (*points, moves))
        return jnp.where(useful & jnp.isfinite(rows).all(1, keepdims=True), rows, 0)

    rows = lax.cond(unvmap_any(wanted), slopes, lambda: jnp.zeros(shape, stages.y.dtype))
    wider = stages._replace(slopes=[*stages.slopes, *rows])
    parts = lambda p: (p.stages, p.probed)  # noqa: E731
    return eqx.tree_at(parts, problem, (wider, wanted), is_leaf=lambda x: x is None)
