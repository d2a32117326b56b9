"""Check the input of a fit, and trace its functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend.compat import lacks_forward_mode
from .._inputs.bounds import check_inside
from .._inputs.calling import check_callable, labelled_events
from .._inputs.functions import trace_functions
from .._inputs.request import check_request
from .._inputs.state import Layout, as_state
from .._inputs.times import check_resolution, positive_integer
from .parameters import Parameters, check_parameters, pack, pack_alike, spread
from .record import Record, as_data, check_record, check_times
from .shooting import Model, Shooter

# A trial point may make the equation stiff, and should then fail soon.
_ADAPTIVE_MAX_STEPS = 100_000
_NUMBERS = "dt", "rtol", "atol", "max_dt", "breaks"


class Problem(NamedTuple):
    model: Model
    shooter: Shooter
    parameters: Parameters
    record: Record
    guess: np.ndarray  # of all the unknowns
    fit_y0: np.ndarray  # for each entry of the state
    reverse_only: bool  # the user's functions have no forward mode

    @property
    def eps(self) -> float:
        """The round-off of the least precise part of the model."""
        kinds = *self.model.state.leaves, *self.model.kinds
        return max(float(np.finfo(kind.dtype).eps) for kind in kinds)


def check_problem(
    f: Any,
    ts: Any,
    observed: Any,
    y0: Any,
    options: dict[str, Any],
    *,
    args: Any,
    observe: Callable | None,
    sigma: Any,
    bounds: Any,
    fixed: Any,
    fit_y0: Any,
    batch: bool,
    segments: int,
) -> Problem:
    y0 = _check_starts(y0, batch)
    state, members = Layout.of(y0, leading_axes=1), len(jax.tree.leaves(y0)[0])
    times = check_times(ts, members if batch else None)
    segments = positive_integer(segments, "segments")
    if segments >= times.shape[1]:
        raise ValueError(f"`segments` is {segments}. Give fewer than the {times.shape[1]} times.")
    parameters = check_parameters(args, state.dtype, bounds, fixed)
    fit_y0 = _free_entries(fit_y0, state)
    if not (parameters.free.any() or fit_y0.any()):
        raise ValueError(
            f"`args` is {args!r}, which holds nothing to fit: integers stay fixed, like all under "
            "`fixed`. Write the guess with floats, such as 1.0 for 1, or set fit_y0=True."
        )

    observed, options = as_data(observed, "observed"), dict(options)
    conserve, dissipate, event = (options.pop(x, None) for x in ("conserve", "dissipate", "event"))
    equation = {name: options.pop(name, None) for name in ("mass", "domain")}
    if any(one.terminal for _, one in labelled_events(event)):
        raise ValueError(
            "`event` would stop the solve, but a fit needs all of `ts`. Give "
            "qojax.Event(g, terminal=False)."
        )

    def record_of(one: Any, source: str) -> Record:
        return check_record(times, observed, sigma, one, source, state.dtype, batch)

    def traced(args: Any) -> tuple:
        seen = None if observe is None else observer(observe, eqx.is_array(observed))
        return trace_functions(state, args, f, conserve, dissipate, event, seen, **equation)

    # Check the data before tracing `f`, where a forgotten `batch` would give a confusing error.
    record = record_of(state.structure.unflatten(state.leaves), "`y0`") if observe is None else None
    args = parameters.args(parameters.guess)
    functions, arrays = traced(args)
    for member in range(members):
        check_inside(equation["domain"], jax.tree.map(lambda x: x[member], y0), state)  # noqa: B023
    record = record or record_of(functions.observation, "the result of `observe`")
    fitted = {id(x) for x, own in zip(jax.tree.leaves(args), parameters.fitted, strict=True) if own}
    others, retrace = [None if id(x) in fitted else x for x in arrays], None
    if sum(x is None for x in others) < len(fitted):
        retrace = lambda x: traced(parameters.args(x))  # noqa: E731

    # Once compiled, the options are traced and their values can no longer be checked.
    first_start = lambda: (jax.tree.map(lambda x: x[0], y0), arrays)  # noqa: E731
    request = check_request(functions, times[0, [0, -1]], first_start, members, True, **options)
    for first, last in times[:, [0, -1]].tolist():
        check_resolution(first, last, None, "ts")
    options |= {name: getattr(request.timing, name) for name in _NUMBERS}
    if request.timing.adaptive:
        most = request.length if request.length_given else _ADAPTIVE_MAX_STEPS
        options["max_steps"] = most + times.shape[1]  # a step ends on each time
    dts = None
    if segments > 1 and options.get("steps") is not None:
        dts = (times[:, -1] - times[:, 0]) / options.pop("steps")

    given = functions, others, retrace, options, dts, record.values, record.layout
    model = Model(*given, parameters.kinds, segments, request.directions)
    starts = np.repeat(pack(state.leaves, jax.tree.leaves(y0), (members,))[:, None], segments, 1)
    guess = np.append(parameters.guess, starts)
    reverse_only = any(lacks_forward_mode(f.jaxpr) for f in functions.traced.each())
    return Problem(model, Shooter(model), parameters, record, guess, fit_y0, reverse_only)


def observer(observe: Callable, one_array: bool) -> Callable:
    """Wrap `observe`. If the data are `one_array`, a list that it returns becomes one array too."""
    check_callable(observe, "observe")

    def observation(t: Any, y: Any, args: Any) -> Any:
        seen = observe(t, y, args)
        return jnp.asarray(seen) if one_array and type(seen) in (list, tuple) else seen

    return observation


def _free_entries(fit_y0: Any, state: Layout) -> np.ndarray:
    if fit_y0 is None or np.isscalar(fit_y0):
        return np.full(state.size, bool(fit_y0))
    one = state.structure.unflatten(np.zeros(leaf.shape) for leaf in state.leaves)
    return pack_alike(state.leaves, spread(fit_y0, one, False, "fit_y0", "y0")) > 0


def _check_starts(y0: Any, batch: bool) -> Any:
    """Return `y0` with a leading axis of trajectories."""
    y0 = jax.tree.map(np.asarray, as_state(y0))
    leaves = jax.tree.leaves(y0)
    if not all(np.all(np.isfinite(leaf)) for leaf in leaves):
        raise ValueError("`y0` holds NaN or infinity. Give a finite state; `fit_y0` can refine it.")
    if not batch:
        return jax.tree.map(lambda leaf: leaf[None], y0)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"`y0` has shape {jax.tree.map(np.shape, y0)}. With batch=True, give every array a "
            "leading axis with one entry for each trajectory."
        )
    return y0
