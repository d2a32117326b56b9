"""Runge-Kutta solvers in JAX that hold invariants to round-off."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _old_paths, problems  # noqa: F401
from ._api.batch import solve_batch
from ._api.solution import Solution
from ._api.solve import solve
from ._inputs.calling import Event, Invariant, Split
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
from ._methods.tableau import AdditiveTableau, Tableau
from ._projection.strategies import (
    Directional,
    Orthogonal,
    Projection,
    QuasiOrthogonal,
    Relaxation,
    Step,
)
from ._status import SolveError, Status

if TYPE_CHECKING:
    from ._fit.fit import Fit, fit

__version__ = "0.2.0"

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
    "Event",
    "Fit",
    "Heun33",
    "Invariant",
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


def __getattr__(name: str) -> Any:
    """These need extras, or libraries that are slow to import, so they load on first use."""
    if name in ("plot", "diffrax"):
        return importlib.import_module(f".{name}", __name__)
    if name in ("fit", "Fit"):
        return getattr(importlib.import_module("._fit.fit", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
