"""The loop under every solve, with derivatives of any order. It knows nothing of equations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend import sweeps
from .._backend.traced import together, trace
from .._backend.trees import select, stop_gradient
from .passes import Carry, Loop, Progress, advance, repeat, write
from .reverse import sweep_back

_REPORTS, _LONGEST_SILENCE = 100, 1024


class Ended(NamedTuple):
    state: Any
    info: Any
    records: Any
    noted: Any  # the last notable state, or else the first; it has no derivative


def iterate(
    body: Callable,
    state: Any,
    info: Any,
    loop: Loop,
    running: Array,
    inputs: Any = None,
    replay: Callable | None = None,
    report: Callable[[Any, Any], Array] | None = None,
    feedback: tuple[Any, Callable[[Any, Any], Any]] | None = None,
) -> Ended:
    """Call `body(index, state, info, inputs[index])` until it stops, or `loop.length` times.

    The body returns an `Advance`. `state` and the records are differentiable in any mode and to any
    order; `info` is not.

    Reverse mode differentiates `replay(index, state, info, input, next state, notes)`, which
    returns the pass's state and record. A loop without `state` needs none: its passes are
    independent, and fill the slot of their index.

    `report` is a pytree that is called now and then with the state before and after some passes,
    and returns 0 to go on.

    `feedback` is some arrays that the body closes over, and a function that picks leaves of the
    last state and the records. Derivatives get those leaves in their place.
    """
    state, info, running = jax.tree.map(_strongly_typed, (state, info, running))
    one_input = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    examples = jax.ShapeDtypeStruct((), jnp.result_type(int)), state, info, one_input
    traced = [trace(body, *examples)]
    shapes = traced[0].shapes
    if replay is not None:
        notes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes.notes)
        traced.append(trace(replay, *examples, state, notes))
    effects, traced = traced[0].jaxpr.effects, together(traced)
    operands, structure = jax.tree.flatten((traced, state, inputs, info, running, report))

    pairs, longer = (), loop
    if feedback is not None:
        results, shape = jax.tree.flatten((state, shapes.record))
        picked = jax.tree.leaves(feedback[1](*shape.unflatten(range(len(results)))))
        replaced = dict(zip(map(id, jax.tree.leaves(feedback[0])), picked, strict=True))
        pairs = tuple((i, replaced[id(x)]) for i, x in enumerate(operands) if id(x) in replaced)
        longer = loop._replace(length=min(2 * loop.length + 64, 2**31 - 2))  # it may need more

    def forward(first: bool, *operands: Array) -> tuple:
        traced, state, inputs, info, running, report = jax.tree.unflatten(structure, operands)
        start = Carry(state, info), running, inputs, report if first else None
        end = _sweep(loop if first else longer, traced.each()[0], *start)
        carry, records, noted = end.data
        return (carry.state, records), (carry.info, noted), end.passes

    def backward(lanes: int, passes: Array, operands: list, wanted: list, cotangents: Any) -> list:
        flags = jax.tree.unflatten(structure, [i in wanted for i in range(len(operands))])
        traced, state, inputs, info, running, _ = jax.tree.unflatten(structure, operands)
        start = Carry(state, info), running, inputs, passes
        found = sweep_back(longer, lanes, traced, *start, flags[0], cotangents)
        leaves = jax.tree.leaves(found[0], is_leaf=lambda x: x is None) + jax.tree.leaves(found[1:])
        return [leaves[i] for i in wanted]

    def stacked(slots: int, record: Any) -> Any:
        return jax.tree.map(lambda x: x.update(shape=(slots, *x.shape), weak_type=False), record)

    state_type, info_type, count = jax.tree.map(jax.typeof, (state, info, jnp.zeros((), int)))
    records = loop.for_each_store(stacked, loop.slots, shapes.record)
    types = (
        (state_type, records),
        (info_type, None if shapes.notable is None else state_type),
        count,
    )
    differentiable = len(jax.tree.leaves((traced, state, inputs)))
    ways = partial(forward, True), partial(forward, False), backward
    swept = sweeps.Sweeps(*ways, pairs, differentiable, types, effects)
    (state, records), (info, noted), _ = sweeps.loop(swept, operands)
    return Ended(state, info, records, noted)


def _sweep(
    loop: Loop, body: Any, carry: Carry, running: Array, inputs: Any, report: Callable | None
) -> Progress:
    def make_pass(index: Array, active: Array, data: tuple) -> tuple[tuple, Array]:
        (carry, result), (_, records, noted) = advance(body, index, active, data[0], inputs), data

        def store(rows: Any, record: Any, slot: Array, saved: Array) -> Any:
            return write(
                rows, jax.tree.map(lambda x: jnp.where(active & saved, x, jnp.nan), record), slot
            )

        records = loop.for_each_store(store, records, result.record, result.slot, result.saved)
        if result.notable is not None:
            noted = select(active & result.notable, stop_gradient(carry.state), noted)
        return (carry, records, noted), result.running

    def empty(slots: int, record: Any) -> Any:
        return jax.tree.map(lambda x: jnp.full((slots, *x.shape), jnp.nan, x.dtype), record)

    records, zero = loop.for_each_store(empty, loop.slots, body.shapes.record), jnp.zeros((), int)
    noted = None if body.shapes.notable is None else stop_gradient(carry.state)
    progress = Progress(zero, zero, running, (carry, records, noted))
    if report is None:
        return repeat(make_pass, progress, loop.length, counted=not loop.open_ended)

    def reported(progress: Progress) -> Progress:
        passes = progress.index // 8 if loop.open_ended else -(-loop.length // _REPORTS)
        stop = progress.index + jnp.clip(passes, 1, _LONGEST_SILENCE)
        after = repeat(make_pass, progress, jnp.minimum(stop, loop.length))
        stopped = unvmap_any(report(progress.data[0].state, after.data[0].state) > 0)
        return after._replace(index=jnp.where(stopped, loop.length, after.index))

    return lax.while_loop(
        lambda p: (p.index < loop.length) & unvmap_any(p.running), reported, progress
    )


def _strongly_typed(value: Any) -> Array:
    return lax.convert_element_type(value, jnp.result_type(value))
