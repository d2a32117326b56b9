"""Choose how a loop is compiled, from the platform, the batch and the size of the state."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import partial_eval

from .lapack import most_members_together
from .length import unrolled_length
from .one_kernel import as_one_kernel
from .unroll import unroll

# Compiling unrolled code takes longer the larger the state, which only a long run repays.
_ALWAYS_UNROLLED_STATE, _LARGEST_UNROLLED_STATE, _LONG_RUN = 4, 8, 10_000
_LONGEST_UNROLLED = 10_000  # operations in a forward loop: about ten seconds of compiling
_LARGEST_ONE_KERNEL_STATE = 128
# Up to this many members, one kernel each beats a dispatch for every operation.
_LARGEST_BATCH_IN_TURN = 4
# XLA runs operations in order on one thread while none of their buffers is larger.
_VECTOR_BYTES = 512
# A reverse sweep has its checkpoints, so it is past that anyway, and has more to dispatch.
_REVERSE_VECTOR_BYTES = 1536
# State entries in a block of members: what fits a CPU's cache, or an accelerator's memory.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**15, 2**24


class Placement(NamedTuple):
    several_devices: bool = False
    partitioned: bool = False  # XLA spreads the operands over them by itself


class Job(NamedTuple):
    function: Callable  # (members run together, *operands of one member) -> its results
    state_size: int
    passes: int  # at most
    reverse: bool
    tuned: bool
    placement: Placement


def run_plainly(job: Job, operands: Sequence[Array], batched: Sequence[bool] | None) -> list:
    if batched is None:
        return job.function(1, *operands)
    return _vectorised(job, len(operands[batched.index(True)]), batched)(*operands)


def run_on_accelerator(job: Job, operands: Sequence[Array], batched: Sequence[bool] | None) -> list:
    if batched is None or job.placement.partitioned:  # blocks would cut across the partition
        return run_plainly(job, operands, batched)
    most = _ACCELERATOR_BLOCK // job.state_size
    return _in_blocks(lambda lanes: _vectorised(job, lanes, batched), most, operands, batched)


def run_on_cpu(job: Job, operands: Sequence[Array], batched: Sequence[bool] | None) -> list:
    flags = batched or [False] * len(operands)
    members = len(operands[flags.index(True)]) if batched else 1
    if not members:
        return run_plainly(job, operands, batched)

    @cache
    def jaxpr(lanes: int) -> core.ClosedJaxpr:
        return _traced(partial(job.function, lanes), operands, flags)

    unrolled = job.tuned and _repays_unrolling(job, members, lambda: jaxpr(1).jaxpr)

    def for_block(undispatched: bool, lanes: int) -> Callable:
        if not unrolled and not batched:
            return partial(job.function, 1)
        if not unrolled:
            return _over_members(core.jaxpr_as_fun(jaxpr(lanes)), flags)
        if batched and lanes > 1:
            return lambda *block: unroll(jaxpr(lanes), block, flags, lanes)

        def alone(*block: Array) -> list:
            member = [x[0] if flag else x for x, flag in zip(block, flags, strict=True)]
            results = unroll(jaxpr(1), member, [False] * len(flags), 0, undispatched)
            return [result[None] for result in results] if batched else results

        return alone

    def run(undispatched: bool, most: int, *operands: Array) -> list:
        function = partial(for_block, undispatched)
        return _in_blocks(function, most, operands, flags) if batched else function(1)(*operands)

    most = _most_lanes(job, unrolled)
    if batched and job.placement.several_devices:
        safe = most_members_together(jaxpr(_lanes(members, most)).jaxpr)
        if job.placement.partitioned and (safe is None or members <= safe):
            return run_plainly(job, operands, batched)  # blocks would cut across the partition
        most = min(most, safe or most)
    in_turn = members <= _LARGEST_BATCH_IN_TURN and (unrolled or not batched)
    if job.tuned and in_turn and job.state_size <= _LARGEST_ONE_KERNEL_STATE:
        results = as_one_kernel(partial(run, True, 1), operands)
        if results is not None:
            return results
        if unrolled and job.state_size > _ALWAYS_UNROLLED_STATE:  # too many scalars to dispatch
            return run_on_cpu(job._replace(tuned=False), operands, batched)
    return run(False, most, *operands)


def _repays_unrolling(job: Job, members: int, jaxpr: Callable[[], core.Jaxpr]) -> bool:
    if job.state_size <= _ALWAYS_UNROLLED_STATE:
        return True
    if job.state_size > _LARGEST_UNROLLED_STATE or members * job.passes < _LONG_RUN:
        return False
    return unrolled_length(jaxpr()) <= _LONGEST_UNROLLED * (3 if job.reverse else 1)


def _most_lanes(job: Job, unrolled: bool) -> int:
    if not unrolled:
        return _CPU_BLOCK // job.state_size
    return (_REVERSE_VECTOR_BYTES if job.reverse else _VECTOR_BYTES) // jnp.zeros(()).itemsize


def _lanes(members: int, most: int) -> int:
    """The size of the fewest equal blocks of at most `most`."""
    count = -(-members // max(most, 1))
    lanes = -(-members // count)
    return min(most, -(-lanes // 8) * 8) if count > 1 and lanes > 8 else lanes  # whole SIMD vectors


def _over_members(function: Callable, batched: Sequence[bool]) -> Callable:
    return jax.vmap(function, [0 if flag else None for flag in batched])


def _vectorised(job: Job, lanes: int, batched: Sequence[bool]) -> Callable:
    return _over_members(partial(job.function, lanes), batched)


def _traced(function: Callable, operands: Sequence, batched: Sequence[bool]) -> core.ClosedJaxpr:
    """The jaxpr for one member, without its dead code."""
    pairs = zip(operands, batched, strict=True)
    shapes = [jax.ShapeDtypeStruct(x.shape[int(flag) :], x.dtype) for x, flag in pairs]
    closed = jax.make_jaxpr(function)(*shapes)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), True)
    return core.ClosedJaxpr(jaxpr, closed.consts)


def _in_blocks(
    for_block: Callable[[int], Callable], most: int, operands: Sequence, batched: Sequence[bool]
) -> list:
    """Work through a batch in equal blocks of at most `most`, filled up with its last member."""
    members = len(operands[batched.index(True)])
    if members <= max(most, 1):
        return for_block(members)(*operands)
    lanes = _lanes(members, most)
    count, function = -(-members // lanes), for_block(lanes)

    def blocked(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (count * lanes - members, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(count, lanes, *x.shape[1:])

    def one_block(block: list) -> list:
        return function(
            *(x if own is None else own for x, own in zip(operands, block, strict=True))
        )

    blocks = [blocked(x) if flag else None for x, flag in zip(operands, batched, strict=True)]
    return [y.reshape(count * lanes, *y.shape[2:])[:members] for y in lax.map(one_block, blocks)]
