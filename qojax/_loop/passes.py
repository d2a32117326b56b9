"""The passes of a loop, shared by its forward and reverse sweeps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.compat import PASS
from .._backend.trees import select, stop_gradient
from .._linalg.dense import pick


class Loop(NamedTuple):
    length: int  # the most passes
    open_ended: bool  # it usually stops before `length`
    slots: Any  # how many records; if a tuple, so are `record`, `slot` and `saved` of `Advance`
    checkpoints: int | None = None

    def for_each_store(self, function: Callable, *trees: Any) -> Any:
        return jax.tree.map(lambda slots, *x: function(*x) if slots else None, self.slots, *trees)


class Advance(NamedTuple):
    """What one pass of a body returns."""

    state: Any
    info: Any
    moved: Array  # if not, the old state stays, and this pass has no derivative
    running: Array
    record: Any = None
    slot: Any = None
    saved: Any = None  # if not, the slot is left NaN
    notable: Array | None = None  # keep the new state as `Ended.noted`
    notes: Any = None  # for the replay of this pass


class Carry(NamedTuple):
    state: Any
    info: Any


class Progress(NamedTuple):
    index: Array  # of the next pass, one for a whole batch  # pyright: ignore
    passes: Array  # how many this member has made
    running: Array
    data: Any


def repeat(make_pass: Callable, start: Progress, stop: Any, counted: bool = False) -> Progress:
    """Make passes up to the index `stop`: all of them if `counted`, else while any member runs.

    `make_pass(index, active, data)` returns the new data, and whether to go on. It is also called
    for members that are not active, and must change nothing for them.
    """

    def one_pass(progress: Progress) -> Progress:
        index, passes, running, data = progress
        data, going = make_pass(index, running, data)
        return Progress(index + 1, passes + running, running & going, data)

    def passes(start: Progress, last: Array) -> Progress:
        if counted:
            return lax.scan(lambda progress, _: (one_pass(progress), None), start, length=stop)[0]
        # One test for a whole batch: `vmap` would otherwise copy the records at every pass.
        return lax.while_loop(lambda p: (p.index < last) & unvmap_any(p.running), one_pass, start)

    passes.__name__ = PASS  # by this name, the native compiler knows where speed matters
    return jax.jit(passes)(start, stop)


def advance(body: Any, index: Array, active: Array, carry: Carry, inputs: Any) -> tuple:
    """Return the carry after a pass, and all that the body returned."""
    result: Advance = body(index, *carry, read(inputs, index))
    state = select(active & result.moved, result.state, carry.state)
    return Carry(state, select(active, stop_gradient(result.info), carry.info)), result


def write(buffers: Any, values: Any, index: Array) -> Any:
    def update(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, buffers, values)


def read(buffers: Any, index: Array) -> Any:
    return jax.tree.map(lambda buffer: pick(buffer, index), buffers)
