"""The Gauss-Newton matrix JᵀJ, and the test for a minimum that uses it.

It makes the optimisers and that test independent of the units of the parameters and the data.
"""

from typing import NamedTuple

import numpy as np

from .objective import Objective, Point, affords_jacobian, has_few_unknowns

_PROBES = 16

CONVERGED = "Converged: a further step would change the loss or the unknowns by under `tolerance`."
_AT_NOISE = "Converged as far as the round-off and the step control of the solve allow."
OUT_OF_ITERATIONS = "Stopped at `max_iterations`. Raise it, or fit again from this result."
_STALLED = (
    "Stopped short of a minimum, because no step lowers the loss. The solve may fail just beyond "
    "this point, or be too rough: use a smaller `dt` or `rtol`, `bounds`, `segments`, or another "
    "guess."
)
_FLAT = "Stopped, because no unknown has any effect on the loss here. Try another guess."
_SENSITIVE = (
    "Stopped, because the round-off of an unknown changes the model by more than it misses the "
    "data, so the errors mean nothing. The solution may be chaotic: use `segments`, or a shorter "
    "record."
)


class Outcome(NamedTuple):
    point: Point
    converged: bool
    message: str


class Curvature:
    norms: np.ndarray  # of the columns of J, for all unknowns
    eps: float

    def step(self, point: Point) -> np.ndarray:
        """Return the Gauss-Newton step from `point`, which is near where J was formed."""
        raise NotImplementedError

    def is_minimum(self, point: Point, tolerance: float) -> bool:
        step = self.step(point)
        small_step = np.all(np.abs(step) <= tolerance * np.abs(point.x))
        return bool(small_step or -point.gradient @ step / 2 <= tolerance * point.value)

    def verdict(self, point: Point, tolerance: float, stalled: bool) -> Outcome:
        if point.value > 0 and not np.any(self.norms):
            return Outcome(point, False, _FLAT)
        # Values are in units of the data's variance.
        if np.any(self.norms * abs(point.x) * self.eps > max(np.sqrt(point.value), 1e-2)):
            return Outcome(point, False, _SENSITIVE)
        if self.is_minimum(point, tolerance):
            return Outcome(point, True, CONVERGED)
        if not stalled:
            return Outcome(point, False, OUT_OF_ITERATIONS)
        # Comparing values finds a minimum to only the square root of their accuracy.
        if -point.gradient @ self.step(point) / 2 <= np.sqrt(tolerance) * point.value + tolerance:
            return Outcome(point, True, _AT_NOISE)
        return Outcome(point, False, _STALLED)


class Exact(Curvature):
    """JᵀJ from the SVD of J with unit columns, without singular values that may be solver error.

    |r + Js|² is |`projected` + `factor` s|² plus a constant, for steps s of the chosen unknowns.
    """

    def __init__(self, objective: Objective, point: Point, chosen: np.ndarray) -> None:
        assert point.jacobian is not None
        self.chosen, self.norms, self.eps = chosen, np.zeros_like(point.x), objective.eps
        self.norms[objective.free] = np.linalg.norm(point.jacobian, axis=0)
        units = np.where(self.norms[chosen] > 0, self.norms[chosen], 1)
        columns = point.jacobian[:, chosen[objective.free]] / units
        triangle = np.asarray(np.linalg.qr(np.column_stack([columns, point.residuals]), "r"))
        left, values, right = np.linalg.svd(triangle[:, :-1])
        self.cutoff = max(100 * objective.eps, 1e-7)
        self.rank = rank = int(np.sum(values > self.cutoff))
        self.projected = triangle[:, -1] @ left[:, :rank]
        self.factor = values[:rank, None] * right[:rank] * units
        self.root = (right[:rank] / units).T / values[:rank]  # of the pseudo-inverse of JᵀJ
        self.null_share = np.linalg.norm(right[rank:], axis=0)

    def step(self, point: Point) -> np.ndarray:
        step = np.zeros_like(point.x)
        step[self.chosen] = -self.root @ (point.gradient[self.chosen] @ self.root) / 2
        return step


class Diagonal(Curvature):
    """The diagonal of JᵀJ, estimated from random products Jᵀz. It serves for many unknowns."""

    def __init__(self, objective: Objective, point: Point) -> None:
        random, sizes = np.random.default_rng(0), objective.sizes(point)
        rows = [objective.probe(point.x, random) for _ in range(_PROBES)]
        self.norms, self.eps = np.sqrt(np.mean(np.square(rows), 0)), objective.eps
        self._damping = objective.free * point.value / np.where(sizes > 0, sizes, 1) ** 2

    def scales(self, damping: float) -> np.ndarray:
        """At `damping` = 1, a step changes no unknown by more than about half its size."""
        norms = np.sqrt(self.norms**2 + damping * self._damping)
        return np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)

    def step(self, point: Point) -> np.ndarray:
        return -(self.scales(0) ** 2) * point.gradient / 2


def curvature_at(objective: Objective, point: Point) -> Curvature:
    if has_few_unknowns(objective.problem) and (whole := objective.with_jacobian(point)).ok:
        return Exact(objective, whole, whole.movable)
    return Diagonal(objective, point)


_BOUNDLESS = 1e6  # an error of this many times an unknown's size says nothing of it


class Uncertainty(NamedTuple):
    errors: np.ndarray  # of all unknowns
    covariance: np.ndarray  # of the free ones
    root: np.ndarray  # a square root of the covariance of what the data determine
    freedom: float  # the degrees of freedom for Student's t; infinite if the noise is known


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
