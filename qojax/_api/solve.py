"""`solve`: check the input, run the compiled solve, and raise if it failed."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from .._backend.cache import call_compiled
from .._backend.conventions import own_conventions
from .._inputs.bounds import check_inside
from .._inputs.calling import Event, Split
from .._inputs.functions import trace_functions
from .._inputs.request import check_request, explains_unknown_options
from .._inputs.state import Layout, as_state, concrete
from .._methods.tableau import AdditiveTableau, Tableau
from .._projection.strategies import Projection
from .deliver import deliver, until_done
from .run import run
from .solution import Solution, resumed_from


@explains_unknown_options
@own_conventions()
def solve(
    f: Callable | Split,
    t_span: Any,
    y0: Any,
    *,
    args: Any = None,
    conserve: Callable | Sequence[Callable] | None = None,
    dissipate: Callable | Sequence[Callable] | None = None,
    mass: Any = None,
    domain: tuple[Any, Any] | None = None,
    resume: Solution | None = None,
    method: Tableau | AdditiveTableau | str | None = None,
    projection: Projection | None = None,
    dt: ArrayLike | None = None,
    steps: int | None = None,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    max_dt: ArrayLike | None = None,
    max_steps: int | None = None,
    save_at: Literal["steps"] | ArrayLike | Sequence[float] | None = None,
    observe: Callable | None = None,
    dense: bool = False,
    breaks: ArrayLike | Sequence[ArrayLike] | None = None,
    event: Callable | Event | Sequence[Callable | Event] | None = None,
    max_events: int | None = None,
    checkpoints: int | None = None,
    diagnostics: bool = False,
    progress: bool = False,
    tuned: bool = True,
    throw: bool = True,
) -> Solution:
    """Integrate y' = f(t, y, args) from y(t0) = y0, holding invariants to round-off.

    It composes with `jit`, `vmap`, `grad`, `jvp` and `hessian`.

    Args:
        f: `f(t, y, args)`, any callable or Equinox module, or a `Split` for stiff problems.
        t_span: `(t0, t1)`; `t1 < t0` runs backward, and `t1 == t0` returns `y0`. With a terminal
            event `t1` may be infinite.
        y0: a scalar, array or pytree of arrays, real or complex. A list of numbers is one array.
        args: any pytree, handed to every function.
        conserve: `G(t, y, args)` or a list of them, each a scalar or array, real or complex. Each
            is held at its value at `t0`. If `f` changes one, the solve fails, unless it is an
            `Invariant` with `enforce=True`.
        dissipate: real functions of the same form. Each follows the step's estimate of its change.
        mass: a constant M, to solve M y' = f: a dense or sparse matrix, a diagonal shaped like
            `y0`, or a linear function of `y` or of `(y, args)`. If it is singular, or traced, the
            default method is ESDIRK436; a singular one gives a DAE, which must have index 1.
        domain: `(lower, upper)`, each shaped like `y0` or a prefix of it, with None for no bound.
            No state that is returned, or passed to `f`, lies outside.
        resume: an earlier `Solution`, from which to take the invariants' levels, the step size, the
            error history and the events' signs. `y0`, `args` and the span come from this call.
        method: a tableau, or its name in any letter case. By default RK44 for fixed steps, Tsit5
            for adaptive ones (BSRK85 with `dissipate`), and ARK436 for a `Split`.
        projection: the strategy. By default the paper's, widened for several invariants. It keeps
            every linear invariant.
        dt: the fixed step size: the grid is `t0 + n·dt`, and the last step is shortened. With
            `rtol` or `atol`, it is the size of the first try.
        steps: the number of equal steps, in place of `dt`.
        rtol: the relative tolerance of adaptive steps. Steps are adaptive unless `dt` or `steps` is
            given without a tolerance. By default 1e-8, or 1e-5 in float32.
        atol: the absolute tolerance, which may be shaped like `y0`. Without it each entry is
            controlled relative to its own size.
        max_dt: the longest adaptive step. If `f` reads `t` or there is an event, the default finds
            a feature 1% of the span wide.
        max_steps: the most steps to try, rejected ones included. Running out gives `MAX_STEPS`.
        save_at: None for the end, "steps" for `t0` and every step, or sorted times inside the span.
        observe: `observe(t, y, args)`, any pytree: what `ys` holds in place of the state.
        dense: keep the steps, so that `evaluate` gives the state at any time.
        breaks: times at which `f` jumps or kinks, in any order. Steps end on them.
        event: `g(t, y, args)`, to stop where it changes sign; or an `Event`; or a list of either.
        max_events: how many records each event may keep. Running out gives `MAX_EVENTS`.
        checkpoints: how many states reverse mode may keep.
        diagnostics: save every step, and record in `stats` what its projection did.
        progress: show a progress bar.
        tuned: False compiles with XLA alone, as QOJAX_TUNED=0 does for every solve.
        throw: raise `SolveError` on failure (a runtime error under `jit`), or else set `status`.
    """
    y0 = as_state(y0)
    for leaf in map(concrete, jax.tree.leaves(y0)):
        if leaf is not None and not np.all(np.isfinite(leaf)):
            raise ValueError("`y0` holds NaN or infinity. Give a finite initial state.")
    given = {"args": args, "f": f, "conserve": conserve, "dissipate": dissipate}
    given |= {name: x for name, x in (("mass", mass), ("domain", domain)) if x is not None}
    resumed = resumed_from(resume, y0)
    functions, parameters = trace_functions(Layout.of(y0), **given, event=event, observe=observe)
    check_inside(domain, y0, functions.layout)
    request = check_request(
        functions,
        t_span,
        lambda: (y0, parameters),
        members=1,
        method=method,
        projection=projection,
        dt=dt,
        steps=steps,
        rtol=rtol,
        atol=atol,
        max_dt=max_dt,
        max_steps=max_steps,
        save_at=save_at,
        breaks=breaks,
        max_events=max_events,
        dense=dense,
        checkpoints=checkpoints,
        diagnostics=diagnostics,
        progress=progress,
        tuned=tuned,
    )
    request, solution = until_done(
        lambda r: call_compiled(run, r, y0, parameters, resumed), request
    )
    return deliver(solution, request, given, throw)
