"""What the solver needs to know of a method: differences of its slopes, and its error estimate."""

import functools

import numpy as np

from .tableau import AdditiveTableau, Tableau

_NEGLIGIBLE = 1e-9


@functools.lru_cache(maxsize=64)
def differences(tableau: Tableau | AdditiveTableau, slopes: int) -> np.ndarray:
    """Return the weights of the slopes' differences, of rising order in h. The first is K_1.

    The slopes are nearly parallel. Their differences span the same space, but each is far shorter
    than the one before and points in a new direction.

    Row i combines i + 1 stages, and cancels the first i independent terms of their B-series.
    Slopes beyond the stages are rows of their own.
    """
    a = tableau.a if isinstance(tableau, Tableau) else tableau.implicit.a
    left, rows = np.eye(len(a)), []
    for term in _series_terms(a):
        values = left @ term
        pivot = np.argmax(np.abs(values))
        rows.append(left[pivot])
        left = np.delete(left - np.outer(values / values[pivot], left[pivot]), pivot, 0)
    result = np.eye(slopes)
    result[: len(a), : len(a)] = [*rows, *left]
    result[np.abs(result) < 1e-13] = 0
    return result


def _series_terms(a: np.ndarray) -> list[np.ndarray]:
    """Return the independent stage weights of rooted trees, by order: 1, A1, AA1, (A1)², ..."""

    def independent(vectors: list[np.ndarray]) -> list[np.ndarray]:
        chosen: list[np.ndarray] = []
        for vector in vectors:
            if len(chosen) < len(a) and (largest := np.abs(vector).max()) > 0:
                both = [*chosen, vector / largest]
                chosen = both if np.linalg.matrix_rank(both, _NEGLIGIBLE) == len(both) else chosen
        return chosen

    orders = [[np.ones(len(a))]]
    terms = orders[0]
    while len(orders) < len(a) > len(terms):
        splits = zip(reversed(orders), orders, strict=True)
        orders.append(independent([(a @ u) * v for us, vs in splits for u in us for v in vs]))
        terms = independent(terms + orders[-1])
    return terms


_LONG_STEPS = 1j, 2j, -1, -2, -5  # values of z
_MOST_UNDERSTATEMENT = 10.0


@functools.lru_cache(maxsize=64)
def understatement(tableau: Tableau | AdditiveTableau) -> float:
    """Return the factor by which an implicit pair may underestimate the error of a long step.

    Kennedy and Carpenter's two results have nearly the same error there, so little of it shows in
    their difference.
    """
    pair = tableau if isinstance(tableau, Tableau) else tableau.implicit
    assert pair.b_embedded is not None
    ratios = []
    for z in _LONG_STEPS:
        slopes = z * np.linalg.solve(np.eye(pair.stages) - z * pair.a, np.ones(pair.stages))
        estimate = abs((pair.b - pair.b_embedded) @ slopes) + np.finfo(float).eps
        ratios.append(abs(1 + pair.b @ slopes - np.exp(z)) / estimate)
    return float(np.clip(max(ratios), 1, _MOST_UNDERSTATEMENT))
