"""Pictures of a run and of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._fit.parameters import entries_of, pack
from .._fit.result import Fit
from ._axes import axes_or_new, draw, with_legend


def drift(
    solution: Any,
    invariant: Callable[..., Any] | Sequence[Callable[..., Any]],
    *,
    args: Any = None,
    ax: Axes | None = None,
    label: str | None = None,
    relative: bool = False,
    log: bool = True,
    **style: Any,
) -> Axes:
    """Plot each invariant's change since the first saved state, against time.

    Args:
        solution: One trajectory or a batch, solved with `save_at`.
        invariant: `G(t, y, args)` or a list of them. Each value they return gets a line.
        args: What `G` takes as `args`; the same for every member of a batch.
        ax: Where to draw.
        label: The run's name in the legend.
        relative: Divide by the size of the first value, where that is not zero.
        log: Show the size of the change on a logarithmic axis, with exact zeros drawn at the
            level of round-off. Otherwise show the signed change, as suits a dissipated `G`.
    """
    functions = list(invariant) if isinstance(invariant, Sequence) else [invariant]
    if not functions or not all(map(callable, functions)):
        raise TypeError(f"`invariant` must be G(t, y, args) or a list of them; got {invariant!r}.")
    ts, ys = _trajectories(solution)
    curves = [curve for g in functions for curve in _evaluate(g, ts, ys, args)]
    ax = axes_or_new(ax)
    for name, values in curves:
        start = np.abs(values[:, :1])
        change = values - values[:, :1]
        if log:
            change = np.where(change == 0, _round_off(change, start), np.abs(change))
        if relative:
            change = change / np.where(start > 0, start, 1)
        text = label if len(curves) == 1 else f"{label}: {name}" if label else name
        draw(ax, [ts, change], text, style)
    quantity = "|G − G₀|" if log else "(G − G₀)" if relative else "G − G₀"
    ax.set(xlabel="t", ylabel=quantity + (" / |G₀|" if relative else ""))
    ax.set_yscale("log" if log else "linear")
    return with_legend(ax)


def phase_portrait(
    solution: Any,
    components: Sequence[int] = (0, 1),
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Plot two or three components of the state against one another.

    Args:
        solution: One trajectory or a batch, solved with `save_at`.
        components: Indices into the flattened state. A pytree's leaves are taken in JAX's order
            (a dict's by sorted key), and a complex number counts as its two parts.
        ax: Where to draw; for three components, Axes made with `projection="3d"`.
        label: The run's name in the legend.
    """
    ts, ys = _trajectories(solution)
    leaves = jax.tree.leaves(ys)
    parts = [("Re ", "Im ") if np.iscomplexobj(y) else ("",) for y in leaves]
    parts = [p for p, y in zip(parts, leaves, strict=True) for _ in range(y.size // ts.size)]
    names = [f"{part}y[{index}]" for index, entry in enumerate(parts) for part in entry]
    leaves = [np.stack([y.real, y.imag], -1) if np.iscomplexobj(y) else y for y in leaves]
    states = np.concatenate([leaf.reshape(*ts.shape, -1) for leaf in leaves], axis=-1)
    size, indices = states.shape[-1], np.asarray(components)
    well_formed = indices.shape in ((2,), (3,)) and indices.dtype.kind in "iu"
    if not well_formed or indices.min() < -size or indices.max() >= size:
        raise ValueError(
            f"`components` must be two or three indices into a state of size {size}; "
            f"got {components!r}."
        )
    if len(indices) == 3 and ax is not None and ax.name != "3d":
        raise ValueError('Three `components` need an `ax` made with projection="3d", or no `ax`.')
    ax = axes_or_new(ax, "3d" if len(indices) == 3 else None)
    draw(ax, [states[..., i] for i in indices], label, style)
    ax.set(**{f"{axis}label": names[i] for axis, i in zip("xyz", indices, strict=False)})
    return with_legend(ax)


def _trajectories(solution: Any) -> tuple[np.ndarray, Any]:
    """Times and states, with one batch axis before the time axis."""
    ts = np.asarray(solution.ts)
    if ts.ndim == 0 or ts.shape[-1] < 2:
        raise ValueError(
            '`solution` holds fewer than two states. Solve with save_at="steps" or an array of '
            "times."
        )
    shape = (ts.size // ts.shape[-1], ts.shape[-1])
    ys = jax.tree.map(lambda y: np.asarray(y).reshape(shape + np.shape(y)[ts.ndim :]), solution.ys)
    return ts.reshape(shape), ys


def _evaluate(
    g: Callable[..., Any], ts: np.ndarray, ys: Any, args: Any
) -> list[tuple[str, np.ndarray]]:
    """A name and a (member, time) array for each value that `g` returns."""
    at_each = jax.vmap(jax.vmap(lambda t, y: jnp.ravel(jnp.asarray(g(t, y, args)))))
    values = np.asarray(at_each(ts, ys))
    name, count = getattr(g, "__name__", "").strip("_").replace("<lambda>", ""), values.shape[-1]
    return [((name or "G") + (f"[{i}]" if count > 1 else ""), values[..., i]) for i in range(count)]


def _round_off(change: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A level for exact zeros on a logarithmic axis, no higher than any true change."""
    smallest = np.abs(change).min(where=np.abs(change) > 0, initial=np.inf)
    level = np.finfo(change.dtype).eps / 2 * np.where(start > 0, start, 1)
    return np.minimum(level, smallest)


_POINTS, _MOST_IN_THE_LEGEND = 400, 10


def fit(
    fit: Fit,
    ts: ArrayLike | None = None,
    *,
    level: float | None = 0.95,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Plot the data, the fitted curve and its confidence band, for each observed quantity.

    Args:
        fit: The result of `qojax.fit`.
        ts: The times of the curve; by default 400 over the record.
        level: The confidence that the band holds the true curve at a given time; None for no band.
        ax: Where to draw.
        label: The fit's name in the legend.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` is a {type(fit).__name__}. Give the result of `qojax.fit`.")
    if level is not None and not 0 < level < 1:
        raise ValueError(f"`level` is {level!r}. Give a fraction such as 0.95, or None.")
    data = fit._model().data
    times, batch = data["ts"], data["batch"]
    fine = np.linspace(times[:, 0], times[:, -1], _POINTS, axis=1) if ts is None else np.sort(ts)
    fine = np.broadcast_to(fine, (len(times), np.shape(fine)[-1]))
    one = jax.tree.map(lambda x: x[0, 0] if batch else x[0], data["observed"])
    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(one)]

    def columns(tree: Any, times: np.ndarray) -> np.ndarray:
        return np.moveaxis(pack(kinds, jax.tree.leaves(tree), times.shape), -1, 0)

    wanted, widths = fine if batch else fine[0], None
    observed, curves = columns(data["observed"], times), columns(fit.predict(wanted), fine)
    if level is not None and data["freedom"]:
        errors = columns(fit.prediction_errors(wanted), fine)
        widths = stdtrit(data["freedom"], (1 + level) / 2) * errors

    ax, names = axes_or_new(ax), [name for name, _ in entries_of(one, "observed")]
    for entry, (name, curve) in enumerate(zip(names, curves, strict=True)):
        text = label if len(names) == 1 else f"{label}: {name}" if label else name
        draw(ax, [fine, curve], text if len(names) <= _MOST_IN_THE_LEGEND else None, style)
        color = ax.lines[-1].get_color()
        ax.plot(times.ravel(), observed[entry].ravel(), "o", color=color, markersize=3)
        if widths is not None:
            for t, middle, width in zip(fine, curve, widths[entry], strict=True):
                ax.fill_between(t, middle - width, middle + width, color=color, alpha=0.25, lw=0)
    ax.set(xlabel="t")
    return with_legend(ax)
