"""A right-hand side in two parts, for additive methods."""

from collections.abc import Callable

import equinox as eqx


class Split(eqx.Module):
    """y' = explicit(t, y, args) + implicit(t, y, args), with the stiff terms in `implicit`.

    Args:
        explicit: the non-stiff part, or None if there is none.
        implicit: the stiff part.
        solve: optional `solve(t, y, shift, b, args)`, returning x with x - shift * J x = b, where J
            is the Jacobian of `implicit` at (t, y). It must be linear in `b`, and may be
            approximate. Without it, small states use a dense LU and large ones GMRES.
    """

    explicit: Callable | None
    implicit: Callable
    solve: Callable | None = None
