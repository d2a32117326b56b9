"""The stages of a diagonally implicit or additive Runge-Kutta step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.products import combine, weighted_sum
from .._tableau import AdditiveTableau, Tableau
from .._traced import Traced, trace
from .._trees import frozen
from .stage_solver import Stage, frozen_inverse, solve_stage
from .stages import Interval, Stages


class SplitField(eqx.Module):
    explicit: Traced | None
    implicit: Traced
    solve: Traced | None

    def __call__(self, t: Array, y: Array) -> Array:
        slope = self.implicit(t, y)
        return slope if self.explicit is None else slope + self.explicit(t, y)


def implicit_stages(
    field: SplitField, tableau: Tableau | AdditiveTableau, interval: Interval, y: Array
) -> Stages:
    """Y_i = y + h Σ (â_ij E_j + a_ij I_j), with I_i = implicit(Y_i) on both sides.

    The slopes are the sums E_i + I_i, evaluated at Y_i and not recovered from the stage equation:
    only so do they keep linear invariants, however inexact Y_i is.
    """
    if isinstance(tableau, AdditiveTableau):
        explicit_a, implicit_a = tableau.explicit.a, tableau.implicit.a
    else:
        explicit_a, implicit_a = np.zeros_like(tableau.a), tableau.a
        if field.explicit is not None:
            field = SplitField(None, trace(field, interval.t, y), field.solve)
    h, diagonal = interval.h.astype(y.dtype), np.diag(implicit_a)
    times = jnp.stack([interval.at(c) for c in tableau.c])
    inverse = frozen_inverse(
        *frozen((Stage(field.implicit, field.solve, interval.t, float(diagonal[-1]) * h, y), y))
    )

    def parts(t: Array, state: Array) -> Array:
        stiff = field.implicit(t, state)
        return jnp.stack([0 * stiff if field.explicit is None else field.explicit(t, state), stiff])

    def one_stage(known: tuple, row: tuple) -> tuple[tuple, Array]:
        slopes, guess, usable = known
        index, t, weights, own_weight = row
        rest = y + h * combine(weights, slopes.reshape(-1, len(y)))
        stage = Stage(field.implicit, field.solve, t, h * own_weight, rest)
        state, solved = solve_stage(stage, guess, inverse, usable)
        return (slopes.at[index].set(parts(t, state)), state, usable & solved), state

    slopes, first = jnp.zeros((tableau.stages, 2, len(y)), y.dtype), int(diagonal[0] == 0)
    if first:
        slopes = slopes.at[0].set(parts(times[0], y))
    weights = np.stack([explicit_a, np.tril(implicit_a, -1)], axis=-1).reshape(tableau.stages, -1)
    rows = jnp.arange(tableau.stages), times, weights.astype(y.dtype), diagonal.astype(y.dtype)
    start = slopes, y, jnp.asarray(interval.wanted)
    (slopes, _, usable), states = lax.scan(one_stage, start, tuple(x[first:] for x in rows))

    sums = list(slopes.sum(axis=1))
    result = y + h * weighted_sum(tableau.b, sums)
    return Stages(
        interval.t,
        h,
        interval.end,
        y,
        list(times),
        [y] * first + list(states),
        sums,
        result,
        usable,
    )
