"""The embedded weights that give `Directional` and `Relaxation` their directions."""

from typing import Any

import numpy as np

from .._methods import RK44, SSPRK22, Heun33
from .._methods.tableau import AdditiveTableau, Tableau

Weights = tuple[tuple[float, ...], ...]

# Biswas and Ketcheson, github.com/abhibsws/Multiple_Relaxation_RK_Methods.
_PUBLISHED = (
    (SSPRK22, (1 / 3, 2 / 3)),
    (Heun33, (0.006419303047187, 0.487161393905626, 0.506419303047187)),
    (RK44, (1 / 4, 1 / 4, 1 / 4, 1 / 4)),
)


def as_weights(embedded: Any) -> Weights | None:
    """Read one row of weights or several, with the checks that need no tableau."""
    if embedded is None:
        return None
    try:
        rows = np.atleast_2d(np.asarray(embedded, float))
    except (TypeError, ValueError):
        rows = np.full((1, 1), np.nan)
    if rows.ndim != 2 or not rows.size or not np.allclose(rows.sum(1), 1, rtol=0, atol=1e-6):
        raise ValueError(
            f"`embedded` is {embedded!r}. Give weights that sum to 1, or several rows of them."
        )
    return tuple(map(tuple, rows.tolist()))


def embedded_weights(
    given: Weights | None, tableau: Tableau | AdditiveTableau, euler_first: bool
) -> np.ndarray:
    """Return weights independent of one another and of b: by default, as many rows as possible."""
    b, count = tableau.b, tableau.stages
    if given is not None:
        rows = np.array(given)
        if rows.shape[1] != count:
            raise ValueError(
                f"`embedded` has rows of {rows.shape[1]} weights, but `method` has {count} stages. "
                "Give one weight for each stage."
            )
        if not _independent([b, *rows]):
            raise ValueError(
                "`embedded` and the weights of `method` are linearly dependent, so they lack the "
                f"rank to give separate directions. Give at most {count - 1} independent rows."
            )
        return rows

    euler, *others = np.eye(count)
    second = _second_weights(tableau)
    rows = [b]
    # Single stages complete the set, the latest first: they differ most from Euler's.
    for row in [*([euler, second] if euler_first else [second, euler]), *others[::-1]]:
        if _independent([*rows, row]):
            rows.append(row)
    return np.array(rows[1:]).reshape(-1, count)


def _second_weights(tableau: Tableau | AdditiveTableau) -> np.ndarray:
    given = next((row for known, row in _PUBLISHED if known == tableau), tableau.b_embedded)
    if given is not None:
        return np.array(given)
    evenest = _evenest_of_second_order(tableau.c)
    if tableau.stages == 1 or _independent([tableau.b, evenest]):
        return evenest
    return np.append(_evenest_of_second_order(tableau.c[:-1]), 0)  # b is the evenest itself


def _evenest_of_second_order(c: np.ndarray) -> np.ndarray:
    """The shortest w with Σ w = 1 and Σ w c = 1/2, or Σ w = 1 alone if the c are all equal.

    Weights of first order would move the invariants as b itself does, making relaxation singular.
    """
    spread = c - c.mean()
    tilt = (1 / 2 - c.mean()) / (spread @ spread) if np.ptp(c) > 1e-9 else 0
    return 1 / len(c) + tilt * spread


def _independent(rows: list) -> bool:
    return np.linalg.matrix_rank(np.array(rows), tol=1e-9) == len(rows)
