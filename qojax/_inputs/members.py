"""The inputs that may differ between members of a batch: `args`, the span and `save_at`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._loop.controllers import count_steps
from .state import as_arrays, concrete
from .times import Timing, coarsest_round_off


def batch_size(states: Any, name: str) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(states)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(jnp.shape, states)}. Give every array the same "
            "leading axis, with one row for each member."
        )
    return lengths.pop()[0]


def with_members(y0s: Any, y0_axes: Any, args: Any, axes: Any, t_span: Any, save_at: Any) -> Any:
    """Return the states with the batch axis first. A shared state is repeated for each member."""
    if y0_axes is not None:
        if type(y0_axes) is not int or any(
            x.ndim <= abs(y0_axes) - (y0_axes < 0) for x in jax.tree.leaves(y0s) if y0_axes
        ):
            raise ValueError(
                f"`y0_axes` is {y0_axes!r}. Give an axis of `y0s`, or None to share one state."
            )
        return jax.tree.map(lambda x: jnp.moveaxis(x, y0_axes, 0), y0s) if y0_axes else y0s
    own = jax.tree.leaves(split_args(args, axes, None, float)[0])
    ends = t_span if type(t_span) in (tuple, list) else ()
    times = [(x, 1) for x in ends] + [(save_at, 2)] * (not isinstance(save_at, str | range))
    own += [x for x, ndim in times if x is not None and jnp.asarray(x).ndim == ndim]
    if not own:
        raise ValueError(
            "With y0_axes=None nothing tells the members apart. Give `args_axes`, or a `t_span` "
            "or `save_at` with a row for each member."
        )

    def repeated(x: Any) -> Any:
        numpy = np if isinstance(x, np.ndarray) else jnp
        return numpy.broadcast_to(x, (len(own[0]), *x.shape))

    return jax.tree.map(repeated, y0s)


def split_args(args: Any, axes: Any, members: int | None, integers: type) -> tuple[Any, Any]:
    """Return the parts of `args` that have a batch axis, moved to the front, and the rest.

    Lists of Python integers become arrays of the type `integers`.
    """
    each_axis, structure = jax.tree.flatten(axes, is_leaf=_is_none)
    try:
        parts = zip(structure.flatten_up_to(args), each_axis, strict=True)
        pairs = [_split(part, axis, members, integers) for part, axis in parts]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`args_axes` {axes!r} does not fit `args`: {error}. Give None or an axis for the "
            "whole of `args` or for each of its parts, as for `vmap`. If `y0s` is one state that "
            "all members share, pass y0_axes=None."
        ) from None
    own, shared = (structure.unflatten([pair[side] for pair in pairs]) for side in (0, 1))
    return own, shared


def merge_args(own: Any, shared: Any) -> Any:
    """Undo `split_args` for one member, given its row of `own`."""
    return jax.tree.map(lambda a, b: b if a is None else a, own, shared, is_leaf=_is_none)


def _split(part: Any, axis: int | None, members: int | None, integers: type) -> tuple[Any, Any]:
    if axis is None:
        return None, part
    if isinstance(part, list) or len(jax.tree.leaves(part)) <= 1:
        plain = not any(map(eqx.is_array, jax.tree.leaves(part)))
        part = as_arrays(part, "args")
        if plain and isinstance(part, np.ndarray) and part.dtype.kind == "i":
            part = part.astype(integers)
    own, shared = eqx.partition(part, eqx.is_array_like)
    for shape in map(np.shape, jax.tree.leaves(own)):
        if not -len(shape) <= axis < len(shape) or members not in (None, shape[axis]):
            raise ValueError(f"shape {shape} has no axis {axis} of length {members}")
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), own), shared


def _is_none(node: Any) -> bool:
    return node is None


class OwnTimes(NamedTuple):
    t0: Any
    t1: Any
    rows: dict  # the fields of `Timing` with a row for each member

    def for_timing(self, timing: Timing) -> dict:
        """Return the rows in the precision of `timing`, and each member's count of fixed steps."""
        rows = {key: x.astype(getattr(timing, key).dtype) for key, x in self.rows.items()}
        if timing.count is not None and timing.dt is not None and rows.keys() & {"t0", "t1"}:
            given = self.t0, self.t1, timing.dt
            t0, t1, dt = (np.asarray(concrete(x), float) for x in given)
            counts = count_steps(t0, t1, dt, coarsest_round_off(*given), np)
            rows["count"] = np.minimum(np.nan_to_num(counts), timing.count).astype(int)
        return rows


def own_times(t_span: Any, save_at: Any, members: int) -> tuple[Any, Any, OwnTimes | None]:
    """Return `t_span` and `save_at` of the longest member, and all members' times if they differ.

    That member is checked like a single solve. Any other reports invalid times by its status.
    """
    try:
        given: dict = dict(zip(("t0", "t1"), t_span, strict=True))
    except (TypeError, ValueError):
        return t_span, save_at, None
    if not (save_at is None or isinstance(save_at, str | range)):
        given["save_times"] = save_at
    names = {"t0": "t_span", "t1": "t_span", "save_times": "save_at"}
    arrays = {key: as_arrays(value, names[key]) for key, value in given.items()}
    arrays = {key: x if eqx.is_array(x) else jnp.asarray(x) for key, x in arrays.items()}
    rows = {key: x for key, x in arrays.items() if x.ndim == 1 + (key == "save_times")}
    if not rows:
        return t_span, save_at, None
    for key, x in rows.items():
        if len(x) != members or not members:
            raise ValueError(
                f"`{names[key]}` has {len(x)} rows, but `y0s` has {members} members. Give one "
                "row for each, or one value for all."
            )
    t0, t1 = concrete(arrays["t0"]), concrete(arrays["t1"])
    spans = 0 if t0 is None or t1 is None else np.nan_to_num(abs(t1 - t0), nan=-1)
    longest = given | {key: x[int(np.argmax(spans))] for key, x in rows.items()}
    each = OwnTimes(arrays["t0"], arrays["t1"], rows)
    return (longest["t0"], longest["t1"]), longest.get("save_times", save_at), each
