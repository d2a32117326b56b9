"""The closing step: onto t1 after relaxed steps, or onto an event."""

import jax
import jax.numpy as jnp

from .._status import CLOSING, Status
from .._step.stepper import Stepper
from .._traced import Traced
from .._trees import select
from .clocks import Clock
from .events import Crossing, locate
from .march import Settings
from .partial_steps import partial_steps
from .records import Run, State


def close(
    stepper: Stepper, clock: Clock, event: Traced | None, run: Run, settings: Settings
) -> Run:
    start, tally = run.end, run.tally
    wanted = tally.status == CLOSING
    t, status = clock.t1, Status.SUCCESS.value
    if event is not None:
        assert tally.closing_time is not None and tally.side is not None
        crossing = Crossing(stepper, event, start)
        root, crossed = locate(crossing, tally.closing_time, tally.side, wanted, settings)
        # Only the last relaxed step comes here without having seen the sign change.
        found = crossed | (tally.closing_time != clock.t1)
        t, status = jnp.where(found, root, t), jnp.where(found, Status.EVENT.value, status)

    starts = State(start.t[None], start.y[None])
    step = partial_steps(stepper, starts, t[None], wanted.astype(int), settings, diagnose=True)
    y, diagnostics = jax.tree.map(lambda leaf: leaf[0], (step.ys, step.diagnostics))
    moved = wanted & (step.status == Status.SUCCESS.value)
    status = jnp.where(wanted, jnp.where(moved, status, step.status), tally.status)
    return run._replace(
        end=select(moved, State(t, y), start),
        tally=tally.counting(moved, diagnostics)._replace(status=status),
        closing_step=(moved, diagnostics),
    )
