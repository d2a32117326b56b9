"""What chooses the steps: fixed step sizes, stop times, and the nodes of an earlier run."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._backend.trees import select, stop_gradient
from .._linalg.dense import pick
from .._projection.step import Outcome, Stepper
from .._stages.explicit import Interval
from .._status import Status
from .records import State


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
        """Cut the step to `length`, unless that is zero."""
        t, h = self.interval.t, jnp.where(self.interval.h < 0, -length, length)
        return self.cut_to(length > 0, Interval(t, h.astype(t.dtype), t + h))


class Verdict(NamedTuple):
    accepted: Array
    status: Array  # SUCCESS to go on, with or without this step
    memory: Any


class Controller(eqx.Module):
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
        """Return the distance within which a time counts as equal to `t`."""
        return stop_gradient(4 * time_round_off(self.t0, t))

    def first_memory(self, stepper: Stepper, y0: Array) -> Any:
        return None

    @abc.abstractmethod
    def propose(self, index: Array, t: Array, memory: Any) -> Proposal: ...

    def judge(
        self, stepper: Stepper, outcome: Outcome, memory: Any, known: Any, cut: Any
    ) -> Verdict:
        """Accept or reject a step. A step that is `known` to be accurate needs no error control,
        and one that was `cut` short does not set the size of the next.
        """
        return Verdict(outcome.status == Status.SUCCESS.value, outcome.status, memory)


class _Fixed(Controller):
    dt: Array  # signed

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.isfinite(self.dt) & ((self.dt != 0) | (self.t0 == self.t1))

    def node(self, count: Array) -> Array:
        """t0 + count dt, with the product rounded even where the compiler would fuse the two.

        A solve and its derivative must agree on which step holds a saved time that is on a node.
        """
        return self.t0 + self.direction * abs(count * self.dt)


class Grid(_Fixed):
    """Steps between the times t0 + n dt, the last of which ends on t1."""

    count: Array

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        last = index + 1 >= self.count
        elapsed = index.astype(t.dtype) * self.dt
        h = jnp.where(last, (self.t1 - self.t0) - elapsed, self.dt)
        end = jnp.where(last, self.t1, self.node((index + 1).astype(t.dtype)))
        return Proposal(Interval(self.t0 + elapsed, h, end), last, last)


class BrokenGrid(_Fixed):
    """The times of a `Grid`, for a solve whose steps may also end between them."""

    count: Array

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        size = abs(self.dt)
        reached = abs(t - self.t0) + jnp.minimum(2 * self.round_off(t), size / 2)
        node = stop_gradient(jnp.floor(reached / size) + 1)
        last = node >= self.count
        end = jnp.where(last, self.t1, self.node(node))
        return Proposal(Interval(t, end - t, end), last, last)


class HalvingGrid(BrokenGrid):
    """A step that ends outside the domain is halved, and the next ones double again."""

    def first_memory(self, stepper: Stepper, y0: Array) -> Array:
        return jnp.full_like(self.dt, jnp.inf)

    def propose(self, index: Array, t: Array, memory: Array) -> Proposal:
        whole = super().propose(index, t, None)
        return whole.of_length(jnp.where(1.01 * memory < abs(whole.interval.h), memory, 0))

    def judge(
        self, stepper: Stepper, outcome: Outcome, memory: Array, known: Any, cut: Any
    ) -> Verdict:
        half = abs(outcome.stages.end - outcome.stages.t) / 2
        again = (outcome.status == Status.OUT_OF_DOMAIN.value) & ~outcome.leaves
        again &= half > jnp.finfo(half.dtype).eps * (abs(outcome.stages.t) + abs(self.dt))
        status = jnp.where(again, Status.SUCCESS.value, outcome.status)
        accepted = outcome.status == Status.SUCCESS.value
        return Verdict(accepted, status, jnp.where(again, half, 2 * memory))


class Stride(_Fixed):
    """Steps of dt from wherever the last one ended, for strategies that move the time."""

    def propose(self, index: Array, t: Array, memory: Any) -> Proposal:
        spare = self.direction * (self.t1 - t - self.dt)
        slack = time_round_off(self.t0, self.finite_end(t))
        last = spare <= slack
        end = jnp.where(last, self.t1, t + self.dt)
        # Use h = end - t, the step that the rounded time records, or roundings would accumulate.
        return Proposal(Interval(t, end - t, end), last, spare < -slack)


def instant(like: Array) -> float:
    """Return a step length too short to change anything, yet with a derivative."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def time_round_off(t0: Any, t1: Any, eps: Any = None) -> Any:
    """Return the length below which a remainder of the span is rounding error, not a step."""
    return 2 * (eps or jnp.finfo(t0.dtype).eps) * (abs(t0) + abs(t1))


def count_steps(t0: Any, t1: Any, dt: Any, eps: Any = None, numpy: Any = jnp) -> Any:
    """How many steps of |dt| cover the span, as a float."""
    span, dt = abs(t1 - t0), abs(dt)
    slack = numpy.minimum(time_round_off(t0, t1, eps), dt / 2)
    return numpy.maximum(numpy.ceil((span - slack) / dt), span > 0)


_MOST_COMPARED = 64


class StopTimes(NamedTuple):
    rising: Array  # direction × the stop times, sorted, and then infinity

    @classmethod
    def at(cls, controller: Controller, times: Array) -> "StopTimes":
        ahead = controller.direction * times.astype(controller.t0.dtype)
        inside = ahead < controller.direction * controller.t1 - controller.round_off(times)
        return cls(jnp.append(jnp.sort(jnp.where(inside, ahead, jnp.inf)), jnp.inf))

    def shortened(self, controller: Controller, proposal: Proposal) -> Proposal:
        """End the step on the next stop time in reach. Times within round-off count as one."""
        whole, direction = proposal.interval, controller.direction
        method = "compare_all" if len(self.rising) <= _MOST_COMPARED else "scan_unrolled"
        reached = direction * whole.t + controller.round_off(whole.t)
        place = jnp.searchsorted(*stop_gradient((self.rising, reached)), "right", method=method)
        end = direction * pick(self.rising, jnp.minimum(place, len(self.rising) - 1))
        cut = direction * (whole.end - end) >= -controller.round_off(whole.end)
        end, latest = jnp.where(cut, end, whole.end), stop_gradient(end)
        if whole.latest is not None:
            latest = jnp.where(direction * (latest - whole.latest) < 0, latest, whole.latest)
            proposal = proposal._replace(interval=whole._replace(latest=latest))
        return proposal.cut_to(cut, Interval(whole.t, end - whole.t, end))


class Guide(NamedTuple):
    """Leads a derivative's run through the nodes at which the solve's own run kept a state.

    A derivative runs the loop again, compiled separately and so with other round-off. Near a jump
    or the limit of stability that changes the adaptive steps, and a kept state would get the
    derivative at another time. The times are NaN in the solve's own run, and where none was kept.
    """

    starts: Array | None  # the start of each record's step; None if every step has a record
    events: Array | None  # how many had fired by that start
    ends: Array | None
    stop: Array

    def has_ended(self, controller: Controller, t: Array, slack: Array | int) -> Array:
        return controller.direction * (t - self.stop) >= -slack

    def follow(
        self, controller: Controller, state: State, cursor: Array, proposal: Proposal, slack: float
    ) -> tuple[Proposal, Array]:
        """Return the step to take, and whether the solve's own run accepted this very step.

        A node counts as reached within the share `slack` of a step.
        """
        interval, target, repeats, t = proposal.interval, self.stop, jnp.array(False), state.t
        if self.ends is not None:
            end = self.ends[cursor]
            if self.events is not None and state.mark is not None:
                # This run finds each event by itself, and a node on one is reached only then.
                end = jnp.where(state.mark.events < self.events[cursor], jnp.nan, end)
            start = t if self.starts is None else self.starts[cursor]
            repeats = ~jnp.isnan(end) & (
                controller.direction * (t - start) >= -slack * abs(end - start)
            )
            target = jnp.where(jnp.isnan(end), target, jnp.where(repeats, end, start))
        lands = repeats | (controller.direction * (t + 1.01 * interval.h - target) >= 0)
        last = jnp.where(lands, target == controller.t1, proposal.last)
        # As in the solve's own run, a step's size has no derivative unless it ends on t1.
        end = jnp.where(lands, stop_gradient(target) + (t - stop_gradient(t)), interval.end)
        end = jnp.where(last, controller.t1, end)
        return Proposal(Interval(t, end - t, end), last, last), repeats
