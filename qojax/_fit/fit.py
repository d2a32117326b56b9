"""`fit`: check the input, search, and hand back the best point with its errors."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.core
import numpy as np
from jax.typing import ArrayLike

from .._api.solve import solve
from .._backend.conventions import own_conventions
from .._inputs.calling import Split
from .._inputs.request import check_option_names, keywords
from .._inputs.times import positive_integer
from .._status import EXPLANATIONS, SolveError, Status
from .curvature import uncertainty
from .objective import Point
from .parameters import entries_of, listed, unpack, warn_of_integers
from .prediction import Predictor
from .problem import check_problem
from .result import Fit
from .stages import UNJOINED, Outcome, Search

if TYPE_CHECKING:
    import optax

_NOT_PASSED_ON = (
    "t_span",
    "save_at",
    "observe",
    "dense",
    "diagnostics",
    "throw",
    "resume",
)
_REAL = int, float, np.floating


@own_conventions()
def fit(
    f: Callable | Split,
    ts: ArrayLike,
    observed: Any,
    *,
    args: Any = None,
    y0: Any,
    observe: Callable | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    fixed: Any = None,
    fit_y0: Any = False,
    batch: bool = False,
    segments: int = 1,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Fit `args` by least squares, so that the solution from `y0` at `ts[0]` matches `observed`.

    Args:
        f: `f(t, y, args)`, as for `solve`.
        ts: sorted times, evenly spaced or not. With `batch`, they may have a row per trajectory.
        observed: an array or pytree with one observation per time, time axis first. NaN marks a
            missing value.
        args: the guess, any pytree. Real and complex numbers and arrays are fitted. All other
            leaves stay fixed; integers do so with a warning, unless `fixed` lists them.
        y0: the state at `ts[0]`, or with `fit_y0` a guess of it.
        observe: `observe(t, y, args)`, what is measured; by default the state.
        sigma: what errors are divided by, such as the noise level; it broadcasts to `observed`.
            Give it when components differ in size or noise.
        absolute_sigma: take `sigma` as the noise itself. By default standard errors are scaled by
            the variance of the residuals, as in SciPy's `curve_fit`.
        bounds: `(lower, upper)`, each shaped like `args` or a prefix of it. None, infinity or a
            missing key is no bound; a dict also names fields of a NamedTuple or module.
            No trial point violates them.
        fixed: booleans shaped like `args` or a prefix of it: what is not fitted.
        fit_y0: True to fit `y0` too, or booleans shaped like one `y0` or a prefix of it.
        batch: `y0` and `observed` have a leading axis of trajectories, which share `args`. Pad a
            short record by repeating its last time, with NaN observed.
        segments: for multiple shooting, the number of pieces that are fitted and then joined.
        optimizer: any optax optimiser. By default Levenberg-Marquardt, or L-BFGS for more than
            100 parameters.
        max_iterations: the most steps of the optimiser, over all stages.
        tolerance: the fit has converged when a Gauss-Newton step would change the loss, or else
            every unknown, by less than this fraction. By default 1e-10, or 1e-5 in float32.
        progress: show a progress bar.
        **options: passed on to `solve`, such as `conserve`, `method`, `dt`, `steps`, `rtol` or an
            `event` that does not stop; not `throw` or those that choose the output. For adaptive
            steps `max_steps` is 100,000 by default.

    Raises:
        SolveError: if the solve fails at the guess. At a later point, the fit backs off instead.
    """
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((ts, observed, args, y0))):
        raise TypeError("`fit` runs on the host. Call it outside `jit`, `vmap` and `grad`.")
    _check_names(options)
    _check_optimizer(optimizer, tolerance)
    max_iterations = positive_integer(max_iterations, "max_iterations")
    unknowns = {"args": args, "bounds": bounds, "fixed": fixed, "fit_y0": fit_y0}
    data = {"observe": observe, "sigma": sigma, "batch": batch, "segments": segments}
    problem = check_problem(f, ts, observed, y0, options, **unknowns, **data)
    warn_of_integers(problem.parameters.given, fixed)

    with _bar(max_iterations) if progress else contextlib.nullcontext() as bar:

        def report(point: Point) -> None:
            if bar is not None:
                loss = problem.record.variance * point.misfit
                bar.set_postfix_str(f"loss {loss:.3e}", refresh=False)
                bar.update()

        search = Search(problem, optimizer, max_iterations, tolerance, report)
        _check_guess(search.first, batch)
        outcome = search.run()
    code = {"f": f, "observe": observe, "options": options, "fixed": fixed}
    return _result(search, outcome, code, bool(batch), bool(absolute_sigma))


def _result(search: Search, outcome: Outcome, code: dict, batch: bool, absolute_sigma: bool) -> Fit:
    (point, converged, message), whole = outcome, search.whole
    model, _, parameters, record, _, fit_y0, _ = whole.problem
    found = None if message.startswith(UNJOINED) else uncertainty(whole, point, absolute_sigma)

    def first_starts(x: np.ndarray) -> Any:
        starts = model.starts(x)[:, 0]
        leaves = unpack(model.state.leaves, starts if batch else starts[0])
        return model.state.structure.unflatten(map(jax.device_put, leaves))

    if np.any(bounded := (point.x <= whole.lower) | (point.x >= whole.upper)):
        message += f" On a bound: {listed(parameters.names, bounded)}."
    if found is not None and np.isinf(found.errors).any():
        both = {"args": parameters.only_fitted(found.errors), "y0": first_starts(found.errors)}
        entries = [pair for name, errors in both.items() for pair in entries_of(errors, name)]
        names = listed([name for name, _ in entries], [np.isinf(error) for _, error in entries])
        message += f" The data do not determine {names}: hold some under `fixed`, or observe more."

    data = {"ts": record.ts, "observed": record.as_observed(record.values, batch), "batch": batch}
    data |= {"fit_y0": fit_y0, "root": found and found.root, "freedom": found and found.freedom}
    with np.errstate(all="ignore"):
        residuals = record.as_observed(-point.shot.misfits / record.weights, batch)
    return Fit(
        args=parameters.as_given(point.x),
        y0=first_starts(point.x),
        loss=record.variance * point.misfit,
        losses=record.variance * np.array(search.misfits),
        converged=converged,
        message=message,
        standard_errors=found and parameters.errors_as_given(found.errors),
        y0_standard_errors=found and first_starts(found.errors),
        covariance=found and found.covariance,
        residuals=residuals,
        _predictor=Predictor(code, data),
    )


def _bar(total: int) -> Any:
    # In a notebook without widgets this import warns, so it waits until a bar is wanted.
    from tqdm.auto import tqdm

    return tqdm(total=total, desc="qojax.fit")


def _check_names(options: dict[str, Any]) -> None:
    for name in options:
        if name in _NOT_PASSED_ON:
            raise TypeError(
                f"`fit` takes no `{name}`: it solves over `ts` and saves there. Drop it."
            )
    check_option_names(options, fit, [k for k in keywords(solve) if k not in _NOT_PASSED_ON])


def _check_optimizer(optimizer: Any, tolerance: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` is {optimizer!r}. Give an optax optimiser, such as optax.adam(1e-2)."
        )
    if tolerance is not None and not (isinstance(tolerance, _REAL) and 0 <= tolerance < 1):
        raise ValueError(f"`tolerance` is {tolerance!r}. Give a fraction from 0 up to 1.")


def _check_guess(point: Point, batch: bool) -> None:
    if point.ok:
        return
    shot = point.shot
    if not np.any(shot.status):
        what = "gradient of the loss" if np.all(np.isfinite(shot.misfits)) else "loss"
        raise SolveError(
            f"The {what} is not finite at the initial guess. Check that `f` and `observe` are "
            "finite and differentiable along the solution, or change `args` or `y0`."
        )
    member, segment = np.argwhere(shot.status)[0]
    status, which = Status(shot.status[member, segment]), f" of trajectory {member}" * bool(batch)
    raise SolveError(
        f"The solve{which} fails at the initial guess, so the fit cannot start. {status.name} at "
        f"t = {shot.t_final[member, segment]:.10g}. {EXPLANATIONS[status]} Or change `args` or "
        "`y0`, or use more `segments`."
    )
