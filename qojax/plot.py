"""Standard pictures of a run. They need Matplotlib: `pip install "qojax[plot]"`.

Each function draws on `ax`, or on a new figure, and returns the Axes, so that several runs can
share a picture. Further keywords, such as `color` and `linestyle`, go to `Axes.plot`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`qojax.plot` needs Matplotlib: pip install "qojax[plot]"', name=error.name
    ) from error

__all__ = ["convergence", "drift", "phase_portrait", "work_precision"]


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
    ax = _axes(ax)
    for name, values in curves:
        start = np.abs(values[:, :1])
        change = values - values[:, :1]
        if log:
            change = np.where(change == 0, _round_off(change, start), np.abs(change))
        if relative:
            change = change / np.where(start > 0, start, 1)
        text = label if len(curves) == 1 else f"{label}: {name}" if label else name
        _draw(ax, [ts, change], text, style)
    quantity = "|G − G₀|" if log else "(G − G₀)" if relative else "G − G₀"
    ax.set(xlabel="t", ylabel=quantity + (" / |G₀|" if relative else ""))
    ax.set_yscale("log" if log else "linear")
    return _with_legend(ax)


def convergence(
    step_sizes: ArrayLike,
    errors: ArrayLike | Mapping[str, ArrayLike],
    *,
    ax: Axes | None = None,
    label: str | None = None,
    floor: float | None = None,
    **style: Any,
) -> Axes:
    """Plot error against step size on logarithmic axes, with fitted slopes in the legend.

    Args:
        step_sizes: The step of each run.
        errors: The error of each run, NaN if it failed; or a dict from labels to such arrays.
        ax: Where to draw.
        label: The name in the legend, or a prefix to the dict's names.
        floor: Errors at or below it are drawn but left out of the fit. By default the fit stops
            where errors reach round-off in their dtype, or level off close to it.
    """
    named = errors.items() if isinstance(errors, Mapping) else [(None, errors)]
    curves = [(name, _points(step_sizes, e, "`step_sizes` and `errors`")) for name, e in named]
    ax = _axes(ax)
    for name, (h, e) in curves:
        slope = _fitted_slope(h, e, floor)
        text = ": ".join(str(part) for part in (label, name) if part is not None)
        if slope is not None:
            text = f"{text} (slope {slope:.2f})" if text else f"slope {slope:.2f}"
        _draw(ax, [h[None], e[None]], text, style, marker="o")
    _errors_against(ax, "step size")
    return _with_legend(ax)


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
    ax = _axes(ax, "3d" if len(indices) == 3 else None)
    _draw(ax, [states[..., i] for i in indices], label, style)
    ax.set(**{f"{axis}label": names[i] for axis, i in zip("xyz", indices, strict=False)})
    return _with_legend(ax)


def work_precision(
    runs: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    ax: Axes | None = None,
    work_label: str = "work",
    **style: Any,
) -> Axes:
    """Plot error against work on logarithmic axes: lower and further left is better.

    Args:
        runs: A dict from each solver's name to `(work, errors)`, with an entry for each run.
        ax: Where to draw.
        work_label: What the work is, such as "seconds" or "evaluations of f".
    """
    if not isinstance(runs, Mapping) or any(len(run) != 2 for run in runs.values()):
        raise TypeError("`runs` must be a dict from labels to pairs `(work, errors)`.")
    curves = {
        name: _points(*run, f"The work and errors in `runs[{name!r}]`")
        for name, run in runs.items()
    }
    ax = _axes(ax)
    for name, (work, errors) in curves.items():
        _draw(ax, [work[None], errors[None]], str(name), style, marker="o")
    _errors_against(ax, work_label)
    return _with_legend(ax)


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


def _points(x: ArrayLike, errors: ArrayLike, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The points that logarithmic axes can show, by increasing `x`."""
    x, errors = np.abs(np.asarray(x, float)), np.abs(np.asarray(errors))
    if x.ndim != 1 or x.shape != errors.shape:
        raise ValueError(
            f"{what} must be flat and of one length, with an entry for each run; "
            f"got shapes {x.shape} and {errors.shape}."
        )
    shown = np.isfinite(x) & np.isfinite(errors) & (x > 0) & (errors > 0)
    order = np.argsort(x[shown])
    return x[shown][order], errors[shown][order]


def _fitted_slope(h: np.ndarray, errors: np.ndarray, floor: float | None) -> float | None:
    """The least-squares slope of the points above round-off."""
    eps = float(np.finfo(np.float32 if errors.dtype == np.float32 else np.float64).eps)
    above = errors > (10 * eps if floor is None else floor)
    h, first = np.unique(h[above], return_index=True)
    x, y = np.log(h[::-1]), np.log(errors[above][first][::-1].astype(float))
    if floor is None:
        for i in range(2, len(x)):
            # Accumulated round-off can sit well above eps. A stall at a large error is no
            # floor, though: it is a result, and the slope should show it.
            so_far = (y[0] - y[i - 1]) / (x[0] - x[i - 1])
            latest = (y[i - 1] - y[i]) / (x[i - 1] - x[i])
            if latest < so_far / 2 and y[i] < np.log(eps**0.6):
                clear = max(2, np.count_nonzero(y[:i] > y[i] + np.log(10)))
                x, y = x[:clear], y[:clear]
                break
    return float(np.polyfit(x, y, 1)[0]) if len(x) > 1 else None


def _axes(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection=projection)
    return ax


def _errors_against(ax: Axes, xlabel: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel="error")
    low, high = sorted(ax.get_xlim())
    if high > 15 * low:  # Matplotlib's own minor labels would run into one another
        ax.xaxis.set_minor_locator(LogLocator(subs=(3,)))


def _draw(
    ax: Axes, coordinates: list[np.ndarray], label: str | None, style: dict, **defaults: Any
) -> None:
    """One line for all members, with gaps between: one colour, one label, and fast to draw."""
    gaps = [np.pad(x.astype(float), ((0, 0), (0, 1)), constant_values=np.nan) for x in coordinates]
    options = defaults | normalize_kwargs(style, Line2D)
    ax.plot(*(x.ravel()[:-1] for x in gaps), label=label or None, **options)


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        # Naming the default keeps Matplotlib from warning that it is slow on long runs.
        ax.legend(loc=plt.rcParams["legend.loc"])
    return ax
