"""The default for several invariants, which the slopes of one step seldom reach well."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg.products import dots, total, weighted_sum
from ..._methods.differences import differences
from ..._methods.tableau import AdditiveTableau, Tableau
from ..strategy import Step
from .quasi_orthogonal import QuasiOrthogonal

# An orbit in space has five invariants, and its slopes lie in a plane.
_SURELY_FILLED = 4


class Widening(QuasiOrthogonal):
    """Correct along ∇G, as far as that keeps the linear invariants.

    A small state knows these as its `normals.py`. Otherwise this is the paper's projection, with
    more slopes where `harm.py` asks for them. `matrix_free.py` serves for many invariants.
    """

    def capacity(self, tableau: Tableau | AdditiveTableau) -> None:  # pyright: ignore
        return None

    def _row_weights(self, step: Step) -> np.ndarray:
        """The added rows go before the faint differences, whose uncertainty they would inherit."""
        stages = step.tableau.stages
        own = np.pad(differences(step.tableau, stages), ((0, 0), (0, len(step.slopes) - stages)))
        return np.vstack([own[:2], np.eye(len(step.slopes))[stages:], own[2:]])

    def _needs_no_jacobian(self) -> bool:
        return True

    def _widens(self) -> bool:
        return True


def slopes_fill(size: int, tableau: Tableau | AdditiveTableau) -> bool:
    """Whether they span a state of this size, so that the paper's P is the identity."""
    return size <= min(tableau.stages, _SURELY_FILLED)


def error_profile(tableau: Tableau | AdditiveTableau, slopes: Sequence[Array]) -> Array:
    """Return each entry's likely share of the squared error of a step. The shares add up to 1.

    A correction that is weighted by these goes where the error arose, in any units. The differences
    of the slopes show that, the better the higher their order, so each counts twice the last.
    """
    rows = [weighted_sum(row, slopes) for row in differences(tableau, tableau.stages)]
    lengths, precision = dots([(row, row) for row in rows]), jnp.finfo(rows[0].dtype)
    noise = (64 * precision.eps) ** 2 * lengths[0] + precision.tiny**0.5
    weights = 2.0 ** np.arange(len(rows)) / (2 ** len(rows) - 1)
    triples = zip(weights.tolist(), lengths, rows, strict=True)
    return total(weight / (length + noise) * row**2 for weight, length, row in triples)
