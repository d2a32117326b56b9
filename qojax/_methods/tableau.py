"""Runge-Kutta methods as data, checked when built."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .order import Matrix, Vector, agree, find_order, read_matrix, read_nodes, read_weights

_Coefficients = Sequence[Any] | np.ndarray | jax.Array


class Tableau(eqx.Module):
    """The Butcher tableau of an explicit or diagonally implicit Runge-Kutta method.

    A step has slopes K_i = f(t + c_i h, y + h Σ_j a_ij K_j) and result y + h Σ_i b_i K_i.
    Coefficients may be lists, NumPy or JAX arrays, or fractions. They are compile-time
    constants: a tableau is hashable, and a pytree with no leaves.

    Args:
        a: The lower triangular stage matrix. Rows may stop before or at the diagonal, and an
            explicit method's empty first row may then be left out.
        b: The weights, which sum to 1.
        c: The stage times. They are the row sums of `a`, and computed if not given.
        b_embedded: The weights of a second result, whose distance from the first estimates
            the error. Adaptive steps need them.
        name: What messages call the method.

    Examples:
        >>> Tableau(a=[[], [1 / 2], [-1, 2]], b=[1 / 6, 2 / 3, 1 / 6], name="Kutta")
        Tableau(name='Kutta', stages=3, order=3)
    """

    _a: Matrix = eqx.field(static=True)
    _b: Vector = eqx.field(static=True)
    _c: Vector = eqx.field(static=True)
    _embedded: Vector | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        a: _Coefficients,
        b: _Coefficients,
        c: _Coefficients | None = None,
        b_embedded: _Coefficients | None = None,
        *,
        name: str | None = None,
    ) -> None:
        self._b = read_weights(b, "b")
        self._a = read_matrix(a, len(self._b))
        self._c = read_nodes(c, self._a)
        self._embedded = (
            None if b_embedded is None else read_weights(b_embedded, "b_embedded", len(self._b))
        )
        self.name = _read_name(name)
        if self._embedded is not None and agree(self._embedded, self._b):
            raise ValueError(
                "`b_embedded` equals `b`, so the error estimate would always be zero. Give the "
                "weights of a result of another order, or leave `b_embedded` out."
            )

    @property
    def a(self) -> np.ndarray:
        """The square stage matrix."""
        return np.array(self._a)

    @property
    def b(self) -> np.ndarray:
        """The weights."""
        return np.array(self._b)

    @property
    def c(self) -> np.ndarray:
        """The stage times, as fractions of the step."""
        return np.array(self._c)

    @property
    def b_embedded(self) -> np.ndarray | None:
        """The weights of the embedded result, if there is one."""
        return None if self._embedded is None else np.array(self._embedded)

    @property
    def _b_coarse(self) -> np.ndarray | None:
        """Weights of still lower order, for a method whose error estimate combines two."""
        return None

    @property
    def stages(self) -> int:
        """The number of slopes in a step."""
        return len(self._b)

    @property
    def is_explicit(self) -> bool:
        """Whether the diagonal of `a` is zero, so that no stage needs an equation solved."""
        return not any(row[i] for i, row in enumerate(self._a))

    @property
    def order(self) -> int:
        """The classical order, from the order conditions."""
        return find_order((self._a,), self._b)

    @property
    def embedded_order(self) -> int | None:
        """The order of the embedded result, if there is one."""
        return None if self._embedded is None else find_order((self._a,), self._embedded)

    def __repr__(self) -> str:
        return _describe("Tableau", self)


class AdditiveTableau(eqx.Module):
    """An implicit-explicit method: one tableau for each term of y' = f_explicit + f_implicit.

    Args:
        explicit: The tableau for the non-stiff term.
        implicit: The diagonally implicit tableau for the stiff term, with the same `b`, `c`
            and `b_embedded`. Shared weights keep the linear invariants of the sum.
        name: What messages call the method.
    """

    explicit: Tableau = eqx.field(static=True)
    implicit: Tableau = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(self, explicit: Tableau, implicit: Tableau, *, name: str | None = None) -> None:
        _check_halves(explicit, implicit)
        self.explicit = explicit
        self.implicit = implicit
        self.name = _read_name(name)

    @property
    def b(self) -> np.ndarray:
        """The weights."""
        return self.implicit.b

    @property
    def c(self) -> np.ndarray:
        """The stage times, as fractions of the step."""
        return self.implicit.c

    @property
    def b_embedded(self) -> np.ndarray | None:
        """The weights of the embedded result, if there is one."""
        return self.implicit.b_embedded

    @property
    def _b_coarse(self) -> np.ndarray | None:
        return None

    @property
    def stages(self) -> int:
        """The number of stages in a step."""
        return self.implicit.stages

    @property
    def is_explicit(self) -> bool:
        """Always false."""
        return False

    @property
    def order(self) -> int:
        """The classical order, with the conditions that couple the two halves."""
        return find_order((self.explicit._a, self.implicit._a), self.implicit._b)

    @property
    def embedded_order(self) -> int | None:
        """The order of the embedded result, if there is one."""
        weights = self.implicit._embedded
        if weights is None:
            return None
        return find_order((self.explicit._a, self.implicit._a), weights)

    def __repr__(self) -> str:
        return _describe("AdditiveTableau", self)


def _read_name(name: object) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"`name` must be a string or None; got {name!r}.")
    return name


def _check_halves(explicit: Tableau, implicit: Tableau) -> None:
    for argument, half in (("explicit", explicit), ("implicit", implicit)):
        if not isinstance(half, Tableau):
            raise TypeError(f"`{argument}` must be a `qojax.Tableau`; got {type(half).__name__}.")
    if not explicit.is_explicit:
        raise ValueError(
            "`explicit` has entries on the diagonal of `a`. Give an explicit tableau (are the "
            "arguments swapped?)."
        )
    if implicit.is_explicit:
        raise ValueError(
            "`implicit` has nothing on the diagonal of `a`. Give a diagonally implicit tableau, "
            "or use one explicit `Tableau` for the whole equation."
        )
    for argument, left, right in (
        ("b", explicit._b, implicit._b),
        ("c", explicit._c, implicit._c),
        ("b_embedded", explicit._embedded, implicit._embedded),
    ):
        if not agree(left or (), right or ()):
            raise ValueError(
                f"`explicit` and `implicit` must have the same `{argument}`; got {left} and "
                f"{right}. Use a pair of tableaus that share their weights and stage times."
            )


def _describe(kind: str, method: Tableau | AdditiveTableau) -> str:
    facts = {key: getattr(method, key) for key in ("name", "stages", "order", "embedded_order")}
    return f"{kind}({', '.join(f'{k}={v!r}' for k, v in facts.items() if v is not None)})"
