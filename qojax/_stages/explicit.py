"""The stages of an explicit Runge-Kutta step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from .._linalg.dense import weighted_sum
from .._methods.tableau import AdditiveTableau, Tableau

Field = Callable[[Array, Array], Array]


class Interval(NamedTuple):
    """A step from `t` to `end`. `h` is their difference, without the rounding of either."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    end: Float[Array, ""]
    wanted: Bool[Array, ""] | bool = True  # if not, its iterations may be skipped
    last_stage_time: Float[Array, ""] | None = None  # if not `end`
    first_stage_time: Float[Array, ""] | None = None  # if not `t`
    latest: Float[Array, ""] | None = None  # a step that moves the time must not pass this

    def at(self, fraction: float) -> Array:
        if fraction == 0 and self.first_stage_time is not None:
            return self.first_stage_time
        if fraction != 1:
            return self.t + float(fraction) * self.h
        return self.end if self.last_stage_time is None else self.last_stage_time

    def open_at_the_end(self) -> "Interval":
        """Read `f` just short of the end, where it may jump."""
        margin = 4 * jnp.finfo(self.end.dtype).eps * abs(self.end)
        return self._replace(
            last_stage_time=self.end - stop_gradient(jnp.clip(self.h, -margin, margin))
        )

    def open_at_both_ends(self, eps: float) -> "Interval":
        """Read `f` just inside both ends, by enough for a comparison in the precision `eps`."""
        margin = 8 * eps * jnp.maximum(abs(self.t), abs(self.end))
        margin = stop_gradient(jnp.clip(self.h / 4, -margin, margin))
        return self._replace(first_stage_time=self.t + margin, last_stage_time=self.end - margin)


class Stages(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]  # in the precision of the state
    end: Float[Array, ""]
    start: Float[Array, " m"]
    times: list[Array]
    states: list[Array]
    slopes: list[Array]
    y: Float[Array, " m"]
    usable: Bool[Array, ""]  # wanted, and every implicit stage converged


def explicit_stages(f: Field, tableau: Tableau, interval: Interval, y: Array) -> Stages:
    """Y_i = y + h Σ a_ij K_j, K_i = f(t + c_i h, Y_i), and the result y + h Σ b_i K_i."""
    h = interval.h.astype(y.dtype)
    times, states, slopes = [interval.at(c) for c in tableau.c], [], []
    for t, weights in zip(times, tableau.a, strict=True):
        states.append((y + weighted_sum(weights, slopes, h)) if slopes else y)
        slopes.append(f(t, states[-1]))
    result = y + weighted_sum(tableau.b, slopes, h)
    usable = jnp.asarray(interval.wanted)
    return Stages(interval.t, h, interval.end, y, times, states, slopes, result, usable)


def with_extra_slopes(
    f: Field, tableau: Tableau | AdditiveTableau, stages: Stages, count: int
) -> Stages:
    """Widen the span: f at the result, then half a step back along each newest slope."""
    slopes = list(stages.slopes)
    ends_on_result = isinstance(tableau, Tableau) and np.array_equal(tableau.a[-1], tableau.b)
    for index in range(count):
        if index == 0 and not ends_on_result:
            slopes.append(f(stages.end, stages.y))
        else:
            middle = (stages.t + stages.end) / 2
            slopes.append(f(middle, stages.y - stages.h / 2 * slopes[-1]))
    return stages._replace(slopes=slopes)
