"""The functions G of a flat real state, and what is known of them from the start."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._linalg.gram_schmidt import gram_schmidt, round_off
from .._linalg.products import dot
from .._traced import Traced
from .term_sizes import term_sizes


class Invariant(eqx.Module):
    """One of the user's functions, returning a vector."""

    function: Traced
    dissipated: bool = eqx.field(static=True)
    jacobian: Callable = eqx.field(static=True)  # jax.jacrev, or jacfwd where that cannot be had

    @property
    def size(self) -> int:
        return self.function.shapes.size


class Invariants(eqx.Module):
    """All of them, stacked."""

    parts: tuple[Invariant, ...]

    @property
    def dissipated(self) -> np.ndarray:
        return np.repeat([p.dissipated for p in self.parts], [p.size for p in self.parts])

    def values(self, t: Array, y: Array) -> Float[Array, " l"]:
        return jnp.concatenate([part.function(t, y) for part in self.parts])

    def gradients(self, t: Array, y: Array) -> Float[Array, "l m"]:
        return jnp.concatenate([p.jacobian(p.function, argnums=1)(t, y) for p in self.parts])

    def time_derivatives(self, t: Array, y: Array) -> Float[Array, " l"]:
        rates = [part.jacobian(part.function)(t, y) for part in self.parts]
        return jnp.concatenate(rates).astype(y.dtype)

    def rates(self, t: Array, y: Array, slope: Array) -> Float[Array, " l"]:
        """dG/dt along the slope."""
        return dot(self.gradients(t, y), slope) + self.time_derivatives(t, y)

    def term_sizes(self, t: Array, y: Array) -> Float[Array, " l"]:
        parts, t, y = lax.stop_gradient((self.parts, t, y))
        return jnp.concatenate([term_sizes(p.function, t, y, p.jacobian) for p in parts])


class Levels(NamedTuple):
    """The invariants at the start. Steps aim at these values, so round-off cannot walk."""

    values: Float[Array, " l"]
    term_sizes: Float[Array, " l"]
    linear: Bool[Array, " l"]  # Runge-Kutta steps keep these unaided
    rank: Int[Array, ""]  # how many independent ones need correcting


def starting_levels(invariants: Invariants, t0: Array, t1: Array, y0: Array) -> Levels:
    values = invariants.values(t0, y0)
    invariants, t0, t1, y0 = lax.stop_gradient((invariants, t0, t1, y0))
    gradients = invariants.gradients(t0, y0)
    largest = jnp.max(jnp.abs(gradients), axis=1, keepdims=True)

    # A linear function has the same derivatives at an unrelated point.
    wobble = 0.3 + 0.2 * jnp.sin(jnp.arange(len(y0), dtype=y0.dtype) + 1)
    reach = jnp.mean(jnp.abs(y0))
    t, y = t0 + 0.37 * (t1 - t0), y0 + wobble * (jnp.abs(y0) + jnp.where(reach > 0, reach, 1))
    linear = jnp.all(jnp.abs(invariants.gradients(t, y) - gradients) <= round_off(y0) * largest, 1)
    linear &= invariants.time_derivatives(t, y) == invariants.time_derivatives(t0, y0)

    rows = gradients / jnp.where(largest > 0, largest, 1)
    ranks = jax.vmap(lambda rows: gram_schmidt(rows, jnp.finfo(y0.dtype).eps).rank)
    everything, only_linear = ranks(jnp.stack([rows, jnp.where(linear[:, None], rows, 0)]))
    return Levels(values, invariants.term_sizes(t0, y0), linear, everything - only_linear)


def drift_rates(invariants: Invariants, t: Array, y: Array, slope: Array, span: Array) -> Array:
    """How fast each conserved function changes under the equation, relative to the sum's terms.

    Zero where the change is round-off, as it is for a true invariant.
    """
    rates = jnp.abs(invariants.rates(t, y, slope))
    gradients = jnp.abs(invariants.gradients(t, y))
    terms = dot(gradients, jnp.abs(slope)) + jnp.abs(invariants.time_derivatives(t, y))
    noise = float(jnp.finfo(y.dtype).eps) ** 0.5
    # Near an equilibrium the slope itself is noise, so the change must also matter over the span.
    matters = rates * jnp.abs(span) > noise * dot(gradients, jnp.abs(y))
    drifts = (rates > noise * terms) & matters & ~invariants.dissipated
    return jnp.where(drifts, rates / terms, 0)
