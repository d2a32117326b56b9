"""The reverse sweep of a loop, with binomial checkpointing (Griewank, 1992).

Only `checkpoints` carries are kept at a time, and the rest are computed again. The schedule is
worked out as the sweep runs, so it serves loops of unknown length.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, unvmap_max
from jax import Array, lax

from .._backend.traced import Together
from .._backend.trees import select
from .._linalg.dense import pick
from .passes import Carry, Loop, Progress, advance, read, repeat, write

_CHEAP_BYTES = 2**24
_OPEN_ENDED_RANGE = 64, 4096


class _Cotangents(NamedTuple):
    constants: Any
    state: Any
    inputs: Any


class _Entry(NamedTuple):
    """The carry before a pass, and the pass's decisions, which undoing it must not make anew."""

    carry: Carry
    running: Array
    moved: Array
    slot: Any  # these two are None if nothing is saved
    saved: Any
    notes: Any


class _Schedule(NamedTuple):
    stack: _Entry  # checkpoints; above the top one, an entry for each pass about to be undone
    indices: Array  # of the checkpoints' passes
    depth: Array  # the top checkpoint's place
    end: Array  # the passes from here on are already undone
    settled: Array  # the true end of the run has been found
    total: _Cotangents


def default_checkpoints(loop: Loop, carry_bytes: int) -> int:
    """Keep every pass if that is cheap, or else √(2n): the fewest that repeat no pass twice."""
    cheap = _CHEAP_BYTES // max(carry_bytes, 1)
    if loop.open_ended:  # keep fewer, since most of them may never be used
        return min(max(cheap // 4, _OPEN_ENDED_RANGE[0]), _OPEN_ENDED_RANGE[1])
    return loop.length if loop.length <= cheap else math.isqrt(2 * loop.length) + 1


def sweep_back(
    loop: Loop,
    lanes: int,
    bodies: Together,
    start: Carry,
    running: Array,
    inputs: Any,
    passes: Array,
    wanted: Any,
    cotangents: tuple[Any, Any],
) -> _Cotangents:
    """Return the cotangents of the `wanted` constants, the first state and the inputs."""
    of_state, of_records = cotangents
    varied, held = eqx.partition(bodies, wanted)
    forward, zero, yes = bodies.each()[0], jnp.zeros((), int), jnp.array(True)
    has_state = bool(jax.tree.leaves(start.state))
    carry_bytes = lanes * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(start))
    kept = max(1, min(loop.checkpoints or default_checkpoints(loop, carry_bytes), loop.length))

    def pull_back(total: _Cotangents, index: Array, entry: _Entry, later: Any) -> _Cotangents:
        def replay(varied: Together, state: Any, one_input: Any) -> tuple:
            body = eqx.combine(varied, held).each()[-1]
            function = partial(body, index, state, entry.carry.info, one_input)
            if has_state:
                return function(later, entry.notes), entry.moved
            result = function()
            return (None, result.record), entry.moved & result.moved

        def of_record(rows: Any, slot: Array, saved: Array) -> Any:
            return jax.tree.map(lambda x: jnp.where(saved, x, 0), read(rows, slot))

        record = loop.for_each_store(of_record, of_records, entry.slot, entry.saved)
        _, pull, moved = jax.vjp(
            replay, varied, entry.carry.state, read(inputs, index), has_aux=True
        )
        constants, state, one_input = pull((total.state, record))
        # Selected, not multiplied: a pass that failed may have NaN derivatives.
        constants = select(moved, constants, _zeros(constants))
        one_input = select(moved, one_input, read(total.inputs, index))
        return _Cotangents(
            jax.tree.map(jnp.add, total.constants, constants),
            select(moved, state, total.state),
            write(total.inputs, one_input, index),
        )

    def undo(total: _Cotangents, first: Array, end: Array, entry_at: Callable, last: Any) -> Any:
        """Undo the passes from `first` to `end`, which left the state `last`."""

        def undo_pass(count: Array, _: Array, data: tuple) -> tuple[tuple, Array]:
            entry = entry_at(index := end - 1 - count)
            total = pull_back(data[0], index, entry, data[1])
            # This run may have ended sooner than the first, and left no entry for a later pass.
            return (total, select(entry.moved, entry.carry.state, data[1])), yes

        return repeat(undo_pass, Progress(zero, zero, yes, (total, last)), end - first).data[0]

    def one_segment(schedule: _Schedule) -> _Schedule:
        """Advance from the top checkpoint to the next, or undo the remaining passes if they fit."""
        stack, indices, depth, end, settled, total = schedule
        first, top = pick(indices, depth), read(stack, depth)
        fits = end - first <= kept + 1 - depth
        stop = jnp.where(fits, end, first + _stride(end - first, kept - depth))

        def taped(index: Array, active: Array, data: tuple) -> tuple[tuple, Array]:
            carry, result = advance(forward, index, active, data[0], inputs)
            entry = _Entry(data[0], active, result.moved, result.slot, result.saved, result.notes)
            place = depth + jnp.where(fits, index - first, 1)
            return (carry, write(data[1], entry, place)), result.running

        progress = Progress(first, first, top.running, (top.carry, stack))
        _, made, running, (carry, stack) = repeat(taped, progress, stop)
        # Store the next checkpoint. If none is needed, the write goes to a spare place.
        above = jnp.where(fits, kept + 1, depth + 1)
        stack = write(stack, blank._replace(carry=carry, running=running), above)

        def entry_at(index: Array) -> _Entry:
            entry = read(stack, depth + index - first)
            return entry._replace(moved=entry.moved & (index < made))

        # Round-off can give this run more passes than the first. The schedule then starts again.
        undoes = fits & (settled | (end >= loop.length) | ~unvmap_any(running))
        later = end + jnp.minimum(end // 8 + 16, loop.length - end)
        total = undo(total, first, jnp.where(undoes, end, first), entry_at, carry.state)
        depth = jnp.where(fits, jnp.where(undoes, depth - 1, 0), above)
        end = jnp.where(undoes, first, jnp.where(fits, later, end))
        return _Schedule(stack, write(indices, stop, above), depth, end, settled | undoes, total)

    total, end = _Cotangents(_zeros(varied), of_state, _zeros(inputs)), unvmap_max(passes)
    if has_state:
        notes = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), forward.shapes.notes)
        places = loop.for_each_store(lambda: zero), loop.for_each_store(lambda: yes)
        blank = _Entry(start, running, yes, *places, notes)
        stack = jax.tree.map(lambda x: lax.empty((kept + 2, *x.shape), x.dtype), blank)
        schedule = _Schedule(
            write(stack, blank, zero), jnp.zeros(kept + 2, int), zero, end, ~yes, total
        )
        total = lax.while_loop(lambda schedule: schedule.end > 0, one_segment, schedule).total
    else:
        total = undo(total, zero, end, lambda i: _Entry(start, yes, i < passes, i, yes, None), None)

    # A member that blows up has infinite derivatives. If the loss ignores it, it must add 0.
    left_out = jnp.array(True)
    for leaf in jax.tree.leaves(cotangents):
        left_out &= jnp.all(leaf == 0)
    return jax.tree.map(lambda leaf: jnp.where(left_out & jnp.isnan(leaf), 0, leaf), total)


def _stride(passes: Array, places: Array) -> Array:
    """Return the distance to the next checkpoint, with `places` of them left for `passes` passes.

    c places and r repetitions undo β(c, r) = (c + r)! / (c! r!) passes. Of the strides that repeat
    the fewest passes this is the longest, which makes the fewest segments.
    """

    def one_more(found: tuple) -> tuple:
        repeats, _, before, reach = found
        grown = jnp.round(reach.astype(float) * (places + repeats + 1) / (repeats + 1))
        return repeats + 1, before, reach, jnp.minimum(grown, 2.0**30).astype(int)

    one = jnp.ones_like(passes)
    _, earlier, before, _ = lax.while_loop(
        lambda found: (found[3] < passes) & (places > 1), one_more, (one, 0 * one, one, places + 1)
    )
    stride = jnp.maximum(jnp.minimum(before, passes - (before - earlier)), 1)
    return jnp.where(places > 1, jnp.minimum(stride, passes - 1), passes - 1)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
