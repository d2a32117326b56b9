"""What can be known of `f` before the first step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.affine import is_affine
from .._jax.traced import Traced, pieces, reads, trace
from .._stages.explicit import Field
from .._stages.implicit import SplitField
from .tolerance import NEGLIGIBLE

# A feature 1% of the span wide holds one of this many equally spaced times.
LOOKS = 128
_LONG, _MOST_PIECES = 100, 64
_UNKNOWN = 1e-16  # squared: an entry that starts at zero is expected to reach this share of others


def onsets(f: Field, t0: Array, t1: Array, y0: Array, reads_time: bool) -> tuple[Array, Array]:
    """A negligible size for each entry that starts at zero, and the most that forcing could add."""
    span, first = abs(t1 - t0).astype(y0.dtype), f(t0, y0)

    def strongest(look: Array, so_far: Array) -> Array:
        forcing = abs(f(t0 + (t1 - t0) * (look + 0.5) / LOOKS, y0) - first)
        return jnp.where((forcing > so_far) & (forcing < jnp.inf), forcing, so_far)

    forcing = jnp.zeros_like(y0)
    if reads_time:
        forcing = lax.fori_loop(0, LOOKS, strongest, forcing)
    sizes = jnp.maximum(abs(y0), span / LOOKS * jnp.maximum(forcing, abs(first)))
    least = jnp.min(sizes, where=sizes > 0, initial=jnp.max(sizes))
    expected = jnp.maximum(span / LOOKS * forcing, least * _UNKNOWN * _UNKNOWN)
    return jnp.where(y0 == 0, NEGLIGIBLE * expected, 0), span * jnp.max(forcing + abs(first))


def linear_entries(f: Traced | SplitField, t: Array, y: Array) -> np.ndarray:
    """Those whose slopes are sure to be linear in the state, with constant coefficients."""
    if isinstance(f, SplitField):
        return np.all([linear_entries(g, t, y) for g in (f.explicit, f.implicit) if g], axis=0)

    def is_linear(piece: Traced) -> bool:
        product = lambda t, x: jax.jvp(lambda y: piece(t, y), (x,), (x,))[1]  # noqa: E731
        return is_affine(piece) and not reads(trace(product, t, y).jaxpr, -2)

    parts = pieces(f, _MOST_PIECES)
    return np.repeat([is_linear(part) for part in parts], [part.shapes.size for part in parts])


def natural_time(y: Array, slope: Array) -> Array:
    """Long beside the time in which the state changes by its own size; 1 if that is unknown."""
    time = _LONG * jnp.max(abs(y)) / jnp.max(abs(slope))
    return jnp.where((time > 0) & (time < jnp.inf), time, 1)
