"""`solve_batch`: many initial states, spread over devices that need not communicate."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .._backend.cache import call_compiled
from .._backend.compat import explicit_mesh
from .._backend.conventions import own_conventions
from .._inputs.bounds import check_inside
from .._inputs.calling import Split
from .._inputs.functions import trace_functions
from .._inputs.members import batch_size, own_times, split_args, with_members
from .._inputs.request import Request, check_option_names, check_request, keywords
from .._inputs.state import Layout, as_state
from .deliver import deliver, until_done
from .run import run
from .solution import Solution, resumed_from
from .solve import solve

_AXIS = "qojax_members"


class _Batch(eqx.Module):
    request: Request
    y0s: Any
    own: list  # the parameters with a row for each member
    times: dict  # the fields of `request.timing` with a row for each member
    resumed: tuple | None
    mesh: Mesh | AbstractMesh | None = eqx.field(static=True)


@own_conventions()
def solve_batch(
    f: Callable | Split,
    t_span: Any,
    y0s: Any,
    *,
    args: Any = None,
    args_axes: Any = None,
    y0_axes: int | None = 0,
    devices: Sequence[jax.Device] | Mesh | None = None,  # pyright: ignore[reportInvalidTypeForm]
    throw: bool = False,
    **options: Any,
) -> Solution:
    """`solve` over the leading axis of `y0s`, with the batch axis first in the result.

    Each member has its own steps and status. An eager call warns with the number that failed.

    Args:
        t_span: each end, and `save_at` too, may have a leading axis of members.
        args_axes: `vmap`'s `in_axes` for `args`; by default all members share them.
        y0_axes: None if `y0s` is one state that all members share.
        devices: the devices, or a mesh, to spread the members over; by default those that
            `y0s` is on, or all local ones if an eager call is free to choose.
        throw: raise if any member fails.
        **options: those of `solve`.
    """
    check_option_names(options, solve_batch, keywords(solve))
    y0s = as_state(y0s, "y0s")
    y0s = with_members(y0s, y0_axes, args, args_axes, t_span, options.get("save_at"))
    members = batch_size(y0s, "y0s")
    resumed = resumed_from(options.pop("resume", None), y0s, members)
    names = "conserve", "dissipate", "mass", "domain"
    given: dict = {"f": f} | {name: options.pop(name, None) for name in names}
    layout, others = Layout.of(y0s, 1), {x: options.pop(x, None) for x in ("event", "observe")}

    def traced(integers: type) -> tuple:
        given["own_args"], given["args"] = split_args(args, args_axes, members, integers)
        return *trace_functions(layout, **given, **others), jax.tree.leaves(given["own_args"])

    try:  # floats neither wrap nor truncate, but cannot serve as indices
        functions, parameters, own = traced(float)
    except (TypeError, IndexError):
        try:
            functions, parameters, own = traced(int)
        except IndexError as error:
            error.add_note("If `y0s` is one state that all members share, pass y0_axes=None.")
            raise

    check_inside(given["domain"], None, layout)

    def first() -> tuple:
        return jax.tree.map(_first_row, y0s), [*parameters, *map(_first_row, own)]

    t_span, options["save_at"], each = own_times(t_span, options.get("save_at"), members)
    counted = 1 if jax.export.is_symbolic_dim(members) else members
    request = check_request(functions, t_span, first, counted, each is not None, own, **options)
    times = {} if each is None else each.for_timing(request.timing)
    inputs = jax.tree.leaves((request, y0s, own, parameters, resumed))
    mesh = _mesh(devices, y0s, any(isinstance(x, jax.core.Tracer) for x in inputs))

    def attempt(request: Request) -> Solution:
        batch, shared = _placed((_Batch(request, y0s, own, times, resumed, mesh), parameters), mesh)
        return call_compiled(_run_batch, batch, shared)

    request, solution = until_done(attempt, request)
    return deliver(solution, request, given, throw, batch=True)


def _first_row(rows: Any) -> Any:
    """Return row 0, or its shape if it is traced."""
    if (
        isinstance(rows, jax.core.Tracer)
        or not getattr(rows, "is_fully_addressable", True)
        or not rows.shape[0]
    ):
        return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    return np.asarray(rows)[0]


def _mesh(devices: Any, y0s: Any, traced: bool) -> Any:
    if isinstance(devices, Mesh):
        devices = list(devices.devices.flat)
    elif isinstance(devices, jax.Device):
        devices = [devices]
    elif devices is None:
        first = jax.tree.leaves(y0s)[0]
        kind, chosen = jax.typeof(first), jax.default_device.value
        if chosen or explicit_mesh(kind) or not jax.sharding.get_abstract_mesh().empty:
            return None  # the caller is placing the work
        if traced:  # a traced solve runs where its inputs are; their types show only a mesh
            mesh = kind.sharding.mesh
            return mesh if mesh.size > 1 else None
        devices = jax.local_devices()
        if getattr(first, "committed", False):
            mesh = getattr(first.sharding, "mesh", None)
            devices = list(first.devices() if mesh is None else mesh.devices.flat)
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


def _placed(tree: Any, mesh: Any) -> Any:
    """Move arrays that are tied to other devices; `jit` would refuse them."""
    if not isinstance(mesh, Mesh):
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
    def members(y0: Any, own: list, times: dict, resumed: Any) -> Solution:
        timing = dataclasses.replace(batch.request.timing, **times)
        return run(dataclasses.replace(batch.request, timing=timing), y0, [*shared, *own], resumed)

    count = jax.tree.leaves(batch.y0s)[0].shape[0]
    inputs = batch.y0s, batch.own, batch.times, batch.resumed
    if batch.mesh is None or not count:
        return members(*inputs)
    spare = -count % batch.mesh.size

    def filled(rows: jax.Array) -> jax.Array:
        return jnp.concatenate([rows, jnp.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    rows = PartitionSpec(batch.mesh.axis_names)
    spread = jax.shard_map(members, mesh=batch.mesh, in_specs=rows, out_specs=rows, check_vma=False)
    solution = spread(*jax.tree.map(filled, inputs))
    return jax.tree.map(lambda leaf: leaf[:count], solution) if spare else solution
