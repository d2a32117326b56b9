"""`solve_batch`: many initial states, spread over devices that never talk during the solve."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.cache import call_compiled
from .._backend.compat import explicit_mesh
from .._backend.conventions import own_conventions
from .._inputs.calling import Split
from .._inputs.functions import trace_functions
from .._inputs.members import batch_size, own_times, split_args
from .._inputs.request import Request, check_option_names, check_request, keywords
from .._inputs.state import Layout, as_state
from .deliver import deliver, until_done
from .run import run
from .solution import Solution
from .solve import solve

_AXIS = "qojax_members"
_OTHER_FUNCTIONS = "conserve", "dissipate", "event", "observe"


class _Batch(eqx.Module):
    request: Request
    y0s: Any
    own: list  # the parameters with a row for each member
    times: dict  # the fields of the request's timing that have one
    mesh: Mesh | None = eqx.field(static=True)


@own_conventions()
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
        t_span: each end, and `save_at` too, may have a leading axis of members.
        args_axes: `vmap`'s `in_axes` for `args`; by default all members share them.
        devices: the devices, or a mesh, to spread the members over; by default all local ones.
        throw: raise if any member fails.
        **options: those of `solve`.
    """
    check_option_names(options, solve_batch, keywords(solve))
    y0s = as_state(y0s, "y0s")
    members = batch_size(y0s, "y0s")
    layout, others = Layout.of(y0s, 1), [options.pop(name, None) for name in _OTHER_FUNCTIONS]

    def traced(integers: type) -> tuple:
        own, shared = split_args(args, args_axes, members, integers)
        return *trace_functions(layout, shared, f, *others, own_args=own), jax.tree.leaves(own)

    try:  # floats neither wrap nor truncate, but cannot serve as indices
        functions, parameters, own = traced(float)
    except (TypeError, IndexError):
        functions, parameters, own = traced(int)

    def first() -> tuple:
        return jax.tree.map(_first_row, y0s), [*parameters, *map(_first_row, own)]

    t_span, options["save_at"], each = own_times(t_span, options.get("save_at"), members)
    request = check_request(functions, t_span, first, members, each is not None, own, **options)
    times = {} if each is None else each.for_timing(request.timing)
    mesh = _mesh(devices, y0s)

    def attempt(request: Request) -> Solution:
        batch, shared = _placed((_Batch(request, y0s, own, times, mesh), parameters), mesh)
        return call_compiled(_run_batch, batch, shared)

    request, solution = until_done(attempt, request)
    return deliver(solution, request, throw, batch=True)


def _first_row(rows: Any) -> Any:
    """Return row 0, or its shape if it is traced."""
    if (
        isinstance(rows, jax.core.Tracer)
        or not getattr(rows, "is_fully_addressable", True)
        or not len(rows)
    ):
        return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    return np.asarray(rows)[0]


def _mesh(devices: Any, y0s: Any) -> Mesh | None:
    if isinstance(devices, Mesh):
        devices = list(devices.devices.flat)
    elif isinstance(devices, jax.Device):
        devices = [devices]
    elif devices is None:
        first = jax.tree.leaves(y0s)[0]
        placed = jax.config.jax_default_device or explicit_mesh(jax.typeof(first))
        if placed or not jax.sharding.get_abstract_mesh().empty:
            return None  # the caller is placing the work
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


def _run_batch(batch: _Batch, shared: list) -> Solution:
    @jax.vmap
    def members(y0: Any, own: list, times: dict) -> Solution:
        timing = dataclasses.replace(batch.request.timing, **times)
        return run(dataclasses.replace(batch.request, timing=timing), y0, [*shared, *own])

    count = len(jax.tree.leaves(batch.y0s)[0])
    if batch.mesh is None or not count:
        return members(batch.y0s, batch.own, batch.times)
    spare = -count % batch.mesh.size

    def filled(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([rows, jnp.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    rows = PartitionSpec(_AXIS)
    spread = jax.shard_map(members, mesh=batch.mesh, in_specs=rows, out_specs=rows, check_vma=False)
    solution = spread(*jax.tree.map(filled, (batch.y0s, batch.own, batch.times)))
    return jax.tree.map(lambda leaf: leaf[:count], solution) if spare else solution
