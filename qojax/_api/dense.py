"""The solution between its nodes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.request import Request
from .._inputs.state import as_arrays, concrete
from .._jax.compile import call_compiled
from .._jax.trees import frozen
from .._loop.clocks import time_round_off
from .._loop.partial_steps import partial_steps
from .._loop.records import State
from .stepper import choose_stepper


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
    rising, wanted = frozen((direction * nodes.t, direction * ts))
    slack = time_round_off(rising[0], wanted, eps)
    reached = (wanted >= rising[0] - slack) & (wanted <= jnp.nanmax(rising) + slack)
    places = jnp.searchsorted(jnp.where(jnp.isnan(rising), jnp.inf, rising), wanted, "right") - 1
    starts = jax.tree.map(lambda rows: rows[jnp.where(reached, places.clip(0), 0)], nodes)
    ys = starts.y
    if ts.size:
        ends = jnp.where(reached, ts, starts.t)
        stepper = choose_stepper(dense.request, dense.parameters, nodes.y[0])[0].at_fixed_time()
        ys = partial_steps(stepper, starts, ends, jnp.array(len(ts)), dense.request.settings).ys
    ys = jnp.where(reached[:, None], ys, jnp.nan)
    return dense.request.functions.layout.unflatten(ys.reshape(*times.shape, ys.shape[-1]))
