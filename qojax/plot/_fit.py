"""The picture of a fit."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._fit.packing import entries_of, pack
from .._fit.result import Fit
from ._axes import axes_or_new, draw, with_legend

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
