"""The default for many unknowns: optax's L-BFGS, in coordinates where the curvature is near 1.

The line search runs on the host, since a compiled one would hold its own copies of the solve.
"""

from collections.abc import Iterator
from itertools import islice

import jax
import numpy as np
import optax

from .curvature import Diagonal, Outcome
from .objective import Objective, Point, Report

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_init, _update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)

_DECREASE, _FLATTENING, _MOST_TRIALS = 1e-4, 0.9, 25  # Wolfe's conditions
_ROUGH_TOLERANCE = 1e-4
_LESS_DAMPING, _LEAST_DAMPING = 1e-4, 1e-10


def minimise(
    objective: Objective, point: Point, iterations: int, tolerance: float, report: Report
) -> Outcome:
    """Run L-BFGS, rescaling now and then. Lower the damping whenever it stops making progress."""
    curvature, damping = Diagonal(objective, point), 1.0
    while iterations and not curvature.is_minimum(point, tolerance):
        start, allowed = point, min(iterations, _cycle(objective))
        taken = 0
        for point in islice(
            _descend(objective, start, curvature.scales(damping), tolerance), allowed
        ):
            report(point)
            taken += 1
        iterations -= taken
        if taken:
            curvature = Diagonal(objective, point)
        elif damping == 0:
            break
        if taken < allowed:
            damping = damping * _LESS_DAMPING if damping > _LEAST_DAMPING else 0
    return curvature.verdict(point, tolerance, stalled=iterations > 0)


def approach(objective: Objective, point: Point, iterations: int, report: Report) -> Point:
    """Find a rough minimum. Steps stay damped, so poorly determined unknowns hardly move."""
    while iterations:
        scales, allowed = Diagonal(objective, point).scales(1.0), min(iterations, _cycle(objective))
        start, taken = point, 0
        for point in islice(_descend(objective, start, scales, _ROUGH_TOLERANCE), allowed):
            report(point)
            taken += 1
        iterations -= taken
        if taken < allowed and not _ROUGH_TOLERANCE**2 < point.value < start.value / 2:
            break
    return point


def _cycle(objective: Objective) -> int:
    """Return the iterations between estimates of the curvature, enough to amortise their cost."""
    return int(np.clip(2 * objective.free.sum(), 20, 200))


def _descend(
    objective: Objective, point: Point, scales: np.ndarray, tolerance: float
) -> Iterator[Point]:
    """L-BFGS on value / (2 v₀) at x₀ + √v₀ · scales · u, until it has nothing left to gain."""
    if point.value == 0:
        return
    unit, u = np.sqrt(point.value), np.zeros_like(point.x)
    state = _init(u)
    while True:
        ascent, state = _update(scales * point.gradient / (2 * unit), state, u)
        step = -unit * scales * np.asarray(ascent, float) * point.movable
        gain = -(point.gradient @ step) / 2
        if not gain > tolerance * point.value / 10:
            return
        if np.all(np.abs(step) <= tolerance * np.abs(point.x) / 10):
            return
        if (found := _search(objective, point, step)) is point:
            return
        move = found.x - point.x  # a bound may have cut it short
        curves_up = (found.gradient - point.gradient) @ move > 0
        point, u = found, u + move / np.where(scales > 0, unit * scales, 1)
        yield point
        if not curves_up:
            state = _init(u)


def _search(objective: Objective, start: Point, step: np.ndarray) -> Point:
    """Return a point along `step` that meets the weak Wolfe conditions, or at least is no worse."""
    slope = start.gradient @ step
    low, best, high, length, blocked = 0.0, start, np.inf, 1.0, False
    for _ in range(_MOST_TRIALS):
        trial = objective(start.x + length * step)
        blocked |= not trial.ok
        if trial.value < min(
            best.value, start.value + _DECREASE * start.gradient @ (trial.x - start.x)
        ):
            low, best = length, trial
            # Searching on after a failure would lead to the very edge of where the solve works.
            if blocked or trial.gradient @ step >= _FLATTENING * slope:
                break
        else:
            high = length
        if low:
            length = min(4 * low, (low + high) / 2)
        elif -slope * length <= objective.eps * start.value:
            break
        else:  # the minimum of a parabola
            excess = trial.value - start.value - slope * length
            length *= np.clip(-slope * length / (2 * excess), 0.1, 0.5)
    return best
