"""`Projected`: a Diffrax solver that projects each step of another."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._api.deliver import warn_when_run
from .._backend.conventions import own_conventions
from .._backend.trees import stop_gradient
from .._inputs.calling import check_callable, labelled
from .._inputs.functions import trace_functions
from .._inputs.request import check_projection
from .._projection.conservation import defects, possible_error
from .._projection.invariants import manifold_through
from .._projection.strategies import Projection, QuasiOrthogonal, extra_slopes, relaxes
from .._stages.explicit import Field, Interval, Stages, with_extra_slopes
from .._status import EXPLANATIONS, Status, warn
from ._step import Interpolation, Projector, dense_info
from ._translate import (
    flat_field,
    read_layout,
    read_stages,
    read_tableau,
    time_direction,
    true_time,
)


class _Progress(NamedTuple):
    """What the check of conservation knows of the solve so far."""

    t0: Array
    y0: Array
    checked: Array  # the correction at the last check, times the number of steps until then


class Projected(diffrax.AbstractWrappedSolver):
    """A Diffrax Runge-Kutta solver whose steps and saved output hold invariants to round-off.

    With an adaptive controller the correction counts as error, and a failed projection rejects the
    step. With fixed steps it ends the solve with `diffrax.RESULTS.nonlinear_divergence`. So does a
    function that is not conserved, with any controller; a warning then names that cause.

    Args:
        solver: explicit, implicit or IMEX, such as `diffrax.Tsit5()` or `diffrax.KenCarp4()`.
        conserve: `G(t, y, args)` or a list of them, real or complex; held at its value at `t0`.
        dissipate: the same form, real; each follows the step's own estimate of its change.
        projection: any strategy but relaxation; by default `qojax.QuasiOrthogonal()`.

    Examples:
        >>> solver = Projected(diffrax.Tsit5(), conserve=energy)
        >>> diffrax.diffeqsolve(diffrax.ODETerm(f), solver, 0, 10, 0.1, y0)
    """

    solver: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    conserve: Any
    dissipate: Any
    projection: Projection
    _scale: Any

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        *,
        conserve: Callable | Sequence[Callable] | None = None,
        dissipate: Callable | Sequence[Callable] | None = None,
        projection: Projection | None = None,
    ) -> None:
        tableau = read_tableau(solver)
        functions = labelled(conserve, "conserve") + labelled(dissipate, "dissipate")
        if not functions:
            raise ValueError("Give `conserve` or `dissipate`, or use `solver` without `Projected`.")
        for name, function in functions:
            check_callable(function, name)
        self.solver, self.conserve, self.dissipate = solver, conserve, dissipate
        self.projection, self._scale = check_projection(
            QuasiOrthogonal() if projection is None else projection
        )
        if relaxes(self.projection):
            raise ValueError(
                "`projection` is a relaxation, which changes the length of a step, and Diffrax "
                "fixes that beforehand. Use qojax.QuasiOrthogonal(), or relax with qojax.solve."
            )
        if labelled(dissipate, "dissipate") and np.any(tableau.b < 0):
            warn(
                f"`solver` {tableau.name} has a negative weight, so a function under `dissipate` "
                "may rise in a step. Bosh3, Heun and Ralston have none."
            )

    @own_conventions()
    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple:
        """The wrapped solver's state, the manifold through `y0`, and the start of the solve."""
        direction, tableau = time_direction(terms), read_tableau(self.solver)
        layout = read_layout(y0)
        functions, parameters = trace_functions(layout, args, None, self.conserve, self.dissipate)
        invariants = functions.invariants(parameters, self.projection)
        if invariants is None:
            raise ValueError("`conserve` and `dissipate` returned only empty arrays.")
        scale = None if self._scale is None else layout.flatten_sizes(self._scale, "scale")
        t, end, y = true_time(t0, direction), true_time(t1, direction), layout.flatten(y0)
        manifold, _ = manifold_through(invariants, t, end, y, scale)
        capacity = self.projection.capacity(tableau)
        if capacity is not None and capacity < len(manifold.levels):
            manifold = eqx.error_if(
                manifold,
                manifold.rank > capacity,
                f"`solver` {tableau.name} has too few stages: it can hold {capacity} independent "
                "nonlinear invariants. Choose one with more, or as `projection` "
                "QuasiOrthogonal(extra_slopes=...) or Orthogonal().",
            )
        arrays, rest = eqx.partition(self.projection, eqx.is_array)
        projector = Projector(
            manifold, direction, arrays, rest, tableau, layout, self.solver.interpolation_cls
        )
        own = jax.tree.map(
            jnp.asarray, (projector, stop_gradient(_Progress(t, y, jnp.zeros_like(y[0]))))
        )
        return self.solver.init(terms, t0, t1, y0, args), *own

    @own_conventions()
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], Any, diffrax.RESULTS]:
        """One step of the wrapped solver, projected. A step that fails returns `y0`."""
        state, projector, progress = solver_state
        direction, tableau, layout = time_direction(terms), projector.tableau, projector.layout
        projector = eqx.tree_at(lambda p: p.direction, projector, direction)
        # The last projection moved the state, as a jump would: its final slope is stale.
        _, error, info, state, result = self.solver.step(terms, t0, t1, y0, args, state, True)
        stepped = jnp.asarray(result == diffrax.RESULTS.successful)

        t, end = true_time(t0, direction), true_time(t1, direction)
        stages = read_stages(tableau, layout, Interval(t, end - t, end, stepped), info)
        field = partial(flat_field, terms, args, layout)
        stages = with_extra_slopes(field, tableau, stages, extra_slopes(self.projection))
        y, sound, significant = projector(stages)
        y = jnp.where(sound, y, stages.start)
        correction = jnp.where(significant & projector.manifold.corrects_errors, y - stages.y, 0)
        check = (
            partial(flat_field, *stop_gradient((terms, args)), layout),
            *stop_gradient((projector, stages)),
        )
        violated, progress = _is_violated(*check, *stop_gradient((y, sound, significant)), progress)

        error = layout.flatten(error)
        error = jnp.where(jnp.abs(correction) > jnp.abs(error), correction, error)
        # Huge but finite, since a controller turns a complex infinity into NaN.
        error = jnp.where(sound, error, jnp.finfo(y.dtype).max ** 0.25 * (1 + jnp.abs(y)))
        error = jnp.where(violated, 0, error)  # Diffrax drops the result of a rejected step
        finite = jnp.all(jnp.isfinite(stages.y))
        results: Any = diffrax.RESULTS
        failure = results.where(finite, results.nonlinear_divergence, results.nonfinite)
        return (
            layout.unflatten(y),
            layout.unflatten(stop_gradient(error)),
            dense_info(projector, stages, y, sound),
            (state, projector, progress),
            results.where((stepped & ~sound) | violated, failure, result),
        )

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore[reportIncompatibleMethodOverride]
        return Interpolation

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    # Diffrax reads and replaces these two: for forward mode, and for an implicit solver.
    @property
    def scan_kind(self) -> str | None:
        return self.solver.scan_kind

    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder


def _is_violated(
    f: Field,
    projector: Projector,
    stages: Stages,
    y: Array,
    sound: Array,
    significant: Array,
    progress: _Progress,
) -> tuple[Array, _Progress]:
    """Check conservation after a failure, and whenever the corrections have doubled in total."""
    invariants, t = projector.manifold.invariants, jnp.where(sound, stages.end, stages.t)
    span, conserved = stages.end - progress.t0, invariants.of_kind("conserve")
    steps = (span / stages.h).astype(y.dtype)
    total = steps * jnp.max(abs(y - stages.y))
    due = stages.usable & (~sound | (significant & (total > 2 * progress.checked)))

    def check() -> Array:
        move = stages.h * stages.slopes[0]
        travel = abs(y - progress.y0) + abs(move)
        error = possible_error(travel, move, steps - 1, projector.tableau.order)
        violated = due & jnp.any(
            (defects(invariants, f, (t, y, f(t, y)), span, error, (t, y)) > 0) & conserved
        )
        return violated | (warn_when_run(_warn_if_violated, violated[None]) > 0)

    violated = lax.cond(unvmap_any(due), check, lambda: due & False)
    return violated, progress._replace(checked=jnp.where(due & sound, total, progress.checked))


def _warn_if_violated(violated: np.ndarray) -> None:
    if violated.any():
        warn(EXPLANATIONS[Status.NOT_CONSERVED].replace("; `stats.defect` shows which", ""))
