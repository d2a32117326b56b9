"""What every picture does with its Axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection=projection)
    return ax


def draw(
    ax: Axes, coordinates: list[np.ndarray], label: str | None, style: dict, **defaults: Any
) -> None:
    """One line for all members, with gaps between: one colour, one label, and fast to draw."""
    gaps = [np.pad(x.astype(float), ((0, 0), (0, 1)), constant_values=np.nan) for x in coordinates]
    options = defaults | normalize_kwargs(style, Line2D)
    ax.plot(*(x.ravel()[:-1] for x in gaps), label=label or None, **options)


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        # Naming the default keeps Matplotlib from warning that it is slow on long runs.
        ax.legend(loc=plt.rcParams["legend.loc"])
    return ax
