"""The adaptive controller: PI control and the first step (Hairer, Nørsett and Wanner)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import select, stop_gradient
from .._projection.conservation import drift_rates
from .._projection.step import Outcome, Stepper
from .._stages.explicit import Interval, Stages
from .._status import Status
from .controllers import Controller, Proposal, Verdict, time_round_off
from .resume import Earlier, recalled
from .stiffness import Stiffness
from .survey import overreach
from .tangent import Tangent, TangentState
from .tolerance import (
    History,
    Tolerance,
    Underflow,
    first_feeding,
    mean_square,
    nudged,
    squared_error,
)

_SAFETY = 0.9
_SHRINK, _GROW = 0.2, 10.0
# Exponents of this error and the last one, times the order of the estimate (Gustafsson's PI form).
_PRESENT, _PAST = 0.85, 0.2
_SMALLEST_PAST_ERROR = 1e-4
# Holding a function that the equation changes forces the steps down to the size of the tolerance,
# so millions would be needed. The symptom is a correction this many times the error estimate.
_FORCED, _MOST_FORCED_STEPS = 1e3, 10_000


class Memory(NamedTuple):
    size: Array  # of the next try
    log_error: Array  # of the last accepted step
    retrying: Array
    forced: Array | None  # how many steps had a correction far above their error estimate
    stiff: Array | None  # the running count of `Stiffness.count`
    history: History | None
    underflow: Underflow | None
    tangent: TangentState | None

    def carried(self) -> dict:
        return {"step": self[:2], "history": (self.history, self.underflow)}


class Adaptive(Controller):
    """Step sizes carry no derivative: gradients are those of the solve on the chosen steps."""

    tolerance: Tolerance
    horizon: Array  # t1, or a stand-in if that is infinite
    first_try: Array | None
    longest: Array | None
    longest_given: bool = eqx.field(static=True)  # by `max_dt`; otherwise it is a precaution
    gives_up: bool = eqx.field(static=True)  # stop if a function proves not to be conserved
    shortest: Array  # no step need be shorter than this to find a switch
    earlier: Earlier | None
    stiffness: Stiffness | None
    tangent: Tangent | None = None
    guided: bool = eqx.field(static=True, default=False)  # the solve is differentiated

    def is_valid(self) -> Array:
        valid = super().is_valid() & (self.tolerance.rtol >= 0)
        if self.tolerance.atol is not None:
            valid &= jnp.all(self.tolerance.atol >= 0)
        if self.longest is not None and self.longest_given:
            valid &= self.longest > 0
        return valid if self.first_try is None else valid & (jnp.abs(self.first_try) > 0)

    def first_memory(self, stepper: Stepper, y0: Array) -> Memory:
        own, stepper, y0 = stop_gradient((self, stepper, y0))

        def first_step() -> tuple[Array, Array]:
            size = own._first_size(stepper, y0) if own.first_try is None else own.first_try
            return abs(size), jnp.zeros((), y0.dtype)

        def first_history() -> tuple[History, Underflow]:
            feeding = first_feeding(stepper.field, own.t0, y0, own.tolerance.span)
            return History.starting_at(y0, feeding), Underflow.none(y0)

        least = 16 * jnp.finfo(self.t0.dtype).eps * abs(own.t0)
        step = recalled(own.earlier, "step", first_step, lambda stored: stored[0] > least)
        history = None, None
        if self.tolerance.atol is None:
            history = recalled(own.earlier, "history", first_history, lambda _: own.earlier.same)  # pyright: ignore
        forced = jnp.zeros((), int) if self.gives_up and stepper.conserves else None
        stiff = self.stiffness and jnp.zeros((), int)
        tangent = None if self.tangent is None else self.tangent.first_state()
        return Memory(*step, jnp.array(False), forced, stiff, *history, tangent)

    def propose(self, index: Array, t: Array, memory: Memory) -> Proposal:
        size, stretched = memory.size, 1.01 * memory.size
        if self.longest is not None:
            size = jnp.minimum(size, self.longest)
            stretched = jnp.minimum(
                1.01 * size, self.longest + 16 * time_round_off(self.t0, self.t1)
            )
        last = stretched >= self.direction * (self.t1 - t)
        end = jnp.where(last, self.t1, t + self.direction * size)
        return Proposal(Interval(t, end - t, end), last, last)

    def judge(
        self, stepper: Stepper, outcome: Outcome, memory: Memory, known: Any, cut: Any
    ) -> Verdict:
        stages = outcome.stages
        sound = outcome.status == Status.SUCCESS.value
        beside, tangent = nudged(stages, self.tolerance.rtol), None
        allowed = self.tolerance.of_size(jnp.maximum(abs(stages.start), abs(stages.y)))
        reach = overreach(getattr(stepper.field, "forces", stepper.field), stages, self.shortest)
        history, underflow, settled, regrown = None, None, False, False
        if memory.history is not None and memory.underflow is not None:
            noise, regrown, underflow = memory.underflow.probe(
                stepper.field, stages, beside, memory.history, self.tolerance.rtol
            )
            allowed, history, settled = self.tolerance.allowed(
                stepper.field, stages, memory.history, noise
            )
            # No error estimate follows the rate of an entry that has underflowed.
            blind = jnp.any(underflow.lost & ~self.tolerance.linear) & ~settled
            reach = jnp.maximum(reach, blind * abs(stages.h) / (2 * self.shortest))
        estimate = squared_error(stepper.tableau, stages, allowed)
        correction = mean_square(outcome.disturbance * (1 / allowed))
        error = jnp.maximum(jnp.maximum(estimate, correction), reach ** (2 * _error_order(stepper)))
        if self.tangent is not None and memory.tangent is not None:
            of_tangent, tangent = self.tangent.step(
                stepper, stages, beside, self.tolerance, settled, memory.tangent
            )
            error = jnp.maximum(error, of_tangent)
        if known is not None:
            error = jnp.where(known & ~(error <= 1), 1, error)
            whole = known if cut is None else known & ~cut
            memory = memory._replace(size=jnp.where(whole, abs(stages.end - stages.t), memory.size))
        accepted = sound & (error <= 1)

        log_error = 0.5 * jnp.log(error + jnp.finfo(error.dtype).tiny)
        exponent = jnp.where(accepted, _PAST * memory.log_error - _PRESENT * log_error, -log_error)
        factor = _SAFETY * jnp.exp(exponent / _error_order(stepper))
        factor = jnp.where(sound & (factor > _SHRINK), factor, _SHRINK)
        factor = jnp.minimum(factor, jnp.where(memory.retrying, 1, _GROW))
        # Rounding to the grid of times must not undo the shrinking.
        size = factor * jnp.minimum(jnp.abs(stages.end - stages.t), memory.size)
        # A step cut short by t1 must not shrink the first step of a solve that resumes this one.
        cut = (stages.end == self.t1) | (cut is not None and cut)
        size, log_error = select(cut & accepted, memory[:2], (size, log_error))

        precision = jnp.finfo(size.dtype)
        stuck = size < 2 * precision.eps * jnp.abs(stages.t) + precision.tiny / precision.eps
        stuck = (stuck & (~accepted | (stages.end != self.t1))) | outcome.leaves
        cause = jnp.where(sound, Status.STEP_TOO_SMALL.value, outcome.status)
        status = jnp.where(stuck, cause, Status.SUCCESS.value)
        status = jnp.where(accepted & regrown, Status.NON_FINITE.value, status)
        if (forced := memory.forced) is not None:
            forced += correction > _FORCED**2 * estimate
            suspect = (forced >= _MOST_FORCED_STEPS) & (stages.end != self.t1)
            hopeless = self._is_forced(stepper, stages, suspect)
            status = jnp.where(hopeless, Status.PROJECTION_FAILED.value, status)
            forced = jnp.where(suspect, 0, forced)
        if (stiff := memory.stiff) is not None and self.stiffness is not None:
            verdict, stiff = self.stiffness.look(stages, allowed, stiff, self.t1)
            status = jnp.where(status, status, verdict)
        log_error = jnp.maximum(log_error, jnp.log(_SMALLEST_PAST_ERROR))
        after = Memory(size, log_error, ~accepted, forced, stiff, history, underflow, tangent)
        if memory.history is not None and history is not None:
            history = memory.history.after_rejecting(history)
        if memory.tangent is not None and tangent is not None:
            tangent = memory.tangent.after_rejecting(tangent)
        unmoved = Memory(
            size, memory.log_error, ~accepted, forced, stiff, history, memory.underflow, tangent
        )
        return Verdict(accepted, status, select(accepted, after, unmoved))

    def row_error(self, stepper: Stepper, stages: Stages, memory: Memory) -> Array:
        """Return the squared error of a partial step, given the `memory` at the end of the run."""
        allowed = self.tolerance.of_size(jnp.maximum(abs(stages.start), abs(stages.y)))
        if memory.history is not None:
            allowed += memory.history.loosest
        return squared_error(stepper.tableau, stages, allowed)

    def _is_forced(self, stepper: Stepper, stages: Stages, suspect: Array) -> Array:
        def confirm() -> Array:
            assert stepper.manifold is not None
            point = stages.times[0], stages.states[0], stages.slopes[0]
            rates = drift_rates(
                *stop_gradient((stepper.manifold.invariants, *point, self.horizon - self.t0))
            )
            return suspect & jnp.any(rates > 0)

        return lax.cond(unvmap_any(suspect), confirm, lambda: suspect)

    def _first_size(self, stepper: Stepper, y0: Array) -> Array:
        """Estimate the first step from y' and y''. Every fallback is relative to the span."""
        span = jnp.abs(self.horizon - self.t0)
        sizes = jnp.maximum(abs(y0), 1e-3 * jnp.max(abs(y0)))
        if self.tolerance.atol is None:
            sizes = jnp.maximum(sizes, 1e-5 * self.tolerance.reach * ~jnp.any(y0))
        weights = 1 / self.tolerance.of_size(sizes)

        def norm(vector: Array) -> Array:
            return jnp.sqrt(mean_square(weights * vector))

        slope = stepper.field(self.t0, y0)
        probe = 0.01 * norm(y0) / norm(slope)
        probe = jnp.where((probe > 0) & (probe < jnp.inf), probe, 1e-6 * span)
        probe = jnp.minimum(probe, span / 2).astype(span.dtype)
        h = self.direction * probe
        later = stepper.field(self.t0 + h, y0 + h.astype(y0.dtype) * slope)
        # In units of 100 probes, the time over which the solution changes by its own size.
        unit = 100 * probe
        change = jnp.maximum(unit * norm(slope), unit * 100 * norm(later - slope))
        size = unit * jnp.minimum((0.01 / change) ** (1 / _error_order(stepper)), 1)
        size = jnp.where(size > 0, size, probe)
        return jnp.maximum(size, 16 * jnp.finfo(size.dtype).eps * jnp.abs(self.t0))


def _error_order(stepper: Stepper) -> int:
    """The power of h in the error estimate."""
    tableau = stepper.tableau
    if tableau._b_coarse is not None or tableau.embedded_order is None:
        return tableau.order
    return min(tableau.order, tableau.embedded_order) + 1
