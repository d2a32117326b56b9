"""Pictures of errors over several runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from ._axes import axes_or_new, draw, with_legend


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
    ax = axes_or_new(ax)
    for name, (h, e) in curves:
        slope = _fitted_slope(h, e, floor)
        text = ": ".join(str(part) for part in (label, name) if part is not None)
        if slope is not None:
            text = f"{text} (slope {slope:.2f})" if text else f"slope {slope:.2f}"
        draw(ax, [h[None], e[None]], text, style, marker="o")
    _errors_against(ax, "step size")
    return with_legend(ax)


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
    ax = axes_or_new(ax)
    for name, (work, errors) in curves.items():
        draw(ax, [work[None], errors[None]], str(name), style, marker="o")
    _errors_against(ax, work_label)
    return with_legend(ax)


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


def _errors_against(ax: Axes, xlabel: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel="error")
    low, high = sorted(ax.get_xlim())
    if high > 15 * low:  # Matplotlib's own minor labels would run into one another
        ax.xaxis.set_minor_locator(LogLocator(subs=(3,)))
