"""The closing step onto t1, after relaxed steps."""

import jax
import jax.numpy as jnp

from .._jax.trees import select
from .._projection.stepper import Stepper
from .._status import CLOSING, Status
from .clocks import Clock
from .loop import Settings
from .partial_steps import partial_steps
from .records import Run, State


def close(stepper: Stepper, clock: Clock, run: Run, settings: Settings) -> Run:
    start, info, t1 = run.end, run.info, clock.t1
    wanted, starts = info.status == CLOSING, State(start.t[None], start.y[None])
    step = partial_steps(stepper, starts, t1[None], wanted.astype(int), settings, diagnose=True)
    y, diagnostics = jax.tree.map(lambda leaf: leaf[0], (step.ys, step.diagnostics))
    moved = wanted & (step.status == Status.SUCCESS.value)
    status = jnp.where(wanted, step.status, info.status)
    return run._replace(
        end=select(moved, State(t1, y), start),
        info=info.counting(moved, diagnostics, step.counters)._replace(status=status),
        closing_step=(moved, diagnostics),
    )
