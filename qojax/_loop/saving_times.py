"""Saving at given times."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.hints import first_not_below
from .._jax.trees import differentiable_if, frozen, select
from .._projection.stepper import Stepper
from .._status import UNDECIDED, Status
from .adaptive import Adaptive
from .clocks import Clock
from .guide import Guide
from .loop import Settings
from .partial_steps import partial_steps
from .passes import read, write
from .records import Move, Run, State
from .saving import Saved, Saver


class _AtTimes(Saver):
    ts: Array

    @property
    def slots(self) -> int:
        return len(self.ts) + 1

    def _saved(self, reached: Array, ys: Array) -> Saved:
        seen = ys if self.observe is None else jax.vmap(self._observed)(self.ts, ys)
        return Saved(jnp.where(reached, self.ts, jnp.nan), seen)

    def _observed(self, t: Array, y: Array) -> Any:
        sound = ~jnp.isnan(y[0])
        seen = Saver.seen(*differentiable_if(sound, (self, State(t, y)))).y
        return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), seen)


class TimeSaver(_AtTimes):
    """Records the start of each step that holds a wanted time, and steps there afterwards."""

    direction: Array
    rising: Array  # the times beyond which a step fills each row, times the direction; then ∞

    def first_cursor(self) -> Any:
        return jnp.zeros((), int)

    def record(self, move: Move) -> Any:
        return move.before, move.after.aim

    def guide(self, end: State, records: Any) -> Guide:
        starts, ends = records
        return Guide(starts.t, starts.mark and starts.mark.events, ends, end.aim)

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        now = jnp.where(move.moved, self.direction * move.after.t, -jnp.inf)
        after = first_not_below(*frozen((self.rising, now)), cursor)
        return cursor, after > cursor, after

    def finish(
        self, stepper: Stepper, clock: Clock, run: Run, records: Any, cursor: Any, how: Settings
    ) -> tuple[Run, Any]:
        starts = _shared(write(records[0], run.before_closing, cursor))
        reached = self.direction * (self.ts - run.end.t) <= 0
        reached &= ~has_not_started(run)
        error = None
        if isinstance(clock, Adaptive):
            error = partial(clock.row_error, stepper, memory=run.info.memory)
        steps = partial_steps(stepper, starts, self.ts, jnp.sum(reached), how, error=error)
        spoiled = (run.info.status <= Status.EVENT.value) & (steps.status != Status.SUCCESS.value)
        spoiled |= steps.status == UNDECIDED
        info = run.info._replace(status=jnp.where(spoiled, steps.status, run.info.status))
        return run._replace(info=info), self._saved(reached, steps.ys)


class NodeSaver(_AtTimes):
    """For times that are every nth node of a fixed grid. They need no further steps."""

    nodes: range = eqx.field(static=True)

    def record(self, move: Move) -> Any:
        return move.after.y

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        past, stride = index + 1 - self.nodes.start, self.nodes.step
        slot = jnp.clip(lax.div(past + (stride - 1), stride), 0, len(self.nodes))
        return slot, move.moved & (slot * stride == past), None

    def finish(
        self, stepper: Stepper, clock: Clock, run: Run, records: Any, cursor: Any, how: Settings
    ) -> tuple[Run, Any]:
        reached = (
            jnp.arange(len(self.nodes)) * self.nodes.step + self.nodes.start <= run.info.steps
        ) & ~has_not_started(run)
        ys = records[:-1] if self.nodes.start else records[:-1].at[0].set(run.start.y)
        return run, self._saved(reached, jnp.where(reached[:, None], ys, jnp.nan))


class LandingSaver(TimeSaver):
    """For a solve whose steps end on the wanted times. It keeps no state, only what it observes."""

    at_start: Array  # how many are t0

    def first_cursor(self) -> Any:
        return self.at_start

    def record(self, move: Move) -> Any:
        return self.seen(State(move.end.t, move.end.y))

    def guide(self, end: State, records: Any) -> Guide:
        return Guide(None, None, None, end.aim)  # a derivative's run ends on the same times

    def finish(
        self, stepper: Stepper, clock: Clock, run: Run, records: Any, cursor: Any, how: Settings
    ) -> tuple[Run, Any]:
        first, zero = self.seen(State(run.start.t, run.start.y)), jnp.zeros((), int)
        rows = _shared(write(records, select(self.at_start > 0, first, read(records, zero)), zero))
        reached = (jnp.arange(len(self.ts)) < cursor) & ~has_not_started(run)
        blanked = jax.vmap(lambda ok, row: jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), row))
        return run, Saved(*blanked(reached, (self.ts, rows.y)))


def has_not_started(run: Run) -> Array:
    status = run.info.status
    return (status == Status.TOO_FEW_STAGES.value) | (status == Status.BAD_INPUT.value)


def _shared(records: State) -> State:
    """Several times within one step share the record of the first."""
    sources = lax.cummax(jnp.where(jnp.isnan(records.t[:-1]), 0, jnp.arange(len(records.t) - 1)))
    return jax.tree.map(lambda rows: rows[sources], records)
