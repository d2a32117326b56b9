"""The stages of a diagonally implicit or additive Runge-Kutta step."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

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

if TYPE_CHECKING:  # these load Lineax, which only stiff problems wait for
    from .mass import Mass
    from .stage_solver import Stage


class SplitField(eqx.Module):
    explicit: Traced | None
    implicit: Traced
    solve: Traced | None
    structure: Structure | None = eqx.field(static=True, default=None)
    factors: Any = None  # of a constant Jacobian, for fixed steps
    mass: "Mass | None" = None

    def __call__(self, t: Array, y: Array) -> Array:
        forces = self.forces(t, y)
        return forces if self.mass is None else self.mass.velocity(self, t, y, forces)

    def forces(self, t: Array, y: Array) -> Array:
        slope = with_steep_slopes(self.implicit)(t, y)
        return slope if self.explicit is None else slope + with_steep_slopes(self.explicit)(t, y)

    def with_defects(self, span: Array, t: Array, y: Array) -> Array:
        """Return y' plus the constraints' residual, a sum that jumps wherever either term does."""
        assert self.mass is not None and self.mass.algebraic is not None
        forces, mass = self.forces(t, y), self.mass
        defects = jnp.where(self.mass.algebraic, mass.weights * mass.constraints(forces), 0)
        return mass.velocity(self, t, y, forces) + defects / span

    def all_implicit(self, t: Array, y: Array) -> "SplitField":
        if (explicit := self.explicit) is None:
            return self
        whole = trace(lambda t, y: self.implicit(t, y) + explicit(t, y), t, y)
        return dataclasses.replace(self, explicit=None, implicit=whole)

    def stage(self, t: Array, shift: Array, rest: Array, y: Array) -> "Stage":
        from .stage_solver import Stage

        if self.mass is not None:
            return self.mass.stage(self, t, shift, rest, y)
        return Stage(self.implicit, self.solve, t, shift, rest, self.structure)

    def consistent(self, t: Array, y: Array) -> tuple[Array, Array]:
        assert self.mass is not None
        return self.mass.consistent(self, t, y)


def is_algebraic(field: Any) -> bool:
    """Whether the field's mass matrix may be singular, which makes the equation a DAE."""
    return isinstance(field, SplitField) and field.mass is not None and field.mass.inverse is None


def with_factors(
    field: SplitField, tableau: Tableau | AdditiveTableau, t: Array, y: Array, h: Array
) -> SplitField:
    """If the Jacobian is constant, one factorisation serves every step of this size."""
    from .stage_solver import lasting_factors

    additive = isinstance(tableau, AdditiveTableau)
    own = field if additive else field.all_implicit(t, y)
    weight = float((tableau.implicit if additive else tableau).a[-1, -1])
    stage = own.stage(t, h.astype(y.dtype) * weight, y, y)
    return dataclasses.replace(field, factors=lasting_factors(stop_gradient(stage)))


class _Known(NamedTuple):
    slopes: Array  # for each stage E_i and I_i, zero until it is solved
    state: Array  # of the last stage, the guess for the next
    memory: Any  # the factorisation that the stage solver reuses
    usable: Array


def implicit_stages(
    field: SplitField, tableau: Tableau | AdditiveTableau, interval: Interval, y: Array
) -> Stages:
    """Y_i = y + h Σ (â_ij E_j + a_ij I_j), with E_i = explicit(Y_i) and I_i = implicit(Y_i).

    The slopes are the sums E_i + I_i: only these are sure to keep linear invariants. With a
    mass matrix, M Y_i and M y take the places of Y_i and y, and the slopes are y' at the stages.
    """
    from .stage_solver import first_memory, solve_stage

    if isinstance(tableau, AdditiveTableau):
        explicit_a, implicit_a = tableau.explicit.a, tableau.implicit.a
    else:
        explicit_a, implicit_a = np.zeros_like(tableau.a), tableau.a
        field = field.all_implicit(interval.t, y)
    h, times = interval.h.astype(y.dtype), [interval.at(c) for c in tableau.c]
    start = y if (mass := field.mass) is None else mass.times(y)

    def both_slopes(t: Array, state: Array, stiff: Array) -> Array:
        if field.explicit is None:
            return jnp.stack([jnp.zeros_like(stiff), stiff])
        return jnp.stack([with_steep_slopes(field.explicit)(t, state), stiff])

    def one_stage(known: _Known, row: tuple) -> tuple[_Known, Array]:
        index, t, weights, own_weight = row
        rest = start + h * combine(weights.ravel(), known.slopes.reshape(-1, len(y)))
        stage = field.stage(t, shift := h * own_weight, rest, y)
        root, memory, solved = solve_stage(stage, known.state, known.memory, known.usable)
        if mass is not None:
            root = root._replace(slope=mass.stiff_slope(field.implicit, t, shift, rest, root.y))
        slopes = known.slopes.at[index].set(both_slopes(t, *root))
        return _Known(slopes, root.y, memory, known.usable & solved), root.y

    slopes = jnp.zeros((tableau.stages, 2, len(y)), y.dtype)
    first = int(implicit_a[0, 0] == 0)  # the first stage with an equation to solve
    if first:
        stiff = with_steep_slopes(field.implicit)(times[0], y)
        slopes = slopes.at[0].set(both_slopes(times[0], y, stiff))
    whole = field.stage(interval.t, h, start, y)
    memory = first_memory(stop_gradient(whole), stop_gradient(field.factors))
    weights = np.stack([explicit_a, np.tril(implicit_a, -1)], axis=-1).astype(y.dtype)
    rows = np.arange(tableau.stages), jnp.stack(times), weights, np.diag(implicit_a).astype(y.dtype)
    known = _Known(slopes, y, memory, jnp.asarray(interval.wanted))
    known, states = lax.scan(one_stage, known, tuple(column[first:] for column in rows))

    states, sums = [y] * first + list(states), known.slopes[:, 0] + known.slopes[:, 1]
    if mass is not None:
        sums = lax.map(lambda at: mass.velocity(field, *at), (rows[1], jnp.stack(states), sums))
    result, usable = y + h * weighted_sum(tableau.b, list(sums)), known.usable
    if is_algebraic(field):
        if isinstance(tableau, Tableau) and np.array_equal(tableau.a[-1], tableau.b):
            result = states[-1]
        else:
            result, found = field.consistent(interval.at(1), result)
            usable &= found
    return Stages(interval.t, h, interval.end, y, times, states, list(sums), result, usable)
