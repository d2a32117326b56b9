"""How a solve ended, and warnings. Failure travels as a code and is raised once, at the top."""

import enum
import inspect
import os
import warnings

import equinox
import jax


class Status(enum.IntEnum):
    """The values of `Solution.status`."""

    SUCCESS = 0
    EVENT = 1
    PROJECTION_FAILED = 2
    NON_FINITE = 3
    MAX_STEPS = 4
    STEP_TOO_SMALL = 5
    STAGE_FAILED = 6
    TOO_FEW_STAGES = 7
    BAD_INPUT = 8
    ROW_INACCURATE = 9
    MAX_EVENTS = 10
    ENDLESS_EVENTS = 11
    NOT_CONSERVED = 12
    UNRESOLVED_JUMP = 13
    OUT_OF_DOMAIN = 14
    LEVEL_NOT_REACHED = 15
    INCONSISTENT = 16
    HIGHER_INDEX = 17
    SINGULAR_MASS = 18
    STIFF = 19


# Inside the time loop only.
RUNNING = -1
CLOSING = -2  # one step remains, which is not relaxed
SLOW = 127  # an eager call warns that it is stiff, and solves again

EXPLANATIONS = {
    Status.SUCCESS: "The solve reached the end of `t_span`.",
    Status.EVENT: "The solve stopped where `event` changed sign.",
    Status.PROJECTION_FAILED: (
        "The projection failed: no point near the step's result has the required invariants. "
        "Use a smaller `dt`, adaptive steps or a method with more stages; or give the projection "
        "a `scale` if the components differ in size."
    ),
    Status.NON_FINITE: (
        "The state, `f` or an invariant became NaN or infinite. Use a smaller `dt` or adaptive "
        "steps, and check `y0`, `args` and the domain of `f`."
    ),
    Status.MAX_STEPS: (
        "The solve ran out of steps. Raise `max_steps`, loosen `rtol` and `atol`, or if the "
        'problem is stiff use an implicit method such as method="ESDIRK436".'
    ),
    Status.STEP_TOO_SMALL: (
        "The step size fell to the round-off of the time. If the solution blows up here, shorten "
        "`t_span`. Otherwise count the time from a nearer origin, use 64 bits, or loosen `rtol`."
    ),
    Status.STAGE_FAILED: (
        "An implicit stage did not converge. Use a smaller `dt` or adaptive steps, or give "
        "`Split` a `solve` for the implicit part. In a DAE, the algebraic equations may lose "
        "their solution here."
    ),
    Status.TOO_FEW_STAGES: (
        "`method` has too few stages for this many independent invariants: a projection along "
        "the slopes needs one more stage than invariants. Leave out `projection`, and qojax "
        "chooses one that holds them. Or choose a `method` with more stages, "
        "`QuasiOrthogonal(extra_slopes=...)`, more `embedded` weights or `Orthogonal()`."
    ),
    Status.BAD_INPUT: (
        "A traced argument is invalid. `t_span` and `dt` must be finite and `dt` not zero, "
        "`rtol` and `atol` not negative, `max_dt` and `scale` positive, `breaks` not NaN, and "
        "`save_at` sorted and inside `t_span`."
    ),
    Status.ROW_INACCURATE: (
        "The step to a time in `save_at` misses the tolerance, and that row is NaN. `f` changes "
        "there faster than the steps could see, so later rows may be wrong too. Give a `max_dt` "
        "shorter than that change."
    ),
    Status.MAX_EVENTS: "An event has no room for another record. Raise `max_events`.",
    Status.ENDLESS_EVENTS: (
        "An event fired again without having left its root, as when a ball comes to rest or `f` "
        "points at the root from both sides. Stop before that with a terminal event, or give `f` "
        "the motion along the root."
    ),
    Status.NOT_CONSERVED: (
        "A function under `conserve` is not conserved by this equation, so holding it made the "
        "solution wrong; `stats.defect` shows which. Correct the function; if it decays or is "
        "driven, list it under `dissipate`; to hold it anyway, give "
        "qojax.Invariant(G, enforce=True)."
    ),
    Status.UNRESOLVED_JUMP: (
        "The derivative cannot be followed across a jump in `f`. Either `f` points at its switch "
        "from both sides, as when dry friction sticks, or it jumps hundreds of times in a step: "
        "smooth the jump, or give `f` the motion along the switch. With fixed steps and "
        "`dense=True`, list the jump under `breaks` or `event`."
    ),
    Status.OUT_OF_DOMAIN: (
        "The solution leaves `domain` here: `f` points out of it, or the start or a reset lies "
        "outside. Correct `f` or the bounds, or stop at the bound with an `event`. If only the "
        "error of the steps led there, tighten `rtol` or use a smaller `dt`."
    ),
    Status.LEVEL_NOT_REACHED: (
        "No state near `y0` gives each Invariant its `value`. Check that the values can be met "
        "together, and start nearer to them, at a state where the gradients are not zero."
    ),
    Status.INCONSISTENT: (
        "The algebraic equations of the singular `mass` have no solution near `y0`. Give a better "
        "guess of the algebraic variables, or other values of the rest."
    ),
    Status.HIGHER_INDEX: (
        "With this singular `mass` the algebraic equations do not determine the algebraic "
        "variables: the DAE has an index above 1. Differentiate each such constraint c until they "
        "do, and hold it and its rates instead, with conserve=[qojax.Invariant(c, value=0), ...]."
    ),
    Status.SINGULAR_MASS: (
        '`mass` could not be inverted. If it is singular, use method="ESDIRK436" and no `solve` '
        "in a Split. Beyond 1,024 unknowns, give each algebraic equation a row of zeros."
    ),
    Status.STIFF: (
        "The problem is stiff: stability keeps the explicit steps far shorter than accuracy would. "
        'Use method="ESDIRK436", or give `f` as a qojax.Split. To go on with explicit steps, name '
        'method="Tsit5" and give enough `max_steps`.'
    ),
}


def found_no_start(status: jax.Array) -> jax.Array:
    """Whether no first state met the given levels and the algebraic equations."""
    return (status >= Status.LEVEL_NOT_REACHED.value) & (status <= Status.SINGULAR_MASS.value)


class SolveError(RuntimeError):
    """A solve failed. `solution` holds everything computed up to the failure."""

    def __init__(self, message: str, solution: object = None) -> None:
        super().__init__(message)
        self.solution = solution


_LIBRARIES = tuple(
    os.path.dirname(path or "") + os.sep for path in (__file__, jax.__file__, equinox.__file__)
)


def is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARIES)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and is_library_file(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
