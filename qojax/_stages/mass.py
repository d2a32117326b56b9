"""M y' = f, with a constant M that may be singular.

A row of M that depends on the others stands for a constraint: that combination of f is zero. An
implicit stage solves the other rows and the constraints together. The rest of qojax sees only y',
which at index 1 follows from those rows and the rate of the constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._backend.rewriting import with_steep_slopes
from .._backend.rounding import magnitudes
from .._backend.traced import Traced, reads, trace
from .._backend.trees import pseudo_random, record, stop_gradient
from .._linalg.dense import combine, dot
from .._linalg.gram_schmidt import gram_schmidt
from .stage_solver import LARGEST_DENSE, Stage, first_memory, solve_linear, solve_stage
from .structures import Structure

if TYPE_CHECKING:
    from .implicit import SplitField

Rank = Literal["full", "zero rows", "dependent rows"]


@record
class Mass:
    times: Traced  # y -> M y
    weights: Array  # bring each row, or its constraint, to the units of the state
    inverse: Traced | None  # None if M may be singular
    algebraic: Array | None  # the rows that stand for constraints
    combinations: Array | None  # row i times f is constraint i; None if that is f[i] itself

    def constraints(self, forces: Array) -> Array:
        """Return the constraints' values. Only the `algebraic` entries are meaningful."""
        return forces if self.combinations is None else dot(self.combinations, forces)

    def stage(self, field: "SplitField", t: Array, shift: Array, rest: Array, y: Array) -> Stage:
        """M Y = rest + shift · implicit(t, Y), for a Y near y."""

        def residual(t: Array, y: Array) -> Array:
            stiff = field.implicit(t, y)
            rows = rest + shift * stiff - self.times(y)
            if self.algebraic is not None:
                forces = stiff if field.explicit is None else stiff + field.explicit(t, y)
                rows = jnp.where(self.algebraic, self.constraints(forces), rows)
            return self.weights * rows

        solve, one, y = field.solve, jnp.ones((), y.dtype), stop_gradient(y)
        if (given := solve) is not None:
            solve = trace(lambda t, y, _, b: given(t, y, shift, b / self.weights), t, y, one, y)
        return Stage(trace(residual, t, y), solve, t, one, y, field.structure, unit=0)

    def stiff_slope(self, stiff: Traced, t: Array, shift: Array, rest: Array, y: Array) -> Array:
        """Return stiff(t, y) at the root of a stage.

        Evaluating it magnifies the round-off of y by the stiffness, and recovering it from the
        stage's equation divides that by the step. The evaluation is used if the two agree.
        """
        direct, change = with_steep_slopes(stiff)(t, y), self.times(y) - rest
        noise = 64 * jnp.finfo(y.dtype).eps * (magnitudes(self.times, (y,), (abs(y),)) + abs(rest))
        agree = (abs(change - shift * direct) <= noise) | (shift == 0)
        return jnp.where(agree, direct, change / jnp.where(agree, 1, shift))

    def velocity(self, field: Any, t: Array, y: Array, forces: Array) -> Array:
        """y', given f(t, y)."""
        if self.inverse is not None:
            return self.inverse(forces)
        whole, rates = trace(field.forces, t, y), 0
        if reads(whole.jaxpr, -2):
            rates = self.constraints(jax.jvp(lambda t: whole(t, y), (t,), (jnp.ones_like(t),))[1])
        rows = self.weights * jnp.where(self.algebraic, rates, forces)  # pyright: ignore
        return solve_linear(self._at_rest(field, t, y), y, rows)

    def consistent(self, field: "SplitField", t: Array, y: Array) -> tuple[Array, Array]:
        """The state with the same M y that meets the constraints, and whether it was found."""
        stage = self._at_rest(field, t, y)
        memory = first_memory(stop_gradient(stage), None)
        root, _, solved = solve_stage(stage, y, memory, jnp.array(True))
        return root.y, solved

    def is_solvable(self, field: Any, t: Array, y: Array) -> Array:
        """Whether y' is determined: M has the inverse that was assumed, or the index is 1."""
        x = pseudo_random(y, 0)
        if self.inverse is not None:
            return jnp.max(abs(self.inverse(self.times(x)) - x)) < jnp.finfo(y.dtype).eps ** 0.5
        stage = self._at_rest(field, t, y)
        return jnp.max(abs(solve_linear(stage, y, -stage.linearise(y)[1](x)) - x)) < 0.1

    def _at_rest(self, field: "SplitField", t: Array, y: Array) -> Stage:
        return self.stage(field, t, jnp.zeros((), y.dtype), self.times(y), y)


def mass_of(
    times: Traced, rank: Rank, structure: Structure | None, forces: Callable, t: Array, y: Array
) -> Mass:
    ones = jnp.ones_like(y)
    sizes = magnitudes(times, (y,), (ones,))
    if rank == "full":
        weights = 1 / sizes
        return Mass(times, weights, trace(_inverse(times, weights, structure, t), y), None, None)
    algebraic, combinations = (sizes == 0, None) if rank == "zero rows" else _left_kernel(times, y)
    slopes = magnitudes(trace(forces, t, y), (t, y), (jnp.zeros_like(t), ones))
    slopes = slopes if combinations is None else dot(abs(stop_gradient(combinations)), slopes)
    sizes = jnp.where(algebraic, slopes, sizes)
    weights = jnp.where((sizes > 0) & (sizes < jnp.inf), 1 / sizes, 1)
    return Mass(times, weights, None, algebraic, combinations)


def _matrix(times: Traced, like: Array) -> Array:
    return jax.vmap(times, out_axes=1)(jnp.eye(len(like), dtype=like.dtype))


def _inverse(times: Traced, weights: Array, structure: Structure | None, t: Array) -> Callable:
    if structure is not None:
        factors = structure.factor(structure.entries(times, weights), -jnp.ones_like(weights[0]), 0)
        return partial(structure.solve, factors)
    if len(weights) <= LARGEST_DENSE:
        return partial(dot, jnp.linalg.inv(weights[:, None] * _matrix(times, weights)) * weights)
    rows, one = trace(lambda _, y: -weights * times(y), t, weights), jnp.ones_like(weights[0])
    stage = Stage(rows, None, jnp.zeros_like(t), one, weights, None, unit=0)
    return lambda b: solve_linear(stage, weights, weights * b)


def _left_kernel(times: Traced, like: Array) -> tuple[Array, Array]:
    """The rows of M that depend on the others, and for each the combination that is zero."""
    matrix = _matrix(times, like)
    columns = stop_gradient(jnp.max(abs(matrix), axis=0))
    matrix /= jnp.where(columns > 0, columns, 1)
    basis, places = gram_schmidt(matrix), jnp.arange(len(like))
    independent = jnp.any((basis.pivots == places[:, None]) & (basis.squared_lengths > 0), axis=1)
    identity = jnp.eye(len(like), dtype=like.dtype)
    return ~independent, identity - combine(dot(matrix, basis.vectors), basis.weights)


class DividedField(eqx.Module):
    """M⁻¹ f, for explicit methods."""

    forces: Traced
    mass: Mass

    def __call__(self, t: Array, y: Array) -> Array:
        return self.mass.velocity(self, t, y, self.forces(t, y))
