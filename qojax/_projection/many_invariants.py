"""Invariants that are too many for a Jacobian: only its products with vectors are known."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.magnitudes import magnitudes
from .._jax.rewriting import with_short_sums_written_out
from .._jax.traced import Traced, trace
from .invariants import Invariants


class ManyInvariants(Invariants):
    """It has no `parts`, and so no `gradients`."""

    function: Traced
    rounding: Traced
    has_jacobian: ClassVar[bool] = False

    def values(self, t: Array, y: Array) -> Array:
        return self.function(t, y)

    def linear_maps(self, t: Array, y: Array) -> tuple[Callable, Callable]:
        return linear_maps(lambda y: self.function(t, y), y)

    def rates(self, t: Array, y: Array, slope: Array) -> Array:
        t = jnp.asarray(t)
        return linear_maps(lambda at: self.function(*at), (t, y))[0]((jnp.ones_like(t), slope))

    def effects(self, t: Array, y: Array, time: float, sizes: Array, power: int = 1) -> Array:
        return magnitudes(self.function, (t, y), (jnp.full_like(t, time), sizes), power)

    def term_sizes(self, t: Array, y: Array) -> Array:
        return self.rounding(t, y)


def many_invariants(functions: list[Traced], kinds: tuple, examples: tuple) -> Invariants:
    """It raises what JAX does, unless the functions have both modes of differentiation."""
    function = trace(lambda t, y: jnp.concatenate([f(t, y) for f in functions]), *examples)
    function = with_short_sums_written_out(function)

    def term_sizes(t: Array, y: Array) -> Array:
        return magnitudes(function, (t, y), (jnp.zeros_like(t), abs(y)), rounding=True)

    invariants = ManyInvariants((), kinds, function, trace(term_sizes, *examples))
    jax.eval_shape(lambda t, y: invariants.rates(t, y, y), *examples)
    return invariants


def linear_maps(function: Callable, at: Array | tuple) -> tuple[Callable, Callable]:
    """Return J and Jᵀ, both from reverse mode, which is all that a `custom_vjp` has."""
    values, pull = jax.vjp(function, at)
    push = jax.vjp(lambda x: pull(x)[0], jnp.zeros_like(values))[1]
    return lambda change: push(change)[0], lambda x: pull(x)[0]
