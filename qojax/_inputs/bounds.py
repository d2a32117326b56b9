"""Check the `domain` argument, and turn it into flat bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.compat import eagerly
from .state import Layout, as_arrays, concrete


def _bounds(domain: Any) -> list:
    if type(domain) not in (tuple, list) or len(domain) != 2:
        raise TypeError(
            f"`domain` is {domain!r}. Give (lower, upper), each shaped like `y0` or a prefix of "
            "it, with None for no bound: (0, None) keeps every entry from being negative."
        )

    def filled(side: Any, infinity: float) -> Any:
        side = jax.tree.map(
            lambda x: infinity if x is None else x, side, is_leaf=lambda x: x is None
        )
        return as_arrays(side, "domain")

    return list(map(filled, domain, (-np.inf, np.inf)))


def as_function(domain: Any, layout: Layout) -> Callable:
    """Return the flat bounds as a function of (t, y, args)."""
    bounds = _bounds(domain)
    return lambda t, y, args: jnp.stack([layout.flatten_sizes(x, "domain") for x in bounds])


def check_inside(domain: Any, y0: Any, layout: Layout) -> None:
    """Raise if `y0` is outside `domain`. The solve checks traced values and batches (`y0` None)."""
    if domain is None:
        return
    bounds = _bounds(domain)
    if any(concrete(x) is None for x in jax.tree.leaves(bounds)):
        return
    with eagerly():
        flat = lambda x: np.asarray(layout.flatten_sizes(jax.tree.map(concrete, x), "domain"))  # noqa: E731
        lower, upper = map(flat, bounds)
        if not np.all(lower <= upper):
            raise ValueError(
                "`domain` has NaN, or a lower bound above the upper. Give (lower, upper)."
            )
        if np.any(lower == upper):
            raise ValueError(
                f"`domain` gives entry {np.argmax(lower == upper)} equal bounds. It is (all lower "
                "bounds, all upper bounds), and not a pair for each entry as in SciPy."
            )
        if y0 is None or any(concrete(x) is None for x in jax.tree.leaves(y0)):
            return
        y = np.asarray(layout.flatten(jax.tree.map(concrete, y0)))
    if np.any(outside := (y < lower) | (y > upper)):
        i = int(np.argmax(outside))
        raise ValueError(
            f"`y0` lies outside `domain`: entry {i} is {y[i]}, and its bounds are {lower[i]} "
            f"and {upper[i]}. Start inside, or widen the bounds."
        )
