"""Choose how a solve is compiled: natively on a CPU if it can be, and otherwise by XLA."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .accelerator.bursts import in_bursts
from .compat import Target, as_function, avals_of, contains, equations, without_dead_code

_LONGEST_NATIVE, _LONGEST_IN_LANES = 2**17, 64  # entries of the state
# State entries in a block of members on XLA: what fits a CPU's cache, or an accelerator's memory.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**15, 2**24
_DONE_IN_PLACE = 200_000  # operations in a call; `kMinWorkPerTask` in jaxlib's lapack_kernels.cc
# At least jaxlib's estimate of the operations for an m × n matrix, over m · n · min(m, n).
_LAPACK_WEIGHTS = {
    **dict.fromkeys(("lu", "cholesky", "triangular_solve"), 1),
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 4),
    **dict.fromkeys(("eigh", "eig", "svd", "schur", "hessenberg", "tridiagonal"), 32),
}


class Job(NamedTuple):
    function: Callable  # (members that run together, *operands of one member) -> its results
    size: int  # of the state
    keeps_checkpoints: bool  # only then does the number of members matter to the function
    tuned: bool


def run(job: Job, target: Target, operands: Sequence[Array], batched: Any) -> list:
    flags = batched or [False] * len(operands)
    members = operands[flags.index(True)].shape[0] if batched else 0
    pairs = zip(operands, flags, strict=True)
    types = [jax.ShapeDtypeStruct(x.shape[int(flag) :], x.dtype) for x, flag in pairs]
    jaxprs: dict = {}

    def traced(lanes: int) -> Any:
        if (key := lanes * job.keeps_checkpoints) not in jaxprs:
            jaxprs[key] = without_dead_code(jax.make_jaxpr(partial(job.function, lanes))(*types))
        if contains(jaxprs[key], "custom_lin"):
            raise TypeError(
                "`f` or an invariant calls a `jax.custom_vjp` function, which has no forward mode. "
                "qojax needs that for `jvp`, and for second derivatives, even as grad of grad. "
                "Give the function a `jax.custom_jvp` rule instead."
            )
        return jaxprs[key]

    if jax.export.is_symbolic_dim(members):
        return jax.vmap(as_function(traced(1)), [0 if x else None for x in flags])(*operands)
    if job.tuned and target.keep and job.size <= _LONGEST_NATIVE and (members or not batched):
        from .native import runtime  # LLVM takes a while to load

        with contextlib.suppress(runtime.Unsupported):
            lanes = runtime.lanes_for(members, types) if job.size <= _LONGEST_IN_LANES else 1
            return runtime.call(traced(lanes), operands, flags, lanes, target)

    def on_xla(lanes: int) -> Callable:
        if target.cpu or not job.tuned or traced(lanes).effects:
            return as_function(traced(lanes))
        return in_bursts(traced(lanes), gathers=not target.partitioned)

    if not batched:
        return on_xla(1)(*operands)

    most = max((_CPU_BLOCK if target.cpu else _ACCELERATOR_BLOCK) // job.size, 1)
    safe = math.inf
    if target.cpu and target.devices > 1:
        safe = _most_for_lapack(traced(_block_size(members, most)))
    if target.partitioned and members <= safe:  # blocks would cut across the partition
        most = members
    lanes = _block_size(members, min(most, safe))
    return _in_blocks(on_xla(lanes), lanes, operands, flags)


def _block_size(members: int, most: Any) -> int:
    """Return the size of the fewest equal blocks of at most `most`."""
    return -(-members // -(-members // most)) if members else 1


def _most_for_lapack(jaxpr: Any) -> float:
    """Return how many members may run the jaxpr under one `vmap` on each of several devices.

    jaxlib hands a large batch of matrices to XLA's thread pool from a thread of that pool, which
    then waits. With a device on every core all the threads wait, for ever.
    """
    most = math.inf
    for equation in equations(jaxpr):
        if weight := _LAPACK_WEIGHTS.get(equation.primitive.name):
            matrices = avals_of(equation.invars)
            work = weight * max(x.size for x in matrices) * min(matrices[0].shape[-2:])
            work *= 3 if matrices[0].dtype.kind == "c" else 1
            most = min(most, max((_DONE_IN_PLACE - 1) // max(work, 1), 1))
    return most


def _in_blocks(function: Callable, lanes: int, operands: Sequence, batched: Sequence[bool]) -> list:
    """Work through a batch in equal blocks. The last is padded with copies of the last member."""
    members = len(operands[batched.index(True)])
    function = jax.vmap(function, [0 if flag else None for flag in batched])
    if members <= lanes:
        return function(*operands)
    count = -(-members // lanes)

    def blocked(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (count * lanes - members, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(count, lanes, *x.shape[1:])

    def one_block(block: list) -> list:
        return function(*(x if y is None else y for x, y in zip(operands, block, strict=True)))

    blocks = [blocked(x) if flag else None for x, flag in zip(operands, batched, strict=True)]
    return [y.reshape(count * lanes, *y.shape[2:])[:members] for y in lax.map(one_block, blocks)]
