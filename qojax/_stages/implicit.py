"""The stages of a diagonally implicit or additive Runge-Kutta step."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.rewriting import with_steep_slopes
from .._backend.traced import Traced, trace
from .._backend.trees import stop_gradient
from .._linalg.dense import combine, weighted_sum
from .._methods.tableau import AdditiveTableau, Tableau
from .explicit import Interval, Stages
from .structures import Structure


class SplitField(eqx.Module):
    explicit: Traced | None
    implicit: Traced
    solve: Traced | None
    structure: Structure | None = eqx.field(static=True, default=None)
    factors: Any = None  # of a constant Jacobian, for fixed steps

    def __call__(self, t: Array, y: Array) -> Array:
        slope = with_steep_slopes(self.implicit)(t, y)
        return slope if self.explicit is None else slope + with_steep_slopes(self.explicit)(t, y)

    def all_implicit(self, t: Array, y: Array) -> "SplitField":
        if (explicit := self.explicit) is None:
            return self
        whole = trace(lambda t, y: self.implicit(t, y) + explicit(t, y), t, y)
        return dataclasses.replace(self, explicit=None, implicit=whole)


def with_factors(
    field: SplitField, tableau: Tableau | AdditiveTableau, t: Array, y: Array, h: Array
) -> SplitField:
    """If the Jacobian is constant, one factorisation serves every step of this size."""
    from .stage_solver import Stage, lasting_factors

    additive = isinstance(tableau, AdditiveTableau)
    stiff = (field if additive else field.all_implicit(t, y)).implicit
    weight = float((tableau.implicit if additive else tableau).a[-1, -1])
    stage = Stage(stiff, field.solve, t, h.astype(y.dtype) * weight, y, field.structure)
    return dataclasses.replace(field, factors=lasting_factors(stop_gradient(stage)))


class _Known(NamedTuple):
    slopes: Array  # for each stage E_i and I_i, zero until it is solved
    state: Array  # of the last stage, the guess for the next
    memory: Any  # the stage solver's
    usable: Array


def implicit_stages(
    field: SplitField, tableau: Tableau | AdditiveTableau, interval: Interval, y: Array
) -> Stages:
    """Y_i = y + h Σ (â_ij E_j + a_ij I_j), with E_i = explicit(Y_i) and I_i = implicit(Y_i).

    The slopes are the sums E_i + I_i: only these are sure to keep linear invariants.
    """
    # Here, so that only stiff problems wait for Lineax to load.
    from .stage_solver import Stage, first_memory, solve_stage

    if isinstance(tableau, AdditiveTableau):
        explicit_a, implicit_a = tableau.explicit.a, tableau.implicit.a
    else:
        explicit_a, implicit_a = np.zeros_like(tableau.a), tableau.a
        field = field.all_implicit(interval.t, y)
    h, times = interval.h.astype(y.dtype), [interval.at(c) for c in tableau.c]

    def both_slopes(t: Array, state: Array, stiff: Array) -> Array:
        if field.explicit is None:
            return jnp.stack([jnp.zeros_like(stiff), stiff])
        return jnp.stack([with_steep_slopes(field.explicit)(t, state), stiff])

    def one_stage(known: _Known, row: tuple) -> tuple[_Known, Array]:
        index, t, weights, own_weight = row
        rest = y + h * combine(weights.ravel(), known.slopes.reshape(-1, len(y)))
        stage = Stage(field.implicit, field.solve, t, h * own_weight, rest, field.structure)
        root, memory, solved = solve_stage(stage, known.state, known.memory, known.usable)
        slopes = known.slopes.at[index].set(both_slopes(t, *root))
        return _Known(slopes, root.y, memory, known.usable & solved), root.y

    slopes = jnp.zeros((tableau.stages, 2, len(y)), y.dtype)
    first = int(implicit_a[0, 0] == 0)  # the first stage with an equation to solve
    if first:
        stiff = with_steep_slopes(field.implicit)(times[0], y)
        slopes = slopes.at[0].set(both_slopes(times[0], y, stiff))
    whole = Stage(field.implicit, field.solve, interval.t, h, y, field.structure)
    memory = first_memory(stop_gradient(whole), stop_gradient(field.factors))
    weights = np.stack([explicit_a, np.tril(implicit_a, -1)], axis=-1).astype(y.dtype)
    rows = np.arange(tableau.stages), jnp.stack(times), weights, np.diag(implicit_a).astype(y.dtype)
    known = _Known(slopes, y, memory, jnp.asarray(interval.wanted))
    known, states = lax.scan(one_stage, known, tuple(column[first:] for column in rows))

    states, sums = [y] * first + list(states), list(known.slopes[:, 0] + known.slopes[:, 1])
    result = y + h * weighted_sum(tableau.b, sums)
    return Stages(interval.t, h, interval.end, y, times, states, sums, result, known.usable)
