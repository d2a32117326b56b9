"""The projection of a Diffrax step, and of the output between steps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.conventions import own_conventions
from .._backend.rewriting import attach_derivative
from .._backend.trees import select, stop_gradient
from .._inputs.state import Layout
from .._methods.tableau import AdditiveTableau
from .._projection.invariants import Manifold
from .._projection.problem import Problem
from .._projection.step import project
from .._stages.explicit import Stages
from ._translate import Method, true_time


class Projector(eqx.Module):
    manifold: Manifold
    direction: Array
    strategy_arrays: Any
    strategy_rest: Any = eqx.field(static=True)
    tableau: Method = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    interpolation_cls: Callable = eqx.field(static=True)  # the wrapped solver's

    def __call__(self, stages: Stages) -> tuple[Array, Array, Array]:
        """The projected state, whether that succeeded, and whether it was more than round-off."""
        return _project((self, stages))


@eqx.filter_jit  # Diffrax traces each step several times
def _jitted(problem: tuple[Projector, Stages]) -> tuple[Array, tuple[Array, Array]]:
    projector, stages = problem
    strategy = eqx.combine(projector.strategy_arrays, projector.strategy_rest)
    manifold = projector.manifold
    root = project(Problem(manifold, strategy, projector.tableau, stages), manifold.carried_terms)
    return root.point.y, (root.succeeded & stages.usable, root.significant)


@eqx.filter_custom_jvp
def _project(problem: tuple[Projector, Stages]) -> tuple[Array, Array, Array]:
    y, flags = _jitted(problem)
    return y, *flags


@_project.def_jvp
def _project_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    y, flags, change = _linearised(primals[0], tangents[0])
    y = attach_derivative(lambda _, *cause: _linearised(*cause)[2], stop_gradient(y), primals[0])
    return (y, *flags), (change, None, None)


@own_conventions()
def _linearised(problem: tuple, tangent: Any) -> tuple[Array, tuple[Array, Array], Array]:
    """The result and its tangent, which is zero if the projection failed.

    Diffrax differentiates rejected steps too, and 0 × NaN would spoil the whole gradient.
    """
    moved = jax.tree.map(lambda _, change: change is not None, problem, tangent)
    varied, held = eqx.partition(problem, moved)
    y, linear, flags = jax.linearize(lambda x: _jitted(eqx.combine(x, held)), varied, has_aux=True)
    change = linear(select(flags[0], tangent, jax.tree.map(jnp.zeros_like, varied)))
    return y, flags, jnp.where(flags[0], change, 0)


class _Integers(eqx.Module):
    """Integers or random keys held as floats, because Diffrax fills its buffers with infinity."""

    values: Array
    dtype: Any = eqx.field(static=True)
    generator: Any = eqx.field(static=True, default=None)  # of a key

    @staticmethod
    def wrap(leaf: Array) -> Any:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(leaf)
            halves = lax.bitcast_convert_type(words, jnp.uint16)  # which a float32 holds exactly
            return _Integers(halves.astype(float), halves.dtype, jax.random.key_impl(leaf))
        signed = jnp.issubdtype(leaf.dtype, jnp.signedinteger)
        return _Integers(leaf.astype(float), leaf.dtype) if signed else leaf

    def unwrap(self) -> Array:
        values = self.values.astype(self.dtype)
        if self.generator is None:
            return values
        words = lax.bitcast_convert_type(values, jnp.uint32)
        return jax.random.wrap_key_data(words, impl=self.generator)


# Zero, with the derivative of its argument. An undifferentiated solve never computes the argument.
_derivative_of = jax.custom_jvp(lambda values: jnp.where(False, values, 0))
_derivative_of.defjvp(lambda values, changes: (values[0] - stop_gradient(values[0]), changes[0]))


def dense_info(projector: Projector, stages: Stages, y: Array, sound: Array) -> dict[str, Any]:
    """What `Interpolation` keeps of a step whose projected result is `y`."""
    invariants = projector.manifold.invariants
    nodes = stages.times, stages.states, stages.slopes[: len(stages.states)]
    rates = jax.vmap(invariants.rates)(*map(jnp.stack, nodes))
    return {
        "stored": jax.tree.map(_Integers.wrap, projector),
        "start": stages.start,
        "unprojected": stages.y,
        "end": y,
        "slopes": jnp.stack(stages.slopes),
        "rates": rates if invariants.dissipated.any() else _derivative_of(rates),
        "sound": sound,
    }


class Interpolation(diffrax.AbstractLocalInterpolation):
    """A projected interpolant. It meets the steps at both ends, and is NaN if projection fails."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    stored: Projector
    start: Array
    unprojected: Array
    end: Array
    slopes: Array
    rates: Array  # dG/dt at the stages
    sound: Array

    @own_conventions()
    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        # Some of Diffrax's interpolants ignore the end point, so the correction is blended in.
        length = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        fraction = ((t0 - self.t0) / length).astype(self.end.dtype)
        rough = self._interpolate(t0, self.start, self.unprojected, self.slopes)
        rough += fraction * (self.end - self.unprojected)

        # Members of a batch that have nothing to save are asked for times outside their step.
        inside = (self.t0 <= t0) & (t0 <= self.t1)
        begin, now, slopes = self._time(self.t0), self._time(t0), list(self.slopes)
        stages = Stages(begin, self._h, now, self.start, [], [], slopes, rough, inside & self.sound)
        y, succeeded, _ = self._projector_at(t0, rough)(stages)
        y = jnp.where(succeeded, y, jnp.where(inside, jnp.nan, rough))
        return self.projector.layout.unflatten(y)

    @property
    def projector(self) -> Projector:
        wrapped = lambda node: isinstance(node, _Integers)  # noqa: E731
        return jax.tree.map(lambda x: x.unwrap() if wrapped(x) else x, self.stored, is_leaf=wrapped)

    def _time(self, t: Any) -> Array:
        return true_time(t, self.projector.direction)

    @property
    def _h(self) -> Array:
        return self._time(self.t1 - self.t0).astype(self.end.dtype)

    def _interpolate(self, t: Any, start: Array, end: Array, slopes: Array) -> Array:
        tableau = self.projector.tableau
        k = self._h * slopes[: tableau.stages]
        k = (k, jnp.zeros_like(k)) if isinstance(tableau, AdditiveTableau) else k
        curve = self.projector.interpolation_cls(t0=self.t0, t1=self.t1, y0=start, y1=end, k=k)
        return curve.evaluate(t).astype(start.dtype)

    def _projector_at(self, t: Any, y: Array) -> Projector:
        """Each dissipated function is held at the interpolant of its own values and rates."""
        manifold = self.projector.manifold
        invariants = manifold.invariants
        before = invariants.values(self._time(self.t0), self.start)
        change = invariants.values(self._time(self.t1), self.end) - before
        values = before + self._interpolate(t, jnp.zeros_like(change), change, self.rates)
        sizes = invariants.term_sizes(self._time(t), y)
        # A conserved function takes only the derivative of `values`, as in `Problem.by_its_rates`.
        levels = stop_gradient(manifold.levels) + _derivative_of(values)
        levels = jnp.where(invariants.of_kind("conserve"), levels, manifold.levels)
        manifold = manifold._replace(
            levels=invariants.where_dissipated(values, levels),
            first_terms=invariants.where_dissipated(sizes, manifold.first_terms),
        )
        held = dataclasses.replace(invariants, kinds=(("enforce", len(values)),))
        manifold = manifold._replace(invariants=held)
        return eqx.tree_at(lambda projector: projector.manifold, self.projector, manifold)
