"""Warnings that a finished solve is less accurate than it seems, now or from compiled code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array
from jax.typing import ArrayLike

from .._warn import warn


def warn_of_harm(overlong: ArrayLike) -> None:
    if np.any(np.asarray(overlong) > 0):
        warn(
            "`projection` is losing accuracy: its directions barely reach these invariants, and "
            f"its corrections are {np.nanmax(overlong):.2g} times as long as would be harmless. "
            "Leave out `projection`, and qojax adds directions where they are needed."
        )


def warn_when_run(warning: Callable, values: Array) -> Array:
    """A host callback, made only if a value is positive. Add the zero it returns to a result."""
    zero = jax.ShapeDtypeStruct((), np.int8)

    def on_host(values: np.ndarray) -> np.ndarray:
        warning(values)
        return np.zeros(values.shape[:-1], zero.dtype)

    return jax.lax.cond(
        unvmap_any(jnp.any(values > 0)),
        lambda: jax.pure_callback(on_host, zero, values, vmap_method="broadcast_all"),
        lambda: jnp.zeros((), zero.dtype),
    )
