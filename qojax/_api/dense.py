"""The solution between its nodes."""

import dataclasses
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
from .._backend.compat import eagerly
from .._backend.conventions import own_conventions
from .._backend.trees import stop_gradient
from .._inputs.functions import trace_functions
from .._inputs.request import Request, check_request
from .._inputs.state import Layout, as_arrays, concrete
from .._loop.controllers import time_round_off
from .._loop.partial_steps import partial_steps
from .._loop.records import State
from .equation import stepper_maker


class _Source:
    """The user's own functions and `args`, kept so that unpickling can trace them again."""

    def __init__(self, given: dict | None = None) -> None:
        self.given = given

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source)  # the request already says what they compute

    def __hash__(self) -> int:
        return 0


class Dense(eqx.Module):
    """The data needed to step from a node to any time. Batch axes come first."""

    request: Request
    parameters: list
    nodes: State  # NaN past the last node
    origin: float = eqx.field(static=True, default=0.0)  # the nodes' times are counted from here
    source: _Source = eqx.field(static=True, default=_Source())

    @property
    def t1(self) -> Array:
        return self.request.timing.t1

    def traced_from(self, request: Request, **given: Any) -> "Dense":
        """Keep the arguments of `trace_functions`, unless the functions hold traced values."""

        def is_traced(leaf: Any) -> bool:
            return isinstance(leaf, jax.core.Tracer)

        if any(map(is_traced, jax.tree.leaves(request.functions))):
            return self
        with eagerly():  # the values of `args` are among the parameters
            given = jax.tree.map(
                lambda x: jnp.zeros(x.shape, x.dtype) if is_traced(x) else x, given
            )
        return dataclasses.replace(self, source=_Source(given))

    def __deepcopy__(self, memo: Any = None) -> "Dense":
        return self

    __copy__ = __deepcopy__

    def __reduce__(self) -> Any:
        if self.source.given is None:
            raise TypeError(
                "This solution with `dense=True` cannot be pickled, as its functions closed over "
                "traced values. Pass those in `args`, or store `sol.evaluate(times)`."
            )
        request, timing, layout = self.request, self.request.timing, self.request.functions.layout
        stored = {name: getattr(request, name) for name in _OF_THE_REQUEST}
        stored |= {"span": (timing.t0, timing.t1), "origin": self.origin, "nodes": self.nodes[:3]}
        stored |= {"adaptive": timing.adaptive, "breaks": timing.breaks is not None}
        stored |= {"state": layout.unflatten(jnp.zeros(layout.size, layout.dtype))}
        return restored, (self.source.given, self.parameters, stored)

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
        return call_compiled(
            _evaluate, dataclasses.replace(self, origin=0.0, source=_Source()), times
        )

    def trimmed(self, steps: int) -> "Dense":
        """Trim the nodes to a power of two, so that `evaluate` seldom compiles again."""
        axis, count = self.t1.ndim, 1 << steps.bit_length()
        nodes = jax.tree.map(lambda rows: rows[(slice(None),) * axis + (slice(count),)], self.nodes)
        return dataclasses.replace(self, nodes=nodes)


_OF_THE_REQUEST = "tableau", "projection", "scale", "watched", "tuned"


@own_conventions()
def restored(given: dict, parameters: list, stored: dict) -> Dense:
    """Unpickle a `Dense`. Pickles name this function, and hold only user inputs and the nodes."""
    (t0, t1), state = stored["span"], stored["state"]
    functions, own = trace_functions(Layout.of(state), **given)
    batch, arrays = np.shape(t1), partial(eqx.partition, filter_spec=eqx.is_array)
    shapes = [jax.ShapeDtypeStruct(x.shape[len(batch) :], x.dtype) for x in parameters]
    if [x.shape for x in own] != [x.shape for x in shapes[: len(own)]]:
        raise ValueError("The functions of a pickled dense solution have changed. Solve again.")
    leaves, rest = arrays((stored["tableau"], stored["projection"]))
    method, projection = eqx.combine(jax.tree.map(lambda x: x[(0,) * len(batch)], leaves), rest)
    options = {
        "steps": None if stored["adaptive"] else 1,
        "breaks": [0.5] if stored["breaks"] else None,
    }
    request = check_request(
        functions,
        (0, 1),
        lambda: (state, shapes),
        1,
        method=method,
        projection=projection,
        **options,
    )
    leaves, rest = arrays(request)
    leaves = jax.tree.map(lambda x: jnp.broadcast_to(x, (*batch, *x.shape)), leaves)
    request = eqx.tree_at(lambda x: (x.timing.t0, x.timing.t1), eqx.combine(leaves, rest), (t0, t1))
    request = dataclasses.replace(request, **{name: stored[name] for name in _OF_THE_REQUEST})
    return Dense(request, parameters, State(*stored["nodes"]), stored["origin"], _Source(given))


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
