"""When a correction is too long, and the further slopes that shorten it.

The slopes of a step are nearly parallel, and may reach some combination of the invariants only at
a glancing angle. A small error in it then takes a correction that is longer than the step's error.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._linalg.products import dot, larger, squared_norms
from .._linalg.square import Matrix, diagonal, solve_on
from .._methods.tableau import AdditiveTableau, Tableau
from .problem import Problem

# A correction may be this many times the shortest one, the step's error, or a rounding of y.
_TIMES_SHORTEST, _TIMES_ERROR, _ROUNDINGS = 3.0, 4.0, 16.0
# Less where the normals make widening cheap, since the errors of longer corrections can add up.
_TIMES_SHORTEST_IF_CHEAP = 1.2
_PROBE = 1e-2  # of each entry's own size


class Allowance(NamedTuple):
    """Squared lengths of a correction, in scaled coordinates."""

    harmless: Array
    unwidened: Array  # up to this, the step's own slopes will do


def allowance(problem: Problem, residual: Array, gram: Matrix) -> Allowance:
    """`gram` is that of the gradients. Along them lies the shortest correction, to first order."""
    active = problem.manifold.independent & ~problem.manifold.linear
    eps = float(jnp.finfo(residual.dtype).eps)
    shortest = dot(residual, solve_on(active, gram, residual, 64 * eps * diagonal(gram)))
    round_off = (_ROUNDINGS * eps) ** 2 * squared_norms(problem.stages.y / problem.scale)
    slight = larger(_TIMES_ERROR**2 * _squared_step_error(problem), round_off)
    own, normals = _TIMES_SHORTEST, problem.manifold.normals
    own = own if normals is None else jnp.where(normals.complete, _TIMES_SHORTEST_IF_CHEAP, own)
    return Allowance(*(larger(times**2 * shortest, slight) for times in (_TIMES_SHORTEST, own)))


def _squared_step_error(problem: Problem) -> Array:
    """As if the step were a turn at a steady rate, through the angle that its slopes show."""
    stages, tableau = problem.stages, problem.tableau
    later = int(np.argmax(tableau.c != tableau.c[0]))
    if not later:
        return jnp.zeros((), stages.y.dtype)
    rate = stages.h / float(tableau.c[later] - tableau.c[0])
    bend = squared_norms(rate * (stages.slopes[later] - stages.slopes[0]) / problem.scale)
    step = squared_norms((stages.y - stages.start) / problem.scale)
    return _error_constant(tableau) ** 2 * step * (bend / (step + bend / 4)) ** tableau.order


@functools.lru_cache(maxsize=64)
def _error_constant(tableau: Tableau | AdditiveTableau) -> float:
    """The error of a step on y' = zy is this times z^(p + 1)."""
    a = tableau.a if isinstance(tableau, Tableau) else tableau.implicit.a
    own = tableau.b @ np.linalg.matrix_power(a, tableau.order).sum(1)
    return abs(float(own) - 1 / math.factorial(tableau.order + 1))


def probed_if(wanted: Array, problem: Problem) -> Problem:
    """With two more slopes for each invariant, which are zero unless `wanted`.

    Where ∇G·f = 0, moving by u changes f by a vector whose part along ∇G is -u·∇²G f. So u = ∇²G f,
    the change of ∇G over the step, reaches G. A constraint has ∇G·f = 0 only on the manifold, and
    is reached by leaving that along the gradients. Slopes still keep every linear invariant.
    """
    stages, invariants, field = problem.stages, problem.manifold.invariants, problem.field
    assert field is not None
    shape = 2 * len(problem.manifold.levels), len(stages.y)

    def slopes() -> Array:
        sizes = abs(stages.y) + abs(stages.y - stages.start)
        before = invariants.gradients(stages.t, stages.start)
        turns = sizes * jnp.vstack([invariants.gradients(stages.end, stages.y) - before, before])
        largest = jnp.max(abs(turns), axis=1, keepdims=True)
        useful = wanted & (largest > jnp.finfo(largest.dtype).tiny ** 0.5)
        moves = jnp.where(useful, _PROBE * sizes * turns / jnp.where(useful, largest, 1), 0)
        # From the stages in turn: at any one of them, f may be blind to a direction.
        turn = np.arange(len(moves)) % len(stages.times)
        times, states, own = (
            jnp.stack(x)[turn] for x in (stages.times, stages.states, stages.slopes)
        )
        rows = lax.map(lambda at: field(*at), (times, states + moves)) - own
        return jnp.where(useful, rows, 0)

    rows = lax.cond(unvmap_any(wanted), slopes, lambda: jnp.zeros(shape, stages.y.dtype))
    wider = stages._replace(slopes=[*stages.slopes, *rows])
    return eqx.tree_at(lambda p: p.stages, problem, wider)
