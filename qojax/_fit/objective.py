"""What an optimiser sees: values and derivatives on the host, infinite where the solve fails."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._status import Status
from .problem import Problem
from .shooting import Shot, Stage

# A Jacobian is formed for at most this many unknowns and entries.
_MOST_COLUMNS, _MOST_ENTRIES = 1000, 2**27
_MOST_FOR_GAUSS_NEWTON = 100  # tangents
CHEAP_JACOBIAN = 8  # this many tangents cost about as much as a reverse sweep


class Point(NamedTuple):
    x: np.ndarray
    value: float  # of the stage's objective, in units of the variance of the data
    gradient: np.ndarray  # zero for what is not `movable`
    misfit: float  # the value without the gaps between segments
    shot: Shot
    movable: np.ndarray  # free, and not pressed against a bound
    jacobian: np.ndarray | None = None  # of the residuals, by the free unknowns

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.value))

    @property
    def residuals(self) -> np.ndarray:
        return np.append(self.shot.misfits, self.shot.gaps).astype(float)


class Objective:
    """One stage of a fit. By default the whole record is fitted by unbroken trajectories.

    Args:
        forward: every point comes with its Jacobian; otherwise reverse mode gives the gradient.
        within: marks the first times of each trajectory. Only these are solved for and fitted.
        run: this many segments in a row are joined into one.
        gap_factors: what a gap in each entry of the state is multiplied by.
    """

    def __init__(
        self,
        problem: Problem,
        forward: bool,
        within: np.ndarray | None = None,
        run: int | None = None,
        gap_factors: np.ndarray | float = 0.0,
    ) -> None:
        self.problem, self.eps, self._forward = problem, problem.eps, forward
        model, parameters, record = problem.model, problem.parameters, problem.record
        index, rest = np.arange(model.segments), problem.guess.size - parameters.guess.size
        self._heads = index - index % (run or model.segments)
        self.free = np.append(parameters.free, np.zeros(rest, bool))
        model.starts(self.free)[:] = (index == self._heads)[:, None]
        model.starts(self.free)[:, 0] = problem.fit_y0
        self.lower = np.append(parameters.lower, np.full(rest, -np.inf))
        self.upper = np.append(parameters.upper, np.full(rest, np.inf))

        data = (record.ts, record.weights) if within is None else record.cut_short(within)
        self._stage = Stage(*data, index != self._heads, gap_factors + np.zeros(model.state.size))
        self._rows = record.values.size + rest // model.segments * (model.segments - 1)

    def __call__(self, x: np.ndarray) -> Point:
        """Evaluate the objective at the point within the bounds that is nearest to `x`."""
        point = self._evaluate(np.clip(x, self.lower, self.upper), self._forward)
        return self._by_differences(point) if self._forward else point

    def _by_differences(self, point: Point) -> Point:
        """Central differences give the Jacobian of a model that has no forward mode."""
        if not (self.problem.reverse_only and point.ok):
            return point
        sizes, slopes = self.sizes(point), []
        for place in np.flatnonzero(self.free):
            step, sides = np.zeros_like(point.x), []
            step[place] = self.eps ** (1 / 3) * (sizes[place] or 1)
            for x in (np.clip(point.x + s, self.lower, self.upper) for s in (step, -step)):
                if x[place] != point.x[place] and (other := self._evaluate(x, True)).ok:
                    sides.append((other.residuals - point.residuals) / (x - point.x)[place])
            slopes.append(np.mean(sides or [0 * point.residuals], 0))
        return self._point(point.x, point.shot, np.transpose(slopes), None)

    def with_jacobian(self, point: Point) -> Point:
        return (
            point
            if point.jacobian is not None
            else self._by_differences(self._evaluate(point.x, True))
        )

    def probe(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return Jᵀz for the Jacobian J of the residuals and a random z of unit covariance."""
        z = random.standard_normal(self._rows)
        gradient = self.problem.shooter.pull(self._stage, x, z, False)[1].astype(float)
        return np.where(self.free & np.isfinite(gradient), gradient, 0)

    def sizes(self, point: Point) -> np.ndarray:
        """Return the scale of each unknown, or 0 where it has none."""
        sizes = np.maximum(abs(point.x), abs(self.problem.guess))
        own = self.problem.parameters.sizes(sizes)
        sizes[: len(own)] = own
        if self.free[len(own) :].any():
            self.problem.model.starts(sizes)[:] = state_sizes(point)
        return sizes

    def _evaluate(self, x: np.ndarray, forward: bool) -> Point:
        shooter = self.problem.shooter
        with np.errstate(all="ignore"):
            if not forward or self.problem.reverse_only:
                shot, gradient = shooter.pull(self._stage, x, np.zeros(self._rows), True)
                return self._point(x, shot, None, gradient)
            shot, changes = shooter.push(self._stage, x, self._seeds)
            return self._point(x, shot, self._jacobian(*changes), None)

    def _point(self, x: np.ndarray, shot: Shot, jacobian: Any, gradient: Any) -> Point:
        """Build a `Point` from the Jacobian, or from the gradient if the Jacobian is None."""
        with np.errstate(all="ignore"):
            failed = Point(x, np.inf, np.zeros_like(x), np.inf, shot, self.free)
            residuals, count = failed.residuals, shot.misfits.size
            if jacobian is not None:
                gradient = np.zeros_like(x)
                gradient[self.free] = 2 * residuals @ jacobian
            gradient = np.where(self.free, gradient.astype(float), 0)
            value, misfit = residuals @ residuals, residuals[:count] @ residuals[:count]
            if not np.isfinite(value + gradient @ gradient) or np.any(
                shot.status != Status.SUCCESS
            ):
                return failed
        pressed = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        gradient[pressed] = 0
        return Point(x, float(value), gradient, float(misfit), shot, self.free & ~pressed, jacobian)

    @functools.cached_property
    def _seeds(self) -> np.ndarray:
        """Tangents: one per free parameter, then one per state entry, moved in all starts."""
        problem = self.problem
        seeds = np.zeros((tangent_count(problem), problem.guess.size))
        (places,) = np.nonzero(problem.parameters.free)
        seeds[np.arange(len(places)), places] = 1
        for entry, seed in enumerate(seeds[len(places) :]):
            problem.model.starts(seed)[..., entry] = 1
        return seeds

    def _jacobian(self, misfits: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Unpack J from the `_seeds` changes. A misfit depends on one start, and a gap on two."""
        model, shared = self.problem.model, int(self.problem.parameters.free.sum())
        both = np.hstack([x.reshape(len(x), -1) for x in (misfits, gaps)])
        jacobian = np.zeros((self._rows, int(self.free.sum())))
        jacobian[:, :shared] = both[:shared].T
        if shared == jacobian.shape[1]:
            return jacobian

        of_misfits = np.arange(misfits[0].size).reshape(misfits.shape[1:])
        of_gaps = of_misfits.size + np.arange(gaps[0].size).reshape(gaps.shape[1:])
        heads, own = self._heads[model.owners], both[shared:].T
        itself, cut = np.diag(self._stage.gap_factors), ~self._stage.joined[1:]
        free, used = model.starts(self.free), shared
        for member, head in np.argwhere(free.any(-1)):
            entries = free[member, head]
            block = jacobian[:, used : (used := used + entries.sum())]
            rows = of_misfits[member, heads == head].ravel()
            block[rows] = own[rows][:, entries]
            if head:
                block[of_gaps[member, head - 1]] = itself
            for rows in of_gaps[member, cut & (self._heads[:-1] == head)]:
                block[rows] = (own[rows] - itself)[:, entries]
        return jacobian


def tangent_count(problem: Problem) -> int:
    """How many forward derivatives give the Jacobian."""
    moves_starts = problem.fit_y0.any() or problem.model.segments > 1
    return int(problem.parameters.free.sum()) + problem.model.state.size * bool(moves_starts)


def affords_jacobian(problem: Problem, segments: int) -> bool:
    """Whether the Jacobian is cheap enough to form, with this many separate segments."""
    (members, times, entries), size = problem.record.values.shape, problem.model.state.size
    columns = problem.parameters.free.sum() + members * (
        size * (segments - 1) + problem.fit_y0.sum()
    )
    work = members * times * max(entries * columns, size * tangent_count(problem))
    most = _MOST_FOR_GAUSS_NEWTON if problem.reverse_only else _MOST_COLUMNS
    return columns <= CHEAP_JACOBIAN or (columns <= most and work <= _MOST_ENTRIES)


def has_few_unknowns(problem: Problem) -> bool:
    few = tangent_count(problem) <= _MOST_FOR_GAUSS_NEWTON
    return few and affords_jacobian(problem, problem.model.segments)


def state_sizes(point: Point) -> np.ndarray:
    """The root mean square of each entry of the state."""
    sizes = np.sqrt(np.mean(point.shot.states.astype(float) ** 2, (0, 1)))
    return np.where(sizes > 0, sizes, sizes.max() or 1)


# A callback that receives the result of each iteration.
Report = Callable[[Point], None]
