"""The Gauss-Newton matrix JᵀJ, estimated from random products Jᵀz.

It frees the optimiser and the test of convergence from the units of parameters and data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .objective import Objective, Outcome, Point

# With more unknowns than this, only the diagonal is estimated.
_LARGEST_DENSE, _DIAGONAL_PROBES = 100, 16

CONVERGED = "Converged: a further step would change the loss or the unknowns by under `tolerance`."
_AT_NOISE = "Converged as far as the round-off and the step control of the solve allow."
OUT_OF_ITERATIONS = "Stopped at `max_iterations`. Raise it, or fit again from this result."
_STALLED = (
    "Stopped short of a minimum, because no step lowers the loss. The solve may fail just beyond "
    "this point, or be too rough: use a smaller `dt` or `rtol`, `segments`, or another guess."
)
_FLAT = "Stopped, because no unknown has any effect on the loss here. Try another guess."


class Root(NamedTuple):
    """A matrix R such that RRᵀ is the inverse of the damped Gauss-Newton matrix."""

    times: Callable[[np.ndarray], np.ndarray]
    transpose_times: Callable[[np.ndarray], np.ndarray]

    def gain(self, point: Point) -> float:
        """How much a Gauss-Newton step would lower the value."""
        return float(np.sum(self.transpose_times(point.gradient / 2) ** 2))

    def step(self, point: Point) -> np.ndarray:
        return -self.times(self.transpose_times(point.gradient / 2))


class Curvature:
    def __init__(self, objective: Objective, point: Point) -> None:
        self._free, self._ridge = objective.free, 100 * objective.eps
        unknowns, random = int(self._free.sum()), np.random.default_rng(0)
        self._dense = unknowns <= _LARGEST_DENSE
        self.probes = 2 * unknowns + 8 if self._dense else _DIAGONAL_PROBES
        rows = [objective.probe(point.x, random)[self._free] for _ in range(self.probes)]
        self._sketch = np.array(rows) / np.sqrt(self.probes)
        self._damping = point.value / objective.sizes(point)[self._free] ** 2
        self._undamped = self.root(0.0)

    def root(self, caution: float) -> Root:
        """At `caution` = 1, the step changes no unknown by more than about half its size."""
        damping = caution * self._damping
        norms = np.sqrt(np.sum(self._sketch**2, 0) + damping)
        scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        if not self._dense:
            diagonal = np.zeros(self._free.size)
            diagonal[self._free] = scales
            return Root(diagonal.__mul__, diagonal.__mul__)
        unit = self._sketch * scales
        values, vectors = np.linalg.eigh(unit.T @ unit + np.diag(damping * scales**2))
        block = scales[:, None] * vectors / np.sqrt(np.maximum(values, self._ridge))

        def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
            product = np.zeros(vector.size)
            product[self._free] = matrix @ vector[self._free]
            return product

        return Root(lambda u: times(block, u), lambda g: times(block.T, g))

    def is_minimum(self, point: Point, tolerance: float) -> bool:
        root = self._undamped
        small_step = np.all(np.abs(root.step(point)) <= tolerance * np.abs(point.x))
        return bool(small_step or root.gain(point) <= tolerance * point.value)

    def verdict(self, point: Point, tolerance: float, stalled: bool) -> Outcome:
        if point.value > 0 and not np.any(self._sketch):
            return Outcome(point, False, _FLAT)
        if self.is_minimum(point, tolerance):
            return Outcome(point, True, CONVERGED)
        if not stalled:
            return Outcome(point, False, OUT_OF_ITERATIONS)
        # Comparing values finds a minimum to only the square root of their accuracy.
        if self._undamped.gain(point) <= np.sqrt(tolerance) * point.value + tolerance:
            return Outcome(point, True, _AT_NOISE)
        return Outcome(point, False, _STALLED)
