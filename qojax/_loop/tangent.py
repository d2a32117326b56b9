"""One tangent, integrated beside the state so that the steps also suit its derivatives.

A state at rest lets steps grow past the stability limit, where any derivative explodes. A
pseudo-random direction excites every mode, so it stands for them all.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._backend.compat import lacks_forward_mode
from .._backend.traced import Traced, trace
from .._backend.trees import pseudo_random, stop_gradient, zeros_for_none
from .._projection.step import Stepper
from .._stages.explicit import Interval, Stages, explicit_stages
from .._stages.implicit import SplitField, implicit_stages
from .tolerance import NEGLIGIBLE, Feeding, History, Tolerance, nudged, squared_error

_UNKNOWN = 1e-20  # squared, it is the expected size of a zero entry, relative to the largest
_KICK = 1e-2  # of the tolerance


class TangentState(NamedTuple):
    vector: Array
    history: History

    def after_rejecting(self, step: "TangentState") -> "TangentState":
        return self._replace(history=self.history.after_rejecting(step.history))


class Tangent(eqx.Module):
    start: Array
    direction: Any  # shaped like the field, with None for the constants that are not varied
    slope: Traced  # of (t, y, tangent)

    def first_state(self) -> TangentState:
        return TangentState(
            self.start, History.starting_at(self.start, Feeding.unknown(self.start))
        )

    def step(
        self,
        stepper: Stepper,
        stages: Stages,
        beside: Array,
        tolerance: Tolerance,
        settled: Any,
        last: TangentState,
    ) -> tuple[Array, TangentState]:
        """Return the tangent's squared error in the step with these `stages`, and its next state.

        `beside` is the `nudged` state.
        """
        own = self._stages(stepper, stages, last.vector)
        overall = jnp.max(jnp.maximum(last.history.largest, abs(own.y)))
        share = jnp.max(jnp.where(abs(own.y) < abs(stages.y), abs(own.y / stages.y), own.y != 0))
        share = jnp.maximum(share, jnp.finfo(share.dtype).eps ** 2)
        expected = jnp.maximum(share * abs(stages.y), overall * _UNKNOWN * _UNKNOWN)
        onset, reach = jnp.where(self.start == 0, NEGLIGIBLE * expected, 0), jnp.max(abs(stages.y))
        tolerance = dataclasses.replace(tolerance, atol=None, onset=onset, reach=reach)
        noise = abs(self.slope(own.times[1], beside, nudged(own, tolerance.rtol)) - own.slopes[1])
        linear = lambda t, tangent: self.slope(t, stages.states[0], tangent)  # noqa: E731
        allowed, history, _ = tolerance.allowed(linear, own, last.history, noise, settled)
        # A derivative that does not exist, or overflows, must not cost the solve its value.
        finite = jnp.isfinite(jnp.sum(abs(own.y) + allowed))
        error = jnp.where(finite, squared_error(stepper.tableau, own, allowed), 0)
        # A tangent that is exactly at rest would not reveal an unstable step, so it gets a small
        # kick. A tangent that moves gets none, since the kick could cancel its growth.
        kick = jnp.maximum(_KICK * tolerance.rtol, 4 * jnp.finfo(own.y.dtype).eps) * abs(own.y)
        kick *= (abs(own.h * own.slopes[0]) <= kick) * pseudo_random(own.y, history.feeding.tries)
        after = TangentState(own.y + kick, history)
        return error, jax.tree.map(lambda new, old: jnp.where(finite, new, old), after, last)

    def _stages(self, stepper: Stepper, stages: Stages, vector: Array) -> Stages:
        interval = stepper.opened(Interval(stages.t, stages.h, stages.end, stages.usable), vector)
        if not isinstance(stepper.field, SplitField):
            states, tableau = iter(stages.states), stepper.tableau
            linear = lambda t, tangent: self.slope(t, next(states), tangent)  # noqa: E731
            return explicit_stages(linear, tableau, interval, vector)  # pyright: ignore

        def solved(field: SplitField, y: Array) -> tuple:
            again = implicit_stages(field, stepper.tableau, interval, y)
            return again.states, again.slopes, again.y

        primals, tangents = stop_gradient((stepper.field, stages.start)), (self.direction, vector)
        states, slopes, y = zeros_for_none(*eqx.filter_jvp(solved, primals, tangents))
        return stages._replace(start=vector, states=states, slopes=slopes, y=y)


def tangent_for(field: Traced | SplitField, y0: Array, varied: Any, y0_varied: bool) -> Any:
    """Return a `Tangent`, or None if none is needed or possible. `varied` marks f's constants."""
    if not y0_varied and not any(jax.tree.leaves(varied)):
        return None
    field, y0 = stop_gradient((field, y0))
    constants, structure = jax.tree.flatten(eqx.filter(field, varied))
    direction = structure.unflatten(_direction(x, seed) for seed, x in enumerate(constants, 2))
    parts = jax.tree.leaves(field, is_leaf=lambda part: isinstance(part, Traced))
    backward_only = any(
        lacks_forward_mode(part.jaxpr) for part in parts if isinstance(part, Traced)
    )
    if backward_only and isinstance(field, SplitField):
        return None

    def slope(t: Array, y: Array, tangent: Array) -> Array:
        primals, held = eqx.partition(field, varied)
        function = lambda part, y: eqx.combine(part, held)(t, y)  # noqa: E731
        if not backward_only:
            return jax.jvp(function, (primals, y), (direction, tangent))[1]
        value, pull = jax.vjp(function, primals, y)
        return jax.vjp(pull, value)[1]((direction, tangent))[0]

    t = jax.ShapeDtypeStruct((), jnp.result_type(float))
    try:
        traced = trace(slope, t, y0, y0)
    except (TypeError, ValueError, NotImplementedError):  # a rule that cannot be transposed
        return None
    return Tangent(_direction(y0, 1) if y0_varied else jnp.zeros_like(y0), direction, traced)


def _direction(value: Array, seed: int) -> Array:
    """Return a random change as large as each entry. Zeros take the least nonzero size, or 1."""
    sizes = abs(value)
    least = jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(least < jnp.inf, least, 1))
    return (sizes * pseudo_random(value, seed)).astype(value.dtype)
