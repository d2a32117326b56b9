"""Standard pictures of a run. They need Matplotlib.

Each function draws on `ax`, or on a new figure, and returns the Axes, so that several runs can
share a picture. Further keywords, such as `color` and `linestyle`, go to `Axes.plot`.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "`qojax.plot` needs Matplotlib: pip install matplotlib", name=error.name
    ) from error

from ._errors import convergence, work_precision
from ._runs import drift, fit, phase_portrait

__all__ = ["convergence", "drift", "fit", "phase_portrait", "work_precision"]
