"""What a solve saves: the end, every step, given times, or what it finds at events."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.traced import Traced
from .._backend.trees import differentiable_if, select, stop_gradient
from .._linalg.dense import pick
from .._projection.step import Diagnostics, Stepper
from .._status import Status, found_no_start
from .adaptive import Adaptive
from .controllers import Controller, Guide
from .partial_steps import partial_steps
from .passes import read, write
from .records import Move, Run, State


class Saved(NamedTuple):
    ts: Array
    ys: Any  # flat states, or what was observed of them
    diagnostics: Diagnostics | None = None


class Saver(eqx.Module):
    """Saves the end only."""

    observe: Traced | None

    @property
    def slots(self) -> int:
        return 0

    def first_cursor(self) -> Any:
        return None

    def record(self, move: Move) -> Any:
        """What to keep of a step."""
        return None

    def guide(self, end: State, records: Any) -> Guide:
        """Build a `Guide` from leaves of the arguments. It must not compute with them."""
        return Guide(None, None, None, end.aim)

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        """Return the slot, whether to fill it, and the next cursor."""
        return None, None, None

    def finish(
        self, stepper: Stepper, controller: Controller, run: Run, records: Any, cursor: Any
    ) -> tuple[Run, Any]:
        reached = run.info.status <= Status.EVENT.value
        row = run.end.t, self.seen(run.end).y
        return run, Saved(*jax.tree.map(lambda x: jnp.where(reached, x, jnp.nan)[None], row))

    def seen(self, state: State) -> State:
        return state if self.observe is None else state._replace(y=self.observe(state.t, state.y))


class StepSaver(Saver):
    most_steps: int = eqx.field(static=True)
    every_try_moves: bool = eqx.field(static=True)  # then all members of a batch share a slot
    diagnose: bool = eqx.field(static=True)
    whole: bool = eqx.field(static=True, default=False)  # return whole `State`s, for dense output

    @property
    def slots(self) -> int:
        return self.most_steps + 1

    def first_cursor(self) -> Any:
        return None if self.every_try_moves else jnp.ones((), int)

    def record(self, move: Move) -> Any:
        return self.seen(move.after), move.diagnostics if self.diagnose else None

    def guide(self, end: State, records: Any) -> Guide:
        return Guide(None, None, records[0].aim, end.aim)

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        if cursor is None:
            return index + 1, move.is_node, None
        return cursor, move.is_node, cursor + move.is_node

    def finish(
        self, stepper: Stepper, controller: Controller, run: Run, records: Any, cursor: Any
    ) -> tuple[Run, Any]:
        states, diagnostics = records
        states = jax.tree.map(lambda rows, x: rows.at[0].set(x), states, self.seen(run.start))
        if run.closing_step is not None:
            (moved, notes), both, slot = run.closing_step, (states, diagnostics), run.info.steps
            closed = self.seen(run.end), notes if self.diagnose else None
            states, diagnostics = write(both, select(moved, closed, read(both, slot)), slot)
        if self.whole:
            return run, states._replace(mark=None)
        return run, Saved(states.t, states.y, jax.tree.map(lambda rows: rows[1:], diagnostics))


class EventSaver(Saver):
    """Saves how often an event fired, with the times and the states before any reset."""

    event: int = eqx.field(static=True)
    room: int = eqx.field(static=True)

    @property
    def slots(self) -> int:
        return self.room + 1

    def first_cursor(self) -> Any:
        return jnp.zeros((), int)

    def record(self, move: Move) -> Any:
        return State(move.end.t, move.end.y)

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        assert move.events is not None
        saved = move.moved & move.events[self.event]
        return cursor, saved, cursor + saved

    def finish(
        self, stepper: Stepper, controller: Controller, run: Run, records: Any, cursor: Any
    ) -> tuple[Run, Any]:
        return run, (cursor, records.t[:-1], records.y[:-1])


class TimeSaver(Saver):
    """Records the start of each step that holds a wanted time, and steps there afterwards."""

    ts: Array
    direction: Array
    rising: Array  # direction × the time that a step must pass to fill each row; then ∞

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

    def first_cursor(self) -> Any:
        return jnp.zeros((), int)

    def record(self, move: Move) -> Any:
        return move.before, move.after.aim

    def guide(self, end: State, records: Any) -> Guide:
        starts, ends = records
        return Guide(starts.t, starts.mark and starts.mark.events, ends, end.aim)

    def place(self, index: Array, cursor: Any, move: Move) -> tuple[Any, Any, Any]:
        now = jnp.where(move.moved, self.direction * move.after.t, -jnp.inf)
        rising, now = stop_gradient((self.rising, now))

        def further(found: tuple[Array, Array]) -> tuple[Array, Array]:
            return found[0] + found[1], pick(rising, found[0] + found[1]) < now

        start = cursor, pick(rising, cursor) < now
        after = lax.while_loop(lambda found: unvmap_any(found[1]), further, start)[0]
        return cursor, after > cursor, after

    def finish(
        self, stepper: Stepper, controller: Controller, run: Run, records: Any, cursor: Any
    ) -> tuple[Run, Any]:
        starts = _forward_filled(write(records[0], run.before_closing, cursor))
        reached = self.direction * (self.ts - run.end.t) <= 0
        reached &= ~has_not_started(run)
        error = None
        if isinstance(controller, Adaptive):
            error = partial(controller.row_error, stepper, memory=run.info.memory)
        steps = partial_steps(stepper, starts, self.ts, jnp.sum(reached), error=error)
        spoiled = (run.info.status <= Status.EVENT.value) & (steps.status != Status.SUCCESS.value)
        info = run.info._replace(status=jnp.where(spoiled, steps.status, run.info.status))
        return run._replace(info=info), self._saved(reached, steps.ys)


class LandingSaver(TimeSaver):
    """For a solve whose steps end on the wanted times. It keeps no state, only what it observes."""

    at_start: Array  # how many of the times are t0

    def first_cursor(self) -> Any:
        return self.at_start

    def record(self, move: Move) -> Any:
        return self.seen(State(move.end.t, move.end.y))

    def guide(self, end: State, records: Any) -> Guide:
        return Guide(None, None, None, end.aim)  # a derivative's run ends on the same times

    def finish(
        self, stepper: Stepper, controller: Controller, run: Run, records: Any, cursor: Any
    ) -> tuple[Run, Any]:
        first, zero = self.seen(State(run.start.t, run.start.y)), jnp.zeros((), int)
        rows = _forward_filled(
            write(records, select(self.at_start > 0, first, read(records, zero)), zero)
        )
        reached = (jnp.arange(len(self.ts)) < cursor) & ~has_not_started(run)
        blanked = jax.vmap(lambda ok, row: jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), row))
        return run, Saved(*blanked(reached, (self.ts, rows.y)))


def has_not_started(run: Run) -> Array:
    status = run.info.status
    refused = (status == Status.TOO_FEW_STAGES.value) | (status == Status.BAD_INPUT.value)
    return refused | found_no_start(status)


def _forward_filled(records: State) -> State:
    """Fill in the empty records: all times within one step share the record of the first."""
    sources = lax.cummax(jnp.where(jnp.isnan(records.t[:-1]), 0, jnp.arange(len(records.t) - 1)))
    return jax.tree.map(lambda rows: rows[sources], records)
