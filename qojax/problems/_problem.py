"""The record that every problem factory returns."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._inputs.calling import Split


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An initial value problem, with fields named as the arguments of `qojax.solve`.

    Attributes:
        f: The right-hand side `f(t, y, args)`; a `Split` if the problem is stiff.
        t_span: A typical `(t0, t1)`.
        y0: The initial state, in JAX's default precision at the time the problem was made.
        args: The parameters that `f` and the invariants take.
        conserve: Functions `G(t, y, args)` that the equation keeps constant.
        dissipate: Functions of the same form that the equation cannot raise.
        exact: The solution from this `y0` with these `args`, if known. It takes a time or an
            array of times and gives a 64-bit NumPy array, time axis first. It cannot be traced.
        scale: Each component's typical size, for a strategy's `scale`, where units differ widely.
        name: The name of the function that made the problem.
    """

    f: Callable[..., Any] | Split
    t_span: tuple[float, float]
    y0: Array
    args: Any = None
    conserve: tuple[Callable[..., Any], ...] = ()
    dissipate: tuple[Callable[..., Any], ...] = ()
    exact: Callable[[ArrayLike], np.ndarray] | None = None
    scale: Array | None = None
    name: str = ""

    def invariants(self, t: Any, y: Any) -> Array:
        """The values of `conserve` and then `dissipate` at one state, as a flat array.

        A complex function gives its real parts and then its imaginary ones.
        Along a trajectory, use `jax.vmap(problem.invariants)(sol.ts, sol.ys)`.
        """
        y = jnp.asarray(y)
        if y.shape != jnp.shape(self.y0):
            raise ValueError(
                f"`y` must be one state, of shape {jnp.shape(self.y0)}; got {y.shape}. "
                "For several, use `jax.vmap(problem.invariants)(ts, ys)`."
            )
        values = [jnp.ravel(g(t, y, self.args)) for g in (*self.conserve, *self.dissipate)]
        values = [jnp.append(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in values]
        return jnp.concatenate(values) if values else jnp.zeros(0, y.real.dtype)


def product(left: Any, right: Any) -> Array:
    """`left @ right`. By default a GPU rounds the factors of a float32 product to ten bits."""
    return jnp.matmul(left, right, precision=jax.default_matmul_precision.value or "highest")


def check_count(name: str, count: int, least: int) -> None:
    if not isinstance(count, numbers.Integral) or count < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}; got {count!r}.")
