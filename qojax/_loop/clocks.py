"""Clocks choose the steps. These are the two with a fixed step size."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._jax.trees import frozen, select
from .._projection.stepper import Outcome, Stepper
from .._stages.explicit import Interval
from .._status import Status


class Proposal(NamedTuple):
    interval: Interval
    last: Array  # it ends on t1
    cut_short: Array  # it was shortened to do so
    cut: Array | None = None  # it was shortened to end on a break or near an event

    def cut_to(self, cut: Array, shorter: Interval) -> "Proposal":
        whole = self.interval
        h, end = select(cut, (shorter.h, shorter.end), (whole.h, whole.end))
        latest = None if whole.latest is None else jnp.where(cut, end, whole.latest)
        interval = whole._replace(h=h, end=end, latest=latest)
        either = cut if self.cut is None else cut | self.cut
        return Proposal(interval, self.last & ~cut, self.cut_short & ~cut, either)

    def of_length(self, length: Array) -> "Proposal":
        """A length of zero leaves it as it is."""
        t, h = self.interval.t, jnp.where(self.interval.h < 0, -length, length)
        return self.cut_to(length > 0, Interval(t, h.astype(t.dtype), t + h))


class Verdict(NamedTuple):
    accepted: Array
    status: Array  # SUCCESS to go on, with or without this step
    memory: Any
    decided: Array | bool = True  # if not, the reference has to judge this step


class Clock(eqx.Module):
    t0: Array
    t1: Array

    @property
    def direction(self) -> Array:
        return jnp.where(self.t1 < self.t0, -1, 1).astype(self.t0.dtype)

    def is_valid(self) -> Array:
        return jnp.isfinite(self.t0) & ~jnp.isnan(self.t1)

    def finite_end(self, otherwise: Array) -> Array:
        return jnp.where(jnp.isinf(self.t1), otherwise, self.t1)

    def round_off(self, t: Array) -> Array:
        """Within this, a time is `t`."""
        return frozen(4 * time_round_off(self.t0, t))

    def first_memory(self, stepper: Stepper, y0: Array) -> Any:
        return None

    @abc.abstractmethod
    def propose(self, index: Array, t: Array, memory: Any) -> Proposal: ...

    def judge(
        self, stepper: Stepper, lean: bool, outcome: Outcome, memory: Any, known: Any, cut: Any
    ) -> Verdict:
        """A step that is `known` to be accurate needs no error control. One that was `cut` says
        nothing of how long the next can be.
        """
        return Verdict(outcome.status == Status.SUCCESS.value, outcome.status, memory)


class _Fixed(Clock):
    dt: Array  # signed

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.isfinite(self.dt) & ((self.dt != 0) | (self.t0 == self.t1))


class Grid(_Fixed):
    """Steps between the times t0 + n dt, the last of which ends on t1."""

    count: Array

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        last = index + 1 >= self.count
        elapsed = index.astype(t.dtype) * self.dt
        h = jnp.where(last, (self.t1 - self.t0) - elapsed, self.dt)
        end = jnp.where(last, self.t1, self.t0 + (index + 1).astype(t.dtype) * self.dt)
        return Proposal(Interval(self.t0 + elapsed, h, end), last, last)


class BrokenGrid(_Fixed):
    """The same times, for a solve whose steps may also end between them."""

    count: Array

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        size = abs(self.dt)
        reached = abs(t - self.t0) + jnp.minimum(2 * self.round_off(t), size / 2)
        node = frozen(jnp.floor(reached / size) + 1)
        last = node >= self.count
        end = jnp.where(last, self.t1, self.t0 + node * self.dt)
        return Proposal(Interval(t, end - t, end), last, last)


class Stride(_Fixed):
    """Steps of dt from wherever the last one ended, for strategies that move the time."""

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        spare = self.direction * (self.t1 - t - self.dt)
        slack = time_round_off(self.t0, self.finite_end(t))
        last = spare <= slack
        end = jnp.where(last, self.t1, t + self.dt)
        # The step is the one that the time records, or their roundings would pile up.
        return Proposal(Interval(t, end - t, end), last, spare < -slack)


def instant(like: Array) -> float:
    """The length of a step that changes nothing, but has a derivative."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def time_round_off(t0: Any, t1: Any, eps: Any = None) -> Any:
    """A remainder of the span that is this short is rounding, not a step."""
    return 2 * (eps or jnp.finfo(t0.dtype).eps) * (abs(t0) + abs(t1))


def count_steps(t0: Any, t1: Any, dt: Any, eps: Any = None, numpy: Any = jnp) -> Any:
    """How many steps of |dt| cover the span, as a float."""
    span, dt = abs(t1 - t0), abs(dt)
    slack = numpy.minimum(time_round_off(t0, t1, eps), dt / 2)
    return numpy.maximum(numpy.ceil((span - slack) / dt), span > 0)
