"""`solve_batch`: many initial states, spread over devices that never talk during the solve."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._compile import call_compiled
from ._deliver import deliver
from ._inputs.request import Request, check_request
from ._inputs.state import Layout, as_arrays, as_state
from ._run import run
from ._solution import Solution
from ._solve import solve, with_more_room
from ._split import Split

_AXIS = "qojax_members"


class _Batch(eqx.Module):
    request: Request
    y0s: Any
    own_args: Any  # the parts of `args` with a row for each member; None elsewhere
    mesh: Mesh | None = eqx.field(static=True)


def solve_batch(
    f: Callable | Split,
    t_span: Any,
    y0s: Any,
    *,
    args: Any = None,
    args_axes: Any = None,
    devices: Sequence[jax.Device] | Mesh | None = None,  # pyright: ignore[reportInvalidTypeForm]
    throw: bool = False,
    **options: Any,
) -> Solution:
    """`solve` over the leading axis of `y0s`, with the batch axis first in the result.

    Each member has its own steps and status. An eager call warns with the number that failed.

    Args:
        args_axes: `vmap`'s `in_axes` for `args`; by default all members share them.
        devices: the devices, or a mesh, to spread the members over; by default all local ones.
        throw: raise if any member fails.
        options: those of `solve`.
    """
    check_options(options, "solve_batch")
    y0s = as_state(y0s, "y0s")
    members = batch_size(y0s, "y0s")
    request = check_request(f, t_span, Layout.of(y0s, 1), members, **options)
    own_args, shared_args = split_args(args, args_axes, members)
    mesh = _mesh(devices, y0s)

    def attempt(request: Request) -> Solution:
        batch, shared = _placed((_Batch(request, y0s, own_args, mesh), shared_args), mesh)
        return call_compiled(_run_batch, batch, shared)

    solution = attempt(request)
    while options.get("max_steps") is None and (roomier := with_more_room(request, solution)):
        request, solution = roomier, attempt(roomier)
    return deliver(solution, request, throw, batch=True)


def check_options(options: dict, caller: str) -> None:
    known = list(inspect.signature(solve).parameters)[3:]
    for name in options:
        if name not in known:
            raise TypeError(f"`{caller}` has no option `{name}`. Those of `solve` are {known}.")


def batch_size(states: Any, name: str) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(states)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(jnp.shape, states)}. Give every array the same "
            "leading axis, with one row for each member."
        )
    return lengths.pop()[0]


def split_args(args: Any, axes: Any, members: int) -> tuple[Any, Any]:
    """The parts of `args` that have a batch axis, with it moved to the front, and the rest."""

    def own(axis: int | None, part: Any) -> Any:
        if axis is None:
            return None
        part = (
            as_arrays(part, "args")
            if isinstance(part, list) or not jax.tree.leaves(part)[1:]
            else part
        )
        arrays = eqx.filter(part, eqx.is_array_like)
        for leaf in jax.tree.leaves(arrays):
            if not -np.ndim(leaf) <= axis < np.ndim(leaf) or leaf.shape[axis] != members:
                raise ValueError(f"shape {np.shape(leaf)} has no axis {axis} of length {members}")
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), arrays)

    def shared(axis: int | None, part: Any) -> Any:
        if axis is None:
            return part
        return (
            None
            if jax.tree.structure(own(axis, part)).num_nodes == 1
            else eqx.filter(part, eqx.is_array_like, inverse=True)
        )

    try:
        own_args, shared_args = (
            jax.tree.map(g, axes, args, is_leaf=lambda x: x is None) for g in (own, shared)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`args_axes` {axes!r} does not fit `args`: {error}. Give None or an axis for the "
            "whole of `args` or for each of its parts, as for `vmap`."
        ) from None
    return own_args, shared_args


def _merged(own: Any, shared: Any) -> Any:
    def either(mine: Any, ours: Any) -> Any:
        return ours if mine is None else mine

    return jax.tree.map(either, own, shared, is_leaf=lambda x: x is None)


def _mesh(devices: Any, y0s: Any) -> Mesh | None:
    if isinstance(devices, Mesh):
        devices = list(devices.devices.flat)
    elif isinstance(devices, jax.Device):
        devices = [devices]
    elif devices is None:
        if not jax.sharding.get_abstract_mesh().empty:
            return None  # the caller is placing the work
        first = jax.tree.leaves(y0s)[0]
        spread = not isinstance(first, jax.core.Tracer) and not getattr(
            first, "is_fully_addressable", True
        )
        devices = list(first.sharding.mesh.devices.flat) if spread else jax.local_devices()
        if len(devices) == 1 or len(first) < 2:
            return None
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(
            f"`devices` is {devices!r}. Give a list such as jax.devices()[:2], or a mesh."
        )
    return Mesh(np.array(devices), (_AXIS,))


def _placed(tree: Any, mesh: Mesh | None) -> Any:
    """Move arrays that are tied to other devices; `jit` would refuse them."""
    if mesh is None:
        return tree

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "committed", False):
            return leaf
        own = getattr(leaf.sharding, "mesh", None)
        if own is not None and list(own.devices.flat) == list(mesh.devices.flat):
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(place, tree)


def _run_batch(batch: _Batch, shared_args: Any) -> Solution:
    def members(y0s: Any, own_args: Any) -> Solution:
        return jax.vmap(lambda y0, own: run(batch.request, y0, _merged(own, shared_args)))(
            y0s, own_args
        )

    count = len(jax.tree.leaves(batch.y0s)[0])
    if batch.mesh is None or not count:
        return members(batch.y0s, batch.own_args)
    spare = -count % batch.mesh.size

    def filled(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([rows, jnp.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    rows = PartitionSpec(_AXIS)
    spread = jax.shard_map(members, mesh=batch.mesh, in_specs=rows, out_specs=rows, check_vma=False)
    solution = spread(*jax.tree.map(filled, (batch.y0s, batch.own_args)))
    return jax.tree.map(lambda leaf: leaf[:count], solution) if spare else solution
