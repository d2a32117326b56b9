"""A hint to the tuned CPU route that a condition nearly always holds."""

import jax
from jax import Array


@jax.jit
def usually_true(flag: Array) -> Array:
    """`flag` itself. The call is what `_tuned/unroll.py` finds in a jaxpr, by its name."""
    return flag & True  # `jit` drops a call that only passes its argument on
