"""What a fit returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .parameters import entries_of
from .prediction import Predictor

_MOST_ROWS = 30
_ADDED = "standard_errors", "y0_standard_errors", "covariance", "residuals", "_predictor"


class Fit(eqx.Module):
    """The result of `fit`. Printing it gives a table of the unknowns and their errors.

    The errors and `covariance` are None for more than 1,000 unknowns, or if no unbroken
    trajectory fits.

    Attributes:
        args: the best parameters found, shaped like the guess.
        y0: the initial state, fitted or not.
        loss: the mean squared error of the solution from `y0` with `args`, in units of `sigma`.
        losses: that error at the guess and after each iteration on the way to the result. In early
            stages it is that of the part of the record, or of the segments, being fitted.
        converged: whether the point is a local minimum, to within the tolerance.
        message: why the fit stopped, which unknowns are on a bound or not determined, and the
            remedy if it did not converge.
        standard_errors: shaped like `args`: zero for what is fixed, and infinite for what the data
            do not determine. A complex error holds the errors of the real and imaginary parts.
        y0_standard_errors: the standard errors of `y0`, in the same form.
        covariance: of the flattened unknowns, `args` first and then `y0`, without what is fixed.
        residuals: `observed` minus the model, shaped like `observed`; NaN where missing.
    """

    args: Any
    y0: Any
    loss: float
    losses: np.ndarray
    converged: bool
    message: str = eqx.field(static=True)
    standard_errors: Any = None
    y0_standard_errors: Any = None
    covariance: np.ndarray | None = None
    residuals: Any = None
    _predictor: Predictor | None = eqx.field(static=True, default=None, repr=False)

    def __setstate__(self, state: dict) -> None:
        vars(self).update(dict.fromkeys(_ADDED) | state)  # older pickles lack them

    def predict(self, ts: ArrayLike) -> Any:
        """The fitted model's observations at any times, in any order, also outside the record.

        The axes of `ts` come first, after any batch axis. In a batch, `ts` may have a row for each
        trajectory.
        """
        return self._model().values(self.args, self.y0, ts)

    def prediction_errors(self, ts: ArrayLike) -> Any:
        """The standard errors of `predict(ts)`, without the noise of a new measurement."""
        if self._model().data["root"] is None:
            raise ValueError("This fit has no `covariance`, so its predictions have no errors.")
        return self._model().errors(self.args, self.y0, ts)

    def __str__(self) -> str:
        rows = _rows(self.args, self.standard_errors, "args")
        rows += [row for row in _rows(self.y0, self.y0_standard_errors, "y0") if row[2]]
        width = max((len(name) for name, *_ in rows[:_MOST_ROWS]), default=0)
        lines = [self.message, f"loss {self.loss:.6g}"]
        lines.append(f"{'':{width}} {'value':>14} {'standard error':>16}")
        for name, value, error in rows[:_MOST_ROWS]:
            shown = "" if error is None else f"{error:.3g}" if error else "fixed"
            lines.append(f"{name:{width}} {value:14.6g} {shown:>16}".rstrip())
        if len(rows) > _MOST_ROWS:
            lines.append(f"and {len(rows) - _MOST_ROWS:,} more")
        return "\n".join(lines)

    def _model(self) -> Predictor:
        if self._predictor is None:
            raise ValueError("This fit does not hold its model. Call `solve` with its `args`.")
        return self._predictor


def _rows(values: Any, errors: Any, root: str) -> list[tuple]:
    """Name, value and error of each number."""
    is_number = lambda x: eqx.is_inexact_array_like(x) or type(x) is int  # noqa: E731
    flags = jax.tree.map(is_number, values)
    entries = entries_of(eqx.filter(values, flags), root)
    if errors is None:
        return [(*entry, None) for entry in entries]
    known = dict(entries_of(eqx.filter(errors, flags), root))
    return [(name, value, known.get(name, 0)) for name, value in entries]
