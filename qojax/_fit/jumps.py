"""A jump in `f` that moves with an unknown has an effect that differentiating the steps misses."""

import numpy as np

from .objective import Objective, Point

_JUMPING = "lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"
# Of each unknown's size. With fixed steps the effect is a staircase, which needs the longer.
_REACHES = 1e-3, 3e-2
_MISSED, _CLEARLY = 0.02, 4

NOTE = (
    " The model has a jump that moves with the unknowns, so derivatives are finite differences. "
    "For exact ones, list it as `event=qojax.Event(g, terminal=False)`."
)


def reach_of_differences(objective: Objective, point: Point) -> float | None:
    """One at which finite differences contradict the Jacobian, beyond their own noise and bend."""
    if not objective.problem.uses(*_JUMPING):
        return None
    if not (point.ok and (point := objective.with_jacobian(point)).ok):
        return None
    for reach in _REACHES:
        slopes, doubts = objective.differences(point, reach)
        missed, sizes = (np.linalg.norm(x, axis=0) for x in (slopes - point.jacobian, slopes))
        if np.any(missed > np.maximum(_MISSED * sizes, _CLEARLY * doubts)):
            return reach
    return None
