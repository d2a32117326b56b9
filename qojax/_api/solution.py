"""What a solve returns, and the solution between its nodes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import program
from .._backend.cache import call_compiled
from .._backend.conventions import own_conventions
from .._backend.trees import stop_gradient
from .._inputs.request import Request
from .._inputs.state import as_arrays, concrete
from .._loop.controllers import time_round_off
from .._loop.partial_steps import partial_steps
from .._loop.records import State
from .._status import EXPLANATIONS, Status
from .plan import stepper_maker


class Dense(eqx.Module):
    """All that it takes to step from a node to any time. A batch's axes come first."""

    request: Request
    parameters: list
    nodes: State  # NaN past the last
    origin: float = eqx.field(static=True, default=0.0)  # from which its times are counted

    @property
    def t1(self) -> Array:
        return self.request.timing.t1

    def __reduce__(self) -> Any:
        raise TypeError(
            "A solution with `dense=True` holds compiled functions, and cannot be pickled. Store "
            "`sol.evaluate(times)`, or `dataclasses.replace(sol, dense=None)`."
        )

    @own_conventions()
    def __call__(self, t: Any) -> Any:
        times = as_arrays(t, "t")
        if not eqx.is_array(times) or times.dtype.kind == "c":
            raise TypeError(f"`t` is {t!r}. Give a real time, or an array of them.")
        times = times.astype(np.result_type(times.dtype, np.float32)) - self.origin
        known, t0, t1 = map(concrete, (times, self.nodes.t[..., 0], self.t1))
        if known is not None and t0 is not None and t1 is not None and not t0.ndim:
            slack = time_round_off(t0, known, max(np.finfo(x.dtype).eps for x in (known, t0)))
            if not np.all((known >= min(t0, t1) - slack) & (known <= max(t0, t1) + slack)):
                raise ValueError(
                    f"`t` is outside `t_span` ({t0 + self.origin}, {t1 + self.origin}). Keep the "
                    "times inside the span, or widen it."
                )
        return call_compiled(_evaluate, dataclasses.replace(self, origin=0.0), times)

    def trimmed(self, steps: int) -> "Dense":
        """To a power of two, so that `evaluate` seldom compiles again."""
        axis, count = self.t1.ndim, 1 << steps.bit_length()
        nodes = jax.tree.map(lambda rows: rows[(slice(None),) * axis + (slice(count),)], self.nodes)
        return dataclasses.replace(self, nodes=nodes)


def _evaluate(dense: Dense, times: Array) -> Any:
    if dense.t1.ndim:
        return eqx.filter_vmap(lambda member: _evaluate(member, times))(dense)
    nodes, eps = dense.nodes, jnp.finfo(times.dtype).eps
    ts, direction = times.ravel().astype(nodes.t.dtype), jnp.where(dense.t1 < nodes.t[0], -1, 1)
    rising, wanted = stop_gradient((direction * nodes.t, direction * ts))
    slack = time_round_off(rising[0], wanted, eps)
    reached = (wanted >= rising[0] - slack) & (wanted <= jnp.nanmax(rising) + slack)
    places = jnp.searchsorted(jnp.where(jnp.isnan(rising), jnp.inf, rising), wanted, "right") - 1
    starts = jax.tree.map(lambda rows: rows[jnp.where(reached, places.clip(0), 0)], nodes)
    ys = starts.y
    if ts.size:
        inputs = (
            dense.request,
            dense.parameters,
            nodes.y[0],
            starts,
            jnp.where(reached, ts, starts.t),
        )
        variant = lambda _: partial(_steps, differentiated=True)  # noqa: E731
        ys, _ = program.call(_steps, inputs, ys.shape[1], dense.request.tuned, variant)
    ys = jnp.where(reached[:, None], ys, jnp.nan)
    return dense.request.functions.layout.unflatten(ys.reshape(*times.shape, ys.shape[-1]))


def _steps(inputs: tuple, differentiated: bool = False) -> tuple[Array, None]:
    request, parameters, y0, starts, ends = inputs
    stepper = stepper_maker()(request, parameters, y0)[0].at_fixed_time()
    stepper = dataclasses.replace(stepper, differentiated=differentiated)
    return partial_steps(stepper, starts, ends, jnp.array(len(ends))).ys, None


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
        stats: a dict, also readable by attribute, of
            `steps`, `rejected`, `released` (steps whose dissipated functions had no root, and
            fell by themselves), `widened` (steps whose own slopes the default went beyond),
            `orthogonal` (steps by `Orthogonal()`, which may move unlisted linear invariants),
            `overlong` (how many times too long a named strategy's corrections were; 0 if they did
            no harm), `max_correction` (the longest projection) and `defect` (for each
            invariant, how fast the equation itself changes it; 0 if it is conserved). With
            `diagnostics=True` also `correction`, `gamma`, `angle` and `newton_iterations` per step.
        events: for each event, its `count`, `ts` and `ys`.
        dense: what `evaluate` needs.
    """

    ts: Array
    ys: Any
    t_final: Array
    y_final: Any
    status: Array
    stats: Stats
    events: tuple[EventRecords, ...] = ()
    dense: Dense | None = None

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"events": (), "dense": None, **state})  # older pickles lack them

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


def _failure_times(t_final: Array, ts: Array, ys: Any) -> np.ndarray:
    """The time of the first row that was reached and yet is NaN, or else the last good time."""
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
