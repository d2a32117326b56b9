"""Ways to avoid local minima: a growing horizon, and segments that are joined step by step."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import marquardt
from .curvature import OUT_OF_ITERATIONS, Outcome
from .objective import (
    CHEAP_JACOBIAN,
    Objective,
    Point,
    has_few_unknowns,
    state_sizes,
    tangent_count,
)
from .problem import Problem

# A trajectory follows the data while its misfit is under this share of their variance.
_CLOSE, _LOST = 0.02, 0.1
_DECISIVE = 10.0  # χ² must fall by this much for another minimum to replace that of the guess
_CANDIDATES, _AMPLE_DATA = 32, 24

UNJOINED = (
    "The segments fit, but no unbroken trajectory does: the record may be chaotic, or the model "
    "wrong. `args` and `y0` are those of the longest segments that fitted."
)


class Search:
    """Spends one budget of iterations on a series of objectives."""

    def __init__(
        self,
        problem: Problem,
        optimizer: Any,
        iterations: int,
        tolerance: float | None,
        report: Callable[[Point], None],
    ) -> None:
        self._problem, self._model, self._guess = problem, problem.model, problem.guess
        self._left, self._tell, self._chosen = iterations, report, optimizer is not None
        cheap = tangent_count(problem) <= CHEAP_JACOBIAN and not problem.reverse_only
        self._forward = (cheap or optimizer is None) and has_few_unknowns(problem)
        self.whole = self.objective()
        default = 1e-10 if self.whole.eps < 1e-10 else 1e-5
        self._tolerance = default if tolerance is None else tolerance
        self._method: Any = marquardt
        if optimizer is not None or not self._forward:
            from . import lbfgs  # optax is slow to import
            from . import optimizer as driver

            self._method = lbfgs if optimizer is None else driver.Driver(optimizer, self.whole)

        self._unbroken = self.whole(self._guess)
        self.first = self._unbroken if self._model.segments == 1 else self._placed_starts()
        self.misfits = [(self._unbroken if self._unbroken.ok else self.first).misfit]

    def objective(self, **stage: Any) -> Objective:
        return Objective(self._problem, self._forward, **stage)

    def run(self) -> Outcome:
        if self._chosen and self._model.segments == 1:
            return self._finish(self.first)
        if self._model.segments == 1:
            return self._best_of_both(self._grow_horizon)
        if self._chosen or not self._unbroken.ok:
            return self._join_segments()
        return self._best_of_both(self._join_segments)

    def _best_of_both(self, staged: Callable[[], Outcome | None]) -> Outcome:
        """Descend from the guess. If that fits badly, try `staged`, which must clearly beat it."""
        plain = self._finish(self._unbroken, max(self._left // 4, 1))
        if self._follows_the_data(plain.point):
            return self._resumed(plain)
        own, self.misfits = self.misfits, self.misfits[:1]
        other = staged()
        others, self.misfits = self.misfits, own
        if other is not None and other.message == UNJOINED and plain.point.value > _LOST:
            self.misfits = others
            return other
        plain = self._resumed(plain)
        if other is None or not self._beats(other.point, plain.point):
            return plain
        self.misfits = others
        return self._resumed(other)

    def _follows_the_data(self, point: Point) -> bool:
        """Whether the fit is close, or is rough but with residuals as uncorrelated as noise."""
        misfits, count = point.shot.misfits, np.count_nonzero(self._problem.record.weights)
        related = abs(np.sum(misfits[:, 1:] * misfits[:, :-1])) * np.sqrt(count) > 2 * point.value
        return point.value <= (_CLOSE if related else _LOST)

    def _beats(self, point: Point, other: Point) -> bool:
        freedom = max(np.count_nonzero(self._problem.record.weights) - self.whole.free.sum(), 1)
        return other.value > point.value * (1 + min(_DECISIVE / freedom, 1))

    def _finish(self, point: Point, iterations: int | None = None) -> Outcome:
        iterations = self._left if iterations is None else iterations
        return self._method.minimise(self.whole, point, iterations, self._tolerance, self._report)

    def _resumed(self, outcome: Outcome) -> Outcome:
        unfinished = outcome.message == OUT_OF_ITERATIONS and self._left
        return self._finish(outcome.point) if unfinished else outcome

    def _grow_horizon(self) -> Outcome | None:
        """Fit the start of the record, where a wrong rate has not yet become a wrong phase."""
        ts, seen = self._problem.record.ts, self._problem.record.weights > 0
        position = (ts - ts[:, :1]) / (ts[:, -1:] - ts[:, :1])
        counts = seen.sum(-1)
        enough = min(self.whole.free.sum(), _AMPLE_DATA)
        windows = [position <= 0.5**halvings for halvings in range(12, -1, -1)]
        stages = [
            self.objective(within=window)
            for window in windows
            if counts[window & (position > 0)].sum() >= enough
        ]
        point = self.first
        for stage, following in itertools.pairwise(stages):
            if following(point.x).value > _CLOSE and (start := stage(point.x)).ok:
                point = self._method.approach(stage, start, self._left // 8, self._report)
        if point is self.first or not (start := self.whole(point.x)).ok:
            return None
        return self._finish(start, 2 * self._left // 3)

    def _placed_starts(self) -> Point:
        """Start each segment from whichever likely state follows its part of the data best."""
        model, record, apart = self._model, self._problem.record, self.objective(run=1)
        states, y0 = self._unbroken.shot.states, model.starts(self._guess)[:, :1]
        states = np.where(np.isfinite(states), states, y0)
        picks = np.unique(np.linspace(0, model.edges[-1], _CANDIDATES).astype(int))
        candidates = [states[:, model.edges[:-1]], *(states[:, [pick]] for pick in picks)]
        if not model.functions.has("observe"):
            seen = record.weights[:, model.edges[:-1]] > 0
            values = record.values[:, model.edges[:-1]]
            overwritten = [np.where(seen, values, starts) for starts in candidates]
            candidates = [*overwritten[: 1 if seen.all() else None], candidates[0]]

        x, lowest = self._guess.copy(), np.full(model.starts(self._guess).shape[:2], np.inf)
        for starts in candidates:
            trial = self._guess.copy()
            model.starts(trial)[:, 1:] = np.broadcast_to(starts, model.starts(x).shape)[:, 1:]
            shot = apart(trial).shot
            with np.errstate(over="ignore"):
                costs = np.add.reduceat(np.sum(shot.misfits**2, -1), model.edges[:-1], axis=1)
            better = (costs < lowest) & (shot.status == 0)
            model.starts(x)[better], lowest[better] = model.starts(trial)[better], costs[better]
        return apart(x)

    def _join_segments(self) -> Outcome:
        """Fit the segments with a penalty on their gaps, then join them in pairs until one is left.

        A joined segment starts where the one before it ends, so in the end there are no gaps.
        """
        model, point, sizes = self._model, self.first, state_sizes(self.first)
        # At weight 1, a gap as large as the state costs as much as missing a whole segment.
        unit = 1 / (sizes * np.sqrt(model.starts(point.x).size))
        runs = [2**level for level in range((model.segments - 1).bit_length())]
        for run, weight in [(1, 0.1), *((run, run) for run in runs)]:
            stage = self.objective(run=run, gap_factors=np.sqrt(weight) * unit)
            if not (start := stage(point.x)).ok:
                return self._unjoined(point)
            found = self._method.approach(stage, start, self._left // 4, self._report)
            if _is_lost(found, point):
                return self._unjoined(point)
            point = found
        if not (start := self.whole(point.x)).ok:
            return self._unjoined(point)
        outcome = self._finish(start)
        if _is_lost(outcome.point, point):
            return self._unjoined(point)
        return (
            self._finish(self._unbroken) if self._unbroken.value < outcome.point.value else outcome
        )

    def _unjoined(self, point: Point) -> Outcome:
        whole, unbroken = self.whole(point.x), self._unbroken
        return Outcome(unbroken if unbroken.misfit < point.misfit else whole, False, UNJOINED)

    def _report(self, point: Point) -> None:
        self._left -= 1
        self.misfits.append(point.misfit)
        self._tell(point)


def _is_lost(joined: Point, apart: Point) -> bool:
    return joined.misfit > max(_LOST, 4 * apart.misfit)
