"""The forward sweep of a loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._linalg.gram_schmidt import pick
from .._traced import Traced
from .._trees import frozen, select
from .._usually import usually_true

_REPORTS = 100
_LONGEST_SILENCE = 1024


class Advance(NamedTuple):
    """What one pass of the body returns. A stopped loop ignores all of it."""

    state: Any
    tally: Any
    moved: Array  # if not, the old state stays, and this pass has no derivative
    running: Array
    record: Any = None
    slot: Array | None = None
    saved: Array | None = None  # if not, the slot is left NaN
    notable: Array | None = None  # the new state replaces the landmark


class Carry(NamedTuple):
    state: Any
    tally: Any
    running: Array


class Replay(NamedTuple):
    """What the pass is known to leave behind, if `given`: the body need not solve for it again."""

    given: Array
    state: Any
    tally: Any


class Loop(NamedTuple):
    length: int
    open_ended: bool
    slots: int


class Progress(NamedTuple):
    index: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    carry: Carry
    records: Any
    count: Array  # of the passes that mattered  # pyright: ignore[reportIncompatibleMethodOverride]
    landmark: Any  # outside the carry, so that checkpoints do without it


def write(buffers: Any, values: Any, index: Array) -> Any:
    def update(buffer: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            buffer, value, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(update, buffers, values)


def read(buffers: Any, index: Array) -> Any:
    return jax.tree.map(lambda buffer: pick(buffer, index), buffers)


def advance(body: Traced, index: Array, carry: Carry, inputs: Any) -> tuple[Carry, Advance]:
    """One pass. Stopped members of a batch go through the motions and change nothing."""
    unknown = Replay(jnp.array(False), carry.state, carry.tally)
    result = body(index, carry.state, carry.tally, read(inputs, index), unknown)
    state = select(usually_true(carry.running & result.moved), result.state, carry.state)
    tally = select(usually_true(carry.running), frozen(result.tally), carry.tally)
    return Carry(state, tally, carry.running & result.running), result


def sweep(loop: Loop, body: Traced, carry: Carry, inputs: Any, report: Callable | None) -> Progress:
    records = jax.tree.map(
        lambda leaf: jnp.full((loop.slots, *leaf.shape), jnp.nan, leaf.dtype), body.shapes.record
    )

    def one_pass(progress: Progress) -> Progress:
        index, carry, records, count, landmark = progress
        after, result = advance(body, index, carry, inputs)
        if loop.slots:
            assert result.slot is not None and result.saved is not None
            blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), result.record)
            record = select(carry.running & result.saved, result.record, blank)
            records = write(records, record, result.slot)
        count += carry.running if loop.open_ended else 0
        if result.notable is not None:
            # A branch that is seldom taken costs less than a `select` of the whole state.
            new, old = frozen(after.state), landmark
            landmark = lax.cond(carry.running & result.notable, lambda: new, lambda: old)
        return Progress(index + 1, after, records, count, landmark)

    def until(stop: Array | int) -> Callable[[Progress], Array]:
        # One test for a whole batch: `vmap` would otherwise copy the records at every pass.
        return lambda progress: (progress.index < stop) & unvmap_any(progress.carry.running)

    def one_stretch(progress: Progress) -> Progress:
        assert report is not None
        stride = min(_LONGEST_SILENCE, -(-loop.length // _REPORTS)) if not loop.open_ended else 0
        stride = stride or jnp.clip(progress.index // 8, 1, _LONGEST_SILENCE)
        stop = jnp.minimum(progress.index + stride, loop.length)
        after = lax.while_loop(until(stop), one_pass, progress)
        told = report(progress.carry.state, after.carry.state)
        return after._replace(index=after.index + told)

    zero = jnp.zeros((), int)
    count = zero if loop.open_ended else zero + loop.length
    landmark = None if body.shapes.notable is None else frozen(carry.state)
    progress = Progress(zero, carry, records, count, landmark)
    if report is not None:
        progress = lax.while_loop(until(loop.length), one_stretch, progress)
    elif loop.open_ended:
        progress = lax.while_loop(until(loop.length), one_pass, progress)
    else:
        progress, _ = lax.scan(lambda p, _: (one_pass(p), None), progress, length=loop.length)
    return progress
