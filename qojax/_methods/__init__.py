"""The built-in methods, and finding one by name."""

import difflib

from .dop853 import DOP853
from .explicit import BS32, BSRK85, DP75, RK33, RK44, SSPRK22, SSPRK33, SSPRK104, Heun33, Tsit5
from .kennedy_carpenter import ARK324, ARK436, ESDIRK324, ESDIRK436
from .tableau import AdditiveTableau, Tableau

__all__ = [
    "ARK324",
    "ARK436",
    "BS32",
    "BSRK85",
    "DOP853",
    "DP75",
    "ESDIRK324",
    "ESDIRK436",
    "Heun33",
    "RK33",
    "RK44",
    "SSPRK22",
    "SSPRK33",
    "SSPRK104",
    "Tsit5",
    "find_method",
]

_METHODS = {name: globals()[name] for name in __all__ if name != "find_method"}
_SPELLINGS = {name.lower(): name for name in _METHODS}
# Other libraries' names, for the hint only: by spelling, SciPy's RK45 is nearest to RK44.
_ELSEWHERE = {
    "rk23": "BS32",
    "bosh3": "BS32",
    "rk45": "DP75",
    "dopri5": "DP75",
    "dopri8": "DOP853",
    "kvaerno3": "ESDIRK324",
    **dict.fromkeys(("radau", "bdf", "lsoda", "kvaerno4", "kvaerno5"), "ESDIRK436"),
    "impliciteuler": "ESDIRK324",
    "kencarp5": "ARK436",
    "kencarp3": "ARK324",
    "kencarp4": "ARK436",
}


def find_method(method: Tableau | AdditiveTableau | str) -> Tableau | AdditiveTableau:
    """The tableau itself, or the built-in one of that name in any letter case."""
    if isinstance(method, Tableau | AdditiveTableau):
        return method
    if not isinstance(method, str):
        raise TypeError(
            "`method` must be a `qojax.Tableau` or the name of one, such as 'RK44'; "
            f"got {type(method).__name__}."
        )
    key = method.lower()
    if key in _SPELLINGS:
        return _METHODS[_SPELLINGS[key]]
    (closest,) = difflib.get_close_matches(key, _SPELLINGS, n=1, cutoff=0)
    nearest = _ELSEWHERE.get(key, _SPELLINGS[closest])
    raise ValueError(
        f"Unknown `method` {method!r}. The nearest is {nearest!r}. "
        f"Pass a `qojax.Tableau` or one of: {', '.join(_METHODS)}."
    )
