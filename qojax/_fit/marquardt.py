"""The default for few unknowns: Levenberg-Marquardt within bounds.

Optimistix's has no bounds, and would compile a copy of the solve for each stage of a fit.
"""

from collections.abc import Callable

import numpy as np

from .curvature import Exact, Outcome
from .objective import Objective, Point, Report

_ROUGH_TOLERANCE, _EXACT = 1e-3, 1e-9
_VISIBLE = 1e-4  # a step can be judged if it changes the value by this fraction
_LEAST_DAMPING = 1e-250


def minimise(
    objective: Objective, point: Point, iterations: int, tolerance: float, report: Report
) -> Outcome:
    damping, trusted = 1.0, True
    while True:
        curvature = Exact(objective, point, point.movable)
        if not iterations or curvature.is_minimum(point, tolerance):
            return curvature.verdict(point, tolerance, stalled=False)
        steps = _Steps(objective, point, curvature)
        # An unknown whose guess is far too small would otherwise move by less than can be seen.
        wanted = min(_VISIBLE * point.value, curvature.projected @ curvature.projected / 2)
        while (
            trusted and damping > _LEAST_DAMPING and steps.gain(steps.unbounded(damping)) < wanted
        ):
            damping /= 10
        found, damping, trusted = steps.search(damping, tolerance)
        if found is None:
            return curvature.verdict(point, tolerance, stalled=True)
        point, iterations = found, iterations - 1
        report(point)


def approach(objective: Objective, point: Point, iterations: int, report: Report) -> Point:
    """Find a rough minimum. Steps stay damped, so poorly determined unknowns hardly move."""
    damping = 1.0
    for _ in range(iterations):
        steps = _Steps(objective, point, Exact(objective, point, point.movable))
        if point.value < _EXACT:
            break
        found, damping, _ = steps.search(max(damping, 1), _ROUGH_TOLERANCE)
        if found is None:
            break
        report(point := found)
    return point


class _Steps:
    """Steps s that minimise |r + Js|² + damping · |r|² · |s / sizes|².

    At `damping` = 1 no unknown changes by more than half its size, so a descent keeps its basin.
    """

    def __init__(self, objective: Objective, point: Point, curvature: Exact) -> None:
        self._objective, self._point, self._chosen = objective, point, curvature.chosen
        sizes, norms = objective.sizes(point)[self._chosen], curvature.norms[self._chosen]
        telling = np.sqrt(point.value) / np.where(norms > 0, norms, np.inf)
        self._sizes = np.where(sizes > 0, sizes, telling + (norms == 0))
        self._matrix, self._residual = curvature.factor * self._sizes, curvature.projected
        self.unbounded = self._solver(self._matrix, self._residual)

    def gain(self, step: np.ndarray) -> float:
        change = self._matrix @ step
        return float(-change @ (2 * self._residual + change))

    def search(self, damping: float, tolerance: float) -> tuple[Point | None, float, bool]:
        """Return a lower point or None, the next damping, and whether the model predicted well."""
        point, longest, shrink = self._point, np.inf, 2
        while True:
            x, step = self._bounded(damping)
            length, gain = np.linalg.norm(step), self.gain(step)
            if not self.gain(self.unbounded(damping)) > tolerance * point.value / 10:
                return None, damping, False
            if length > longest or gain <= 0:
                damping *= 3
                continue
            if np.all(abs(x - point.x) <= max(tolerance / 10, self._objective.eps) * abs(point.x)):
                return None, damping, False
            trial = self._objective(x)
            ratio = (point.value - trial.value) / gain
            if ratio > 1e-2:
                change = 0.1 if ratio > 0.75 else 1 if ratio > 0.25 else 4
                return trial, max(damping * change, _LEAST_DAMPING), ratio > 0.75 and shrink == 2
            longest, shrink = length / shrink, 4

    def _bounded(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the new point and scaled step. Unknowns stop at bounds, and the rest adapt."""
        x, chosen = self._point.x.copy(), self._chosen
        start, lower = x[chosen], self._objective.lower[chosen]
        upper = self._objective.upper[chosen]
        end, held = start + self._sizes * self.unbounded(damping), np.zeros(len(start), bool)
        while np.any(crossed := (end < lower) | (end > upper)):
            end, held = np.clip(end, lower, upper), held | crossed
            rest = self._residual + self._matrix @ (held * (end - start) / self._sizes)
            step = self._solver(self._matrix * ~held, rest)(damping)
            end = np.where(held, end, start + self._sizes * step)
        x[chosen] = end
        return x, (end - start) / self._sizes

    def _solver(self, matrix: np.ndarray, residual: np.ndarray) -> Callable[[float], np.ndarray]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        pull, value = values * (residual @ left), self._point.value
        return lambda damping: -(pull / (values**2 + damping * value + 1e-300)) @ right
