"""A jump in `f` that moves with an unknown has an effect that differentiating the steps misses."""

import numpy as np

from .objective import Objective, Point

_JUMPING = "lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"
# Of each unknown's size. With fixed steps the effect is a staircase, which needs the longer.
_REACHES = 1e-3, 3e-2
_MISSED, _CLEARLY = 0.02, 4

NOTE = (
    " The model has a jump that spoils its derivatives, so finite differences were used. List it "
    "under `breaks`, or if it moves with the unknowns as `event=qojax.Event(g, terminal=False)`."
)


def reach_of_differences(objective: Objective, point: Point) -> float | None:
    """One at which finite differences contradict the Jacobian, beyond their own noise and bend."""
    if not objective.problem.uses(*_JUMPING):
        return None
    if not (point.ok and (point := objective.with_jacobian(point)).ok):
        return None
    missed, wrong = [], []
    for reach in _REACHES:
        slopes, doubts = objective.differences(point, reach)
        missed.append(np.linalg.norm(slopes - point.jacobian, axis=0))
        least = np.maximum(_MISSED * np.linalg.norm(slopes, axis=0), _CLEARLY * doubts)
        wrong.append(missed[-1] > least)
    # What step control adds to a difference fades with the reach; a missed effect does not.
    wrong[0] &= missed[1] > missed[0] / 2
    return next((reach for reach, found in zip(_REACHES, wrong, strict=True) if found.any()), None)
