"""Everything that a solve is asked, checked before anything is compiled."""

import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._jax.fingerprint import HoldsATracer, traced_key
from .._jax.traced import is_being_compiled
from .._jax.trees import record
from .._linalg.span import LONGEST_SHORT_ROW
from .._loop.loop import Settings
from .._methods.tableau import AdditiveTableau, Tableau
from .._projection.lean import has_lean_projection
from .._projection.strategy import Projection, Step
from .._stages.structures import Structure
from .choices import (
    choose_method,
    choose_projection,
    with_enough_stages,
    without_needless_lean_step,
)
from .functions import Functions
from .probing import find_structure
from .room import make_room
from .times import Timing, check_timing, in_working_precision, saved_nodes, sizes


@record
class Request:
    functions: Functions
    projection: Projection
    directions: Hashable = eqx.field(static=True)  # what a strategy of the user's own computes
    watched: bool = eqx.field(static=True)  # its corrections may be so long as to cost accuracy
    scale: Any
    tableau: Tableau | AdditiveTableau
    structure: Structure | None = eqx.field(static=True)  # of the implicit part's Jacobian
    timing: Timing
    settings: Settings
    length: int = eqx.field(static=True)  # the most passes of the time loop
    length_given: bool = eqx.field(static=True)  # by `max_steps`
    rooms: tuple[int, ...] = eqx.field(static=True)  # for the records of each event
    rooms_given: bool = eqx.field(static=True)  # by `max_events`
    open_ended: bool = eqx.field(static=True)
    dense: bool = eqx.field(static=True)
    lands_on_times: bool = eqx.field(static=True)  # steps end on the times to save
    nodes: range | None = eqx.field(static=True)  # that are the times to save, if known to be
    diagnostics: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    lean_only: bool = eqx.field(static=True, default=False)  # leave out the reference step

    @property
    def stops(self) -> bool:
        """Whether steps may have to end between the clock's times."""
        return bool(self.rooms) or self.lands_on_times or self.timing.breaks is not None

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
    """`start()` gives the initial state and the parameters of one member.

    With `own_times` each has its own span, and this is the longest. `own_args` has the last
    parameters of every member.
    """
    layout = functions.layout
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
    one_off = members == 1 and not is_being_compiled()
    projection = without_needless_lean_step(projection, tableau, functions, span, start, one_off)
    structure = None
    if not tableau.is_explicit:
        additive = isinstance(tableau, AdditiveTableau)
        structure = find_structure(functions, additive, timing.t0, start, own_args)

    relaxed = projection._moves_time() and (dissipates or functions.has("conserve"))
    room = make_room(
        functions,
        timing,
        members,
        relaxed,
        bool(dense),
        bool(diagnostics),
        max_steps,
        max_events,
        checkpoints,
    )
    # A long correction shortens an adaptive step, and relaxation's move with the flow is no error.
    harmless = timing.adaptive or projection._relaxes() or projection._needs_no_jacobian()
    tuned = bool(tuned) and tableau.is_explicit and os.environ.get("QOJAX_TUNED") != "0"
    # The route gains nothing on the reference step of a longer state, and doubles its compiling.
    lean = has_lean_projection(functions.invariant_count, projection)
    tuned &= lean or layout.size <= LONGEST_SHORT_ROW or not functions.invariant_count
    return Request(
        functions=functions,
        projection=projection,
        directions=_directions_of(projection, tableau, functions),
        watched=named and functions.invariant_count > 1 and not harmless,
        scale=scale,
        tableau=tableau,
        structure=structure,
        timing=timing,
        settings=Settings(room.checkpoints, tuned, one_off),
        length=room.length,
        length_given=max_steps is not None,
        rooms=room.rooms,
        rooms_given=max_events is not None,
        open_ended=room.open_ended,
        dense=bool(dense),
        lands_on_times=room.lands_on_times,
        # An eager call must not compile again for a new `dt`.
        nodes=saved_nodes(timing) if is_being_compiled() and not own_times else None,
        diagnostics=bool(diagnostics),
        progress=bool(progress),
    )


def check_projection(projection: Any) -> tuple[Projection, Any]:
    """The strategy, and its scale as arrays."""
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

        slopes = rows(tableau.stages + strategy._extra_slopes(), size)
        state, invariants = (rows(size), rows(size), slopes), (rows(count, size), rows(count))
        return strategy._search(
            Step(jnp.zeros(()), rows(), *state, *invariants, jnp.array(1), tableau)
        )

    arrays, rest = eqx.partition(strategy, eqx.is_array)
    try:
        key = traced_key(lambda arrays: directions(eqx.combine(arrays, rest)), [arrays])
        return key, strategy.capacity(tableau)
    except HoldsATracer:
        return object()
