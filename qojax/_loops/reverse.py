"""The reverse sweep of a loop, with binomial checkpointing (Griewank, 1992).

Only `checkpoints` carries are kept at a time, and the rest are computed again. The schedule is
worked out as the sweep runs, so it serves loops of unknown length and compiles the body twice.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array, lax

from .._traced import Traced
from .._trees import select
from .sweep import Carry, Loop, Replay, advance, read, write

_CHEAP_BYTES = 2**24
_OPEN_ENDED_RANGE = 64, 512


class _Cotangents(NamedTuple):
    constants: Any
    state: Any
    inputs: Any


class _Stack(NamedTuple):
    """Checkpoints, each a position and the carry there. Apart, the top spares XLA a copy."""

    below: tuple[Array, Carry]
    depth: Array
    top: tuple[Array, Carry]


class _Progress(NamedTuple):
    stack: _Stack
    last: Array  # the pass to undo next
    later: Carry  # the carry after it
    total: _Cotangents


def default_checkpoints(loop: Loop, carry_bytes: int) -> int:
    """Everything while that is cheap; then √(2n), the fewest that repeat no pass twice."""
    cheap = _CHEAP_BYTES // carry_bytes
    if loop.open_ended:
        return min(max(cheap, _OPEN_ENDED_RANGE[0]), _OPEN_ENDED_RANGE[1])
    return loop.length if loop.length <= cheap else math.isqrt(2 * loop.length) + 1


def sweep_back(
    loop: Loop,
    body: Traced,
    start: Carry,
    inputs: Any,
    count: Array,
    wanted: Any,
    cotangents: tuple[Any, Any],
    checkpoints: int | None,
    lanes: int,
) -> _Cotangents:
    """Cotangents of the `wanted` constants, the first state and the inputs."""
    of_state, of_records = cotangents
    passes, has_state = unvmap_max(count), bool(jax.tree.leaves(start.state))
    varied, held = eqx.partition(body, wanted)
    carry_bytes = lanes * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(start))
    kept = max(1, min(checkpoints or default_checkpoints(loop, carry_bytes), loop.length))

    def descend(stack: _Stack, last: Array) -> _Stack:
        position, carry = stack.top
        stop = position + _stride(last + 1 - position, kept - stack.depth)
        carry = lax.fori_loop(
            position, stop, lambda index, carry: advance(body, index, carry, inputs)[0], carry
        )
        return _Stack(write(stack.below, stack.top, stack.depth), stack.depth + 1, (stop, carry))

    def undo_pass(progress: _Progress) -> _Progress:
        stack, last, later, total = progress
        if has_state:
            stack = lax.while_loop(lambda s: s.top[0] < last, partial(descend, last=last), stack)
        carry, index = stack.top[1], jnp.minimum(last, passes - 1)
        replay = Replay(jnp.array(True), later.state, later.tally)

        def one_pass(varied: Traced, state: Any, one_input: Any) -> tuple:
            result = eqx.combine(varied, held)(index, state, carry.tally, one_input, replay)
            return (result.state, result.record), (result.moved, result.slot, result.saved)

        (_, record), pull, (moved, slot, saved) = jax.vjp(
            one_pass, varied, carry.state, read(inputs, index), has_aux=True
        )
        if loop.slots:
            record = select(saved, read(of_records, slot), _zeros(record))
        constants, state, one_input = pull((total.state, record))
        # Selected, not multiplied: a pass that failed may have NaN derivatives.
        counts = carry.running & moved & (last < passes)
        total = _Cotangents(
            jax.tree.map(lambda a, b: a + jnp.where(counts, b, 0), total.constants, constants),
            select(counts, state, total.state),
            write(total.inputs, select(counts, one_input, _zeros(one_input)), index),
        )
        if has_state:
            depth = jnp.maximum(stack.depth - 1, 0)
            stack = _Stack(stack.below, depth, read(stack.below, depth))
        return _Progress(stack, last - 1, carry, total)

    top = jnp.zeros((), int), start
    below = jax.tree.map(lambda leaf: jnp.zeros((kept, *leaf.shape), leaf.dtype), top)
    stack = _Stack(below, jnp.zeros((), int), top)
    total = _Cotangents(_zeros(varied), of_state, _zeros(inputs))
    # The first round undoes nothing: it finds the carry that the last pass left.
    last = jnp.where(passes > 0, passes, -1) if has_state else passes - 1
    progress = _Progress(stack, last, start, total)
    total = lax.while_loop(lambda progress: progress.last >= 0, undo_pass, progress).total

    # A member on its way to infinity has infinite derivatives. If the loss left it out, it adds 0.
    left_out = jnp.array(True)
    for leaf in jax.tree.leaves(cotangents):
        left_out &= jnp.all(leaf == 0)
    return jax.tree.map(lambda leaf: jnp.where(left_out & jnp.isnan(leaf), 0, leaf), total)


def _stride(passes: Array, places: Array) -> Array:
    """How far to go before the next checkpoint, with `places` of them left for `passes` passes.

    c places and r repetitions undo β(c, r) = (c + r)! / (c! r!) passes.
    """

    def one_more(found: tuple) -> tuple:
        repeats, _, before, reach = found
        grown = jnp.round(reach.astype(float) * (places + repeats + 1) / (repeats + 1))
        return repeats + 1, before, reach, jnp.minimum(grown, 2.0**30).astype(int)

    one = jnp.ones_like(passes)
    _, earlier, before, reach = lax.while_loop(
        lambda found: (found[3] < passes) & (places > 1), one_more, (one, 0 * one, one, places + 1)
    )
    stride = jnp.maximum(jnp.maximum(earlier, passes - (reach - before)), 1)
    return jnp.where(places > 1, jnp.minimum(stride, passes - 1), passes - 1)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
