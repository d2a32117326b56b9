"""Invariants as users give them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


class Invariant(eqx.Module):
    """A function for `conserve`, with a choice of how to hold it. Calling it calls the function.

    Attributes:
        function: `G(t, y, args)`, as for `conserve`.
        enforce: hold it although `f` does not conserve it, as with a learnt `f`. Each step is then
            a step of `f` and a projection, and tolerances apply to the first alone.
    """

    function: Callable
    enforce: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.enforce not in (True, False):
            raise TypeError(f"`enforce` is {self.enforce!r}. Give True or False.")

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        return self.function(t, y, args)
