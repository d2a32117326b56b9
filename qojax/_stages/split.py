"""A right-hand side in two parts, for additive methods."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp


class Split(eqx.Module):
    """y' = explicit(t, y, args) + implicit(t, y, args), with the stiff terms in `implicit`.

    Calling it gives that sum, so it also serves wherever a plain `f` does.

    Attributes:
        explicit: the non-stiff part, or None if there is none.
        implicit: the stiff part. JAX must be able to differentiate it in forward mode.
        solve: optional `solve(t, y, shift, b, args)`, returning x with x - shift * J x = b, where J
            is the Jacobian of `implicit` at (t, y). It must be linear in `b`. It may be
            approximate, as long as repeating it on the remainder converges. Without it, a J that
            is diagonal, circulant or banded is solved as such; any other by a dense LU up to
            1,024 real numbers, and by a Krylov method beyond.
    """

    explicit: Callable | None
    implicit: Callable
    solve: Callable | None = None

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        stiff = self.implicit(t, y, args)
        if self.explicit is None:
            return stiff
        return jax.tree.map(
            lambda _, *parts: jnp.add(*map(jnp.asarray, parts)), y, self.explicit(t, y, args), stiff
        )
