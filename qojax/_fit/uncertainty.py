"""Standard errors from the Jacobian at the fitted point, as in SciPy's `curve_fit`."""

from typing import NamedTuple

import numpy as np

from .curvature import Exact
from .objective import Objective, Point, affords_jacobian

_BOUNDLESS = 1e6  # an error of this many times an unknown's size says nothing of it


class Uncertainty(NamedTuple):
    errors: np.ndarray  # of all unknowns
    covariance: np.ndarray  # of the free ones
    root: np.ndarray  # of the covariance of what the data determine
    freedom: float  # its degrees, for Student's t; infinite if the noise is known


def uncertainty(objective: Objective, point: Point, absolute_sigma: bool) -> Uncertainty | None:
    record, free = objective.problem.record, objective.free
    if not (point.ok and affords_jacobian(objective.problem, 1)):
        return None
    if not (point := objective.with_jacobian(point)).ok:
        return None
    curvature = Exact(objective, point, free)
    freedom = np.inf if absolute_sigma else np.count_nonzero(record.weights) - curvature.rank
    noise = record.noise if absolute_sigma else np.sqrt(point.misfit / max(freedom, 1))
    root = noise * curvature.root
    own, sizes = np.linalg.norm(root, axis=1), objective.sizes(point)[free]
    unknown = (curvature.null_share > np.sqrt(curvature.cutoff)) | (freedom < 1)
    unknown |= (own > _BOUNDLESS * sizes) & (sizes > 0)
    errors = np.zeros_like(point.x)
    errors[free] = np.where(unknown, np.inf, own)
    with np.errstate(over="ignore"):
        covariance = np.where(unknown | unknown[:, None], np.inf, root @ root.T)
    return Uncertainty(errors, covariance, root, float(freedom))
