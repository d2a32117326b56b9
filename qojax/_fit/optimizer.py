"""Drive the user's optax optimiser, on `args` and the loss in their own units."""

import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .curvature import Outcome, curvature_at
from .objective import Objective, Point, Report
from .parameters import pack

_MOST_HALVINGS = 30
_PATIENCE = 2  # line searches in a row that find nothing lower; only round-off is left then


class Driver:
    """The optimiser sees the fitted leaves of `args`, paired with the starts if any are fitted."""

    def __init__(self, optimizer: Any, objective: Objective) -> None:
        self._optimizer = optimizer
        self._model, self._state = objective.problem.model, None
        self._parameters = objective.problem.parameters
        self._with_starts = bool(self._model.starts(objective.free).any())
        self._with_starts |= self._model.segments > 1
        self._y0 = self._model.starts(objective.problem.guess)
        self._variance = objective.problem.record.variance
        self._searches = False  # until its update is seen to call `value_fn`
        self._known: dict[bytes, Point | None] = {}
        self._update = jax.jit(self._traced_update)

    def minimise(
        self, objective: Objective, point: Point, iterations: int, tolerance: float, report: Report
    ) -> Outcome:
        best, stalled, curvature = point, False, curvature_at(objective, point)
        steps = self._steps(objective, point)
        for _ in range(iterations):
            # The old curvature serves only to decide when a new estimate is worth its cost.
            if point is best and curvature.is_minimum(best, tolerance):
                curvature = curvature_at(objective, best)
                if curvature.is_minimum(best, tolerance):
                    break
            if (following := next(steps, None)) is None:
                stalled = True
                break
            point = following
            report(point)
            best = point if point.value <= best.value else best
        return curvature_at(objective, best).verdict(best, tolerance, stalled)

    def approach(
        self, objective: Objective, point: Point, iterations: int, report: Report
    ) -> Point:
        return self.minimise(objective, point, iterations, 1e-4, report).point

    def _steps(self, objective: Objective, point: Point) -> Iterator[Point]:
        # A schedule continues from stage to stage, but a line search's state must be reset.
        if self._state is None or self._searches:
            self._state = self._optimizer.init(jax.tree.map(jnp.asarray, self._tree(point.x)))
        lowest, idle = point.value, 0
        while not (self._searches and idle >= _PATIENCE):
            step = self._propose(objective, point)
            for halvings in range(_MOST_HALVINGS):
                x = point.x + step / 2**halvings
                if (trial := self._known.get(x.tobytes()) or objective(x)).ok:
                    break
            else:
                return
            # A warm-up or gradient accumulation takes a zero step. That does not count as a
            # failure.
            seen = [x.value for x in self._known.values() if x and np.any(x.x != point.x)]
            waits = not step.any() and min(seen, default=-np.inf) < point.value
            idle = 0 if trial.value < lowest else idle + (not waits)
            point, lowest = trial, min(lowest, trial.value)
            yield point

    def _propose(self, objective: Objective, point: Point) -> np.ndarray:
        """Run the update again and again, until every point that it asks about is known.

        Tracing the solve into a line search would compile it anew, and running it from a callback
        can deadlock. So the callback only looks points up, and notes the first that is missing.
        """
        gradient, params = self._tree(self._variance * point.gradient), self._tree(point.x)
        inputs = gradient, self._state, params, np.asarray(self._variance * point.value)
        self._known = {}
        while True:
            updates, state = jax.block_until_ready(self._update(*inputs))
            missing = [key for key, known in self._known.items() if known is None]
            if not missing:
                self._state = state
                return np.where(objective.free, self._vector(updates), 0)
            x = np.where(objective.free, np.frombuffer(missing[0]), point.x)
            self._known[missing[0]] = objective(x)

    def _look_up(self, params: Any) -> tuple[np.ndarray, Any]:
        x = self._vector(params)
        complete = None not in self._known.values()
        point = self._known.setdefault(x.tobytes(), None) if complete else None
        value, gradient = (point.value, point.gradient) if point else (np.inf, np.zeros_like(x))
        return np.asarray(self._variance * value), self._tree(self._variance * gradient)

    def _traced_update(self, gradient: Any, state: Any, params: Any, value: Array) -> tuple:
        shapes = jax.eval_shape(lambda: (value, gradient))

        def look_up(params: Any, searches: bool = True) -> tuple:
            self._searches |= searches
            return jax.pure_callback(self._look_up, shapes, params)

        @jax.custom_jvp
        def value_fn(params: Any) -> Array:
            return look_up(params)[0]

        @value_fn.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple:
            value, gradient = look_up(*primals)
            return value, jnp.real(optax.tree.vdot(gradient, *tangents)).astype(value.dtype)

        extra = {"value": value, "grad": gradient, "value_fn": value_fn}
        asked = inspect.signature(self._optimizer.update).parameters
        if not any(x.kind is x.VAR_KEYWORD for x in asked.values()):
            extra = {name: x for name, x in extra.items() if name in asked}
        if "grad_fn" in asked:
            extra["grad_fn"] = lambda params, *_: look_up(params, searches=False)[1]
        try:
            updates, state = self._optimizer.update(gradient, state, params, **extra)
            return jax.tree.map(lambda x, like: x.reshape(like.shape), updates, params), state
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(
                "`optimizer` cannot work with what `fit` has: the parameters, their gradient, "
                "`value`, `grad`, `value_fn` and `grad_fn`, under `jit`. Choose one that needs no "
                "Hessian (as sophia does), no gradient for each example (dpsgd) and no parameters "
                f"of its own (lookahead). The cause: {error}"
            ) from error

    def _tree(self, x: np.ndarray) -> Any:
        fitted, model = self._parameters.only_fitted(x), self._model
        return (fitted, model.starts(x).astype(model.state.dtype)) if self._with_starts else fitted

    def _vector(self, tree: Any) -> np.ndarray:
        fitted, starts = tree if self._with_starts else (tree, self._y0)
        return np.append(pack(self._model.kinds, jax.tree.leaves(fitted)), np.asarray(starts))
