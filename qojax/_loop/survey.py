"""What can be known of `f` before the first step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.affine import is_affine
from .._jax.traced import reads, trace
from .._stages.explicit import Field
from .tolerance import NEGLIGIBLE

# A feature 1% of the span wide holds one of this many equally spaced times.
LOOKS = 128
_LONG = 100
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


def has_constant_jacobian(f: Field, t: Array, y: Array) -> bool:
    if not is_affine(trace(f, t, y)):
        return False
    return not reads(trace(lambda t, x: jax.jvp(lambda y: f(t, y), (x,), (x,))[1], t, y).jaxpr, -2)


def natural_time(y: Array, slope: Array) -> Array:
    """Long beside the time in which the state changes by its own size; 1 if that is unknown."""
    time = _LONG * jnp.max(abs(y)) / jnp.max(abs(slope))
    return jnp.where((time > 0) & (time < jnp.inf), time, 1)
