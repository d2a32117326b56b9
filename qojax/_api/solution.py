"""What a solve returns."""

import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._status import EXPLANATIONS, Status
from .dense import Dense


@jax.tree_util.register_pytree_node_class
class Stats(dict):
    """A dict whose entries can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"`stats` has no {name!r}; it has {sorted(self)}.") from None

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, values: list) -> "Stats":
        return cls(zip(names, values, strict=True))


class EventRecords(eqx.Module):
    """How often an event fired, when, and the states before any reset. NaN past `count`."""

    count: Array
    ts: Array
    ys: Any


class Solution(eqx.Module):
    """The result of `solve`, or of `solve_batch` with the batch axis first in every field.

    Attributes:
        ts: the saved times; NaN where not reached. An eager `save_at="steps"` is trimmed.
        ys: the states at those times, or what `observe` makes of them, time axis first.
        t_final: the last good time, after a failure too.
        y_final: the state there.
        status: a `Status` code.
        stats: a dict, also readable by attribute, with these entries.
            `steps` and `rejected` count the accepted and the rejected steps.
            `released` counts steps whose dissipated functions had no root, and fell by themselves.
            `widened` counts steps in which the default strategy went beyond the step's own slopes.
            `orthogonal` counts steps by `Orthogonal()`, which may move unlisted linear invariants.
            `overlong` is how many times too long a named strategy's corrections were, or 0 if they
            did no harm.
            `moved` is how far `y0` was from the given levels and the constraints.
            `max_correction` is the length of the longest projection.
            `defect` is how fast the equation itself changes each invariant; 0 if it is conserved.
            `diagnostics=True` adds `correction`, `gamma`, `angle` and `newton_iterations` per step.
        events: for each event, its `count`, `ts` and `ys`.
        dense: what `evaluate` needs.
        carried: what `resume` needs.
    """

    ts: Array
    ys: Any
    t_final: Array
    y_final: Any
    status: Array
    stats: Stats
    events: tuple[EventRecords, ...] = ()
    dense: Dense | None = None
    carried: dict[str, Array] = eqx.field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict) -> None:
        defaults = {"events": (), "dense": None, "carried": {}}  # older pickles lack these
        vars(self).update(defaults | state)

    @property
    def evaluate(self) -> Callable[[Any], Any]:
        """`evaluate(t)`: the state at any times, on the manifold; NaN where not reached."""

        # Not a method: `jax.jit(sol.evaluate)` would hash the solution's arrays.
        def evaluate(t: Any) -> Any:
            if self.dense is None:
                raise ValueError("`evaluate` needs the steps of the solve. Pass `dense=True`.")
            return self.dense(t)

        return evaluate

    @property
    def ok(self) -> Array:
        """Whether the solve reached `t1` or an event."""
        return self.status <= Status.EVENT.value

    @property
    def message(self) -> Any:
        """The status in words, with the time and a remedy; for a batch, a list of them."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`message` needs a concrete status. Read it outside `jit` and `vmap`.")
        times = _failure_times(*jax.lax.stop_gradient((self.t_final, self.ts, self.ys)))
        describe = np.vectorize(_describe, otypes=[object])
        return describe(np.asarray(self.status), times).tolist()


def resumed_from(earlier: Any, y0: Any, members: Any = None) -> tuple | None:
    """Return `earlier.y_final` and `earlier.carried`. One run may start all members of a batch."""
    if earlier is None:
        return None
    if not isinstance(earlier, Solution):
        raise TypeError(f"`resume` is a {type(earlier).__name__}. Give an earlier Solution.")
    parts = earlier.y_final, earlier.carried
    if members is not None and not np.ndim(earlier.status):
        parts = jax.tree.map(lambda x: jnp.broadcast_to(x, (members, *x.shape)), parts)
    theirs, own = (jax.tree.map(np.shape, x) for x in (parts[0], y0))
    if theirs != own:
        raise ValueError(
            f"`resume` ended on a state of shape {theirs}, but this solve starts from {own}. Give "
            "a solution of the same system; for a batch, use `solve_batch` or `vmap`."
        )
    return parts


def _register_for_export(kind: type, save: Callable, build: Callable) -> None:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"qojax.{kind.__name__}",
        serialize_auxdata=lambda names: json.dumps(save(names)).encode(),
        deserialize_auxdata=json.loads,
        from_children=build,
    )


_register_for_export(Stats, list, Stats.tree_unflatten)
_register_for_export(EventRecords, lambda _: None, lambda _, fields: EventRecords(*fields))
_register_for_export(Solution, lambda _: None, lambda _, fields: Solution(*fields))


def _failure_times(t_final: Array, ts: Array, ys: Any) -> np.ndarray:
    """Return the time of the first row that was reached but is NaN, or else the last good time."""
    times = np.asarray(ts)
    rows = next(np.asarray(leaf) for leaf in jax.tree.leaves(ys) if leaf.size or not times.size)
    lost = np.isnan(rows).any(tuple(range(times.ndim, rows.ndim))) & ~np.isnan(times)
    if not lost.any():
        return np.asarray(t_final)
    first = np.take_along_axis(times, lost.argmax(-1)[..., None], -1)[..., 0]
    return np.where(lost.any(-1), first, np.asarray(t_final))


def _describe(code: int, t: float) -> str:
    status = Status(code)
    return f"{status.name} at t = {t:.10g}. {EXPLANATIONS[status]}"
