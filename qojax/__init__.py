"""Runge-Kutta solvers in JAX that hold invariants to round-off."""

import importlib
from types import ModuleType

from . import problems
from ._batch import solve_batch
from ._fit.fit import Fit, fit
from ._methods import (
    ARK324,
    ARK436,
    BS32,
    BSRK85,
    DOP853,
    DP75,
    ESDIRK324,
    ESDIRK436,
    RK33,
    RK44,
    SSPRK22,
    SSPRK33,
    SSPRK104,
    Heun33,
    Tsit5,
)
from ._solution import Solution
from ._solve import solve
from ._split import Split
from ._status import SolveError, Status
from ._step.strategy import Projection, Step
from ._strategies.directional import Directional
from ._strategies.orthogonal import Orthogonal
from ._strategies.quasi_orthogonal import QuasiOrthogonal
from ._strategies.relaxation import Relaxation
from ._tableau import AdditiveTableau, Tableau

__version__ = "0.1.0"

__all__ = [
    "ARK324",
    "ARK436",
    "AdditiveTableau",
    "BS32",
    "BSRK85",
    "DOP853",
    "DP75",
    "Directional",
    "ESDIRK324",
    "ESDIRK436",
    "Fit",
    "Heun33",
    "Orthogonal",
    "Projection",
    "QuasiOrthogonal",
    "RK33",
    "RK44",
    "Relaxation",
    "SSPRK104",
    "SSPRK22",
    "SSPRK33",
    "Solution",
    "SolveError",
    "Split",
    "Status",
    "Step",
    "Tableau",
    "Tsit5",
    "fit",
    "problems",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> ModuleType:
    """`plot` and `diffrax` need extras, so they load on first use."""
    if name in ("plot", "diffrax"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
