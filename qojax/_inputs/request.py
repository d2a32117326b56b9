"""Check the options of a solve into one record, before anything is compiled."""

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend.cache import HoldsATracer, traced_key
from .._backend.trees import record
from .._methods.tableau import AdditiveTableau, Tableau
from .._projection.strategies import (
    Projection,
    Step,
    extra_slopes,
    moves_time,
    needs_no_jacobian,
    relaxes,
    search_of,
)
from .._stages.structures import Structure
from .capacity import choose_capacity
from .choices import (
    choose_method,
    choose_projection,
    with_enough_stages,
)
from .functions import Functions
from .probing import find_structure
from .times import Timing, check_timing, in_working_precision, sizes


@record
class Request:
    functions: Functions
    projection: Projection
    directions: Hashable = eqx.field(static=True)  # identifies what a user's strategy computes
    watched: bool = eqx.field(static=True)  # warn if the corrections cost accuracy
    scale: Any
    tableau: Tableau | AdditiveTableau
    structure: Structure | None = eqx.field(static=True)  # of the implicit part's Jacobian
    mass_structure: Structure | None = eqx.field(static=True)
    timing: Timing
    checkpoints: int | None = eqx.field(static=True)
    tuned: bool = eqx.field(static=True)
    length: int = eqx.field(static=True)  # the most passes of the time loop
    length_given: bool = eqx.field(static=True)  # by `max_steps`
    warns_of_stiffness: Any  # a boolean array; None if stiffness is not tested
    capacities: tuple[int, ...] = eqx.field(static=True)  # for the records of each event
    max_events_given: bool = eqx.field(static=True)  # by `max_events`
    open_ended: bool = eqx.field(static=True)
    dense: bool = eqx.field(static=True)
    lands_on_times: bool = eqx.field(static=True)  # steps end on the times to save
    diagnostics: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    @property
    def stops(self) -> bool:
        """Whether steps may have to end between the controller's times."""
        return bool(self.capacities) or self.lands_on_times or self.timing.breaks is not None

    @property
    def keeps_steps(self) -> bool:
        return self.timing.save_steps or self.dense


def check_request(
    functions: Functions,
    t_span: Any,
    start: Callable[[], tuple],
    members: int,
    own_times: bool = False,
    own_args: Sequence = (),
    *,
    method: Tableau | AdditiveTableau | str | None = None,
    projection: Projection | None = None,
    dt: Any = None,
    steps: int | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_dt: Any = None,
    max_steps: int | None = None,
    save_at: Any = None,
    breaks: Any = None,
    max_events: int | None = None,
    dense: bool = False,
    checkpoints: int | None = None,
    diagnostics: bool = False,
    progress: bool = False,
    tuned: bool = True,
) -> Request:
    """Check the options. `start()` gives the initial state and the parameters of one member.

    With `own_times`, each member has its own span, and `t_span` is the longest. `own_args` has the
    parameters that differ between members, which come last.
    """
    save_at = "steps" if diagnostics and save_at is None else save_at
    timing = check_timing(
        t_span, dt, steps, rtol, atol, max_dt, save_at, breaks, functions.may_stop
    )
    pinned = functions.read_time() or own_times or timing.breaks is not None
    timing = in_working_precision(timing, movable=not pinned)
    if diagnostics and not timing.save_steps:
        raise ValueError('`diagnostics` are per step. Use save_at="steps", or leave `save_at` out.')
    dissipates = functions.has("dissipate")
    tableau, named = choose_method(method, functions, timing.adaptive), projection is not None
    projection, scale = check_projection(
        projection if named else choose_projection(functions, tableau)
    )
    span = timing.t0, timing.t1
    tableau = with_enough_stages(tableau, method is not None, projection, functions, span, start)
    structure, mass_structure, rank = None, None, functions.rank_of_mass(not tableau.is_explicit)
    if not (tableau.is_explicit or functions.has("f.solve") or rank == "dependent rows"):
        apart = isinstance(tableau, AdditiveTableau) and rank == "full"  # constraints hold all of f
        parts = ("mass", "implicit") if apart else ("mass", "implicit", "explicit")
        structure = find_structure(functions, parts, start, own_args)
    if functions.mass and rank == "full":
        mass_structure = find_structure(functions, ("mass",), start, own_args)

    relaxed = moves_time(projection) and (dissipates or functions.has("conserve"))
    capacity = choose_capacity(
        functions,
        timing,
        members,
        relaxed or functions.has("domain"),
        bool(dense),
        bool(diagnostics),
        max_steps,
        max_events,
        checkpoints,
    )
    # A long correction is harmless if it shortens an adaptive step, or relaxes along the flow.
    harmless = timing.adaptive or relaxes(projection) or needs_no_jacobian(projection)
    unadvised = method is None and max_steps is None and timing.adaptive and tableau.is_explicit
    unadvised = unadvised and tableau.c[-2] == tableau.c[-1]
    return Request(
        functions=functions,
        projection=projection,
        directions=_directions_of(projection, tableau, functions),
        watched=named and functions.invariant_count > 1 and not harmless,
        scale=scale,
        tableau=tableau,
        structure=structure,
        mass_structure=mass_structure,
        timing=timing,
        checkpoints=capacity.checkpoints,
        tuned=bool(tuned) and os.environ.get("QOJAX_TUNED") != "0",
        length=capacity.length,
        length_given=max_steps is not None,
        warns_of_stiffness=np.array(False) if unadvised else None,
        capacities=capacity.capacities,
        max_events_given=max_events is not None,
        open_ended=capacity.open_ended,
        dense=bool(dense),
        lands_on_times=capacity.lands_on_times,
        diagnostics=bool(diagnostics),
        progress=bool(progress),
    )


def check_projection(projection: Any) -> tuple[Projection, Any]:
    """Return the strategy without its scale, and that scale as arrays."""
    if not isinstance(projection, Projection):
        raise TypeError(
            f"`projection` is {projection!r}. Give an instance such as qojax.QuasiOrthogonal(), "
            "Orthogonal(), Directional() or Relaxation(); for none, leave out `conserve`."
        )
    scale = getattr(projection, "scale", None)
    if scale is None:
        return projection, None
    # The solver applies the scale, so new numbers in it need not compile again.
    bare = (
        eqx.tree_at(lambda p: p.scale, projection, None)
        if jax.tree.leaves(projection)
        else projection
    )
    return bare, sizes(scale, "scale")


def _directions_of(strategy: Projection, tableau: Any, functions: Functions) -> Hashable:
    size, count = functions.layout.size, functions.invariant_count
    if type(strategy).__module__.startswith("qojax.") or not count:
        return None

    def directions(strategy: Projection) -> Any:
        def rows(*shape: int) -> jax.Array:
            return jnp.zeros(shape, functions.layout.dtype)

        slopes = rows(tableau.stages + extra_slopes(strategy), size)
        state, invariants = (rows(size), rows(size), slopes), (rows(count, size), rows(count))
        return search_of(
            strategy, Step(jnp.zeros(()), rows(), *state, *invariants, jnp.array(1), tableau)
        )

    arrays, rest = eqx.partition(strategy, eqx.is_array)
    try:
        key = traced_key(lambda arrays: directions(eqx.combine(arrays, rest)), [arrays])
        return key, strategy.capacity(tableau)
    except HoldsATracer:
        return object()


_P = ParamSpec("_P")
_Result = TypeVar("_Result")

_ELSEWHERE = {
    **dict.fromkeys(("t_eval", "saveat"), "Use `save_at`."),
    "dense_output": "Use `dense`.",
    **dict.fromkeys(("jump_ts", "tstops"), "Use `breaks`."),
    **dict.fromkeys(("jac", "jac_sparsity"), "Leave it out: qojax finds the Jacobian."),
    **dict.fromkeys(("dt0", "first_step"), "Use `dt`."),
    **dict.fromkeys(("invariant", "invariants"), "Use `conserve`."),
    "events": "Use `event`.",
    "solver": "Use `method`.",
    "stepsize_controller": "Use `rtol` and `atol`.",
    **dict.fromkeys(("max_step", "dtmax"), "Use `max_dt`."),
}


def keywords(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def check_option_names(names: Iterable[str], caller: Callable, passed_on: list[str]) -> None:
    """`passed_on` are the options of `solve` that the caller takes besides its own."""
    known = list(dict.fromkeys([*keywords(caller), *passed_on]))
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = _ELSEWHERE.get(name) or (f"Did you mean `{close[0]}`?" if close else "")
            parts = f"`{caller.__name__}` has no option `{name}`.", hint, "Its options are"
            raise TypeError(f"{' '.join(filter(None, parts))} {', '.join(known)}.")


def explains_unknown_options(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    known = inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _Result:
        if unknown := kwargs.keys() - known:
            check_option_names(sorted(unknown), function, [])
        return function(*args, **kwargs)

    return checked
