"""The compiled part of a fit: the residuals, with their Jacobian or with a gradient.

Horizons, joins between segments and probes are all array inputs, so changing them compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.run import run
from .._backend.cache import compiled_for
from .._backend.trees import stop_gradient
from .._inputs.functions import Functions
from .._inputs.request import check_request
from .._inputs.state import Layout
from .parameters import Kinds, unpack


class Model(eqx.Module):
    """The unknowns are the fitted leaves, then the start of each segment of each trajectory."""

    functions: Functions
    arrays: list  # the functions' parameters, with None for each fitted leaf
    retrace: Callable | None  # rebuilds both from the unknowns, if these cannot be parameters
    options: dict[str, Any]
    dts: Any  # for each trajectory, in place of the option `dt`
    values: Any  # observed, by trajectory, time and entry
    observation: Layout
    kinds: Kinds = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    directions: Hashable = eqx.field(static=True)  # as in a request

    @property
    def state(self) -> Layout:
        return self.functions.layout

    @property
    def edges(self) -> np.ndarray:
        """The index of the time at which each segment starts, and the last."""
        return np.linspace(0, self.values.shape[1] - 1, self.segments + 1).round().astype(int)

    @property
    def owners(self) -> np.ndarray:
        """The segment of each time."""
        return np.searchsorted(self.edges[1:-1], np.arange(self.values.shape[1]), side="right")

    def starts(self, x: Any) -> Any:
        """Return the starts in the last axis of `x`, with axes (trajectory, segment, entry)."""
        shape = len(self.values), self.segments, self.state.size
        return x[..., -shape[0] * shape[1] * shape[2] :].reshape(x.shape[:-1] + shape)


class Stage(NamedTuple):
    ts: Any
    weights: Any  # 0 where nothing is observed, or outside this stage's horizon
    joined: Any  # for each segment, whether it starts where the last one ends
    gap_factors: Any  # for each entry of the state


class Shot(NamedTuple):
    """Every field has the trajectory as its first axis."""

    misfits: Any  # weighted errors, by time and entry
    gaps: Any  # weighted, from the end of each segment to the start of the next
    states: Any  # by time
    status: Any  # `status` and `t_final` are by segment
    t_final: Any


class Shooter:
    """Runs the model with forward or reverse derivatives, compiling each on first use."""

    def __init__(self, model: Model) -> None:
        self._push, self._pull = compiled_for(_push, model), compiled_for(_pull, model)

    def push(self, stage: Stage, x: np.ndarray, seeds: np.ndarray) -> tuple[Shot, tuple]:
        """Return the shot, and the changes of its misfits and gaps along each of the `seeds`."""
        return _on_host(self._push(stage, x, seeds))

    def pull(self, stage: Stage, x: np.ndarray, probe: np.ndarray, own: bool) -> tuple[Shot, Any]:
        """Return the shot and the gradient of |r|² if `own`, else of probe · r (r: residuals)."""
        return _on_host(self._pull(stage, x, probe, own))


def _on_host(results: Any) -> Any:
    return jax.tree.map(np.asarray, results)


def _push(model: Model, stage: Stage, x: Array, seeds: Array) -> tuple:
    def residuals(x: Array) -> tuple[tuple, Shot]:
        shot = _shoot(model, stage, x)
        return shot[:2], shot

    def along(seed: Array) -> tuple:
        return jax.jvp(residuals, (x,), (seed,), has_aux=True)[:0:-1]

    shots, changes = jax.vmap(along)(seeds)
    return jax.tree.map(lambda copies: copies[0], shots), changes


def _pull(model: Model, stage: Stage, x: Array, probe: Array, own: Array) -> tuple[Shot, Array]:
    def residuals(x: Array) -> tuple[Array, Shot]:
        shot = _shoot(model, stage, x)
        return jnp.concatenate([shot.misfits.ravel(), shot.gaps.ravel()]), shot

    r, pull, shot = jax.vjp(residuals, x, has_aux=True)
    cotangent = jnp.where(own, 2 * r, probe)
    # A failed solve is often a long one, and its gradient is of no use.
    return shot, lax.cond(jnp.any(shot.status), lambda: 0 * x, lambda: pull(cotangent)[0])


def _shoot(model: Model, stage: Stage, x: Array) -> Shot:
    state, edges = model.state, model.edges
    if model.retrace is None:
        fitted, functions = iter(unpack(model.kinds, x)), model.functions
        arrays = [next(fitted) if array is None else array for array in model.arrays]
    else:
        functions, arrays = model.retrace(x)
    # Shorter segments repeat their last time.
    indices = np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max() + 1), edges[1:, None])

    def solved(times: Array, y0: Any, options: dict[str, Any]) -> Any:
        given = functions.unobserved(), (times[0], times[-1]), lambda: (y0, arrays), 1
        request = check_request(*given, save_at=times, **options)
        # Ending steps on the times costs no more than stepping back to each, and compiles one loop.
        request = dataclasses.replace(request, lands_on_times=request.timing.adaptive)
        return run(request, y0, arrays)

    def trajectory(ts: Array, starts: Array, dt: Array | None) -> tuple:
        options = model.options if dt is None else {**model.options, "dt": dt}

        def segment(end: Array, inputs: tuple) -> tuple[Array, tuple]:
            times, start, join = inputs
            start = jnp.where(join, end, start)
            solution = solved(times, state.unflatten(start), options)
            notes = solution.status, solution.t_final
            ys = jax.vmap(state.flatten)(solution.ys)
            return state.flatten(solution.y_final), (start - end, ys, notes)

        inputs = ts[indices], starts, stage.joined
        if model.segments == 1:
            gaps, ys, notes = _in_one_row(lambda row: segment(starts[0], row)[1], inputs)
            return gaps[1:], ys[0], *notes
        gaps, ys, notes = lax.scan(segment, starts[0], inputs)[1]
        return gaps[1:], ys[model.owners, np.arange(len(ts)) - edges[model.owners]], *notes

    def misfit(t: Array, y: Array, values: Array, weights: Array) -> Array:
        # `observe` need not have a finite derivative where nothing was observed.
        y, own = jax.tree.map(
            lambda v: jnp.where(jnp.any(weights), v, stop_gradient(v)), (y, arrays)
        )
        observe = functions.observer(own)
        seen = y if observe is None else model.observation.flatten(observe(t, y))
        return weights * jnp.where(weights > 0, seen - values, 0)

    members = stage.ts, model.starts(x).astype(state.dtype), model.dts
    if len(stage.ts) == 1:
        gaps, ys, *notes = _in_one_row(lambda member: trajectory(*member), members)
    else:
        gaps, ys, *notes = jax.vmap(trajectory)(*members)
    misfits = jax.vmap(jax.vmap(misfit))(stage.ts, ys, model.values, stage.weights)
    return Shot(misfits, stage.gap_factors * gaps, ys, *notes)


def _in_one_row(function: Callable, rows: Any) -> Any:
    results = function(jax.tree.map(lambda leaf: leaf[0], rows))
    return jax.tree.map(lambda leaf: leaf[None], results)
