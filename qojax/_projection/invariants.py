"""The functions G of a flat real state, and what is known of them from the start."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._backend.rounding import magnitudes
from .._backend.traced import Traced, trace
from .._backend.trees import differentiable_if, stop_gradient
from .._linalg.dense import combine, dot, larger
from .._linalg.gram_schmidt import pivoted, round_off
from .normals import Normals

# Up to this many, a step forms the Jacobian and can keep to combinations of slopes.
MOST_WITH_JACOBIAN = 32


class Part(eqx.Module):
    """One of the user's functions, returning a vector, with its derivatives."""

    function: Traced
    gradient: Traced
    time_derivative: Traced
    term_sizes: Traced
    has_reverse_mode: bool = eqx.field(static=True)

    def change(self, t: Array, y: Array, move: Array) -> Array:
        """Return ∇G·move. For several entries that is cheaper without forming ∇G."""
        if self.has_reverse_mode and self.function.shapes.size > 2:
            return linear_maps(partial(self.function, t), y)[0](move)
        return dot(self.gradient(t, y), move)


class Invariants(eqx.Module):
    """All the user's functions, stacked into one vector G."""

    parts: tuple[Part, ...]
    # Runs of entries that are to "conserve", "enforce" or "dissipate", with the length of each.
    kinds: tuple[tuple[str, int], ...] = eqx.field(static=True)
    # For each run, whether it has a given level. That is subtracted, so it is held at zero.
    given: tuple[bool, ...] = eqx.field(static=True)
    has_jacobian: ClassVar[bool] = True

    def of_kind(self, wanted: str) -> np.ndarray:
        return np.concatenate([np.full(count, kind == wanted) for kind, count in self.kinds])

    @property
    def dissipated(self) -> np.ndarray:
        return self.of_kind("dissipate")

    @property
    def levelled(self) -> np.ndarray:
        return np.repeat(self.given, [count for _, count in self.kinds])

    def levels_at(self, t: Array, y: Array) -> Float[Array, " l"]:
        values = self.values(t, y)
        return jnp.where(self.levelled, 0, values) if any(self.given) else values

    def where_dissipated(self, chosen: Array | float, otherwise: Array) -> Array:
        return jnp.where(self.dissipated, chosen, otherwise) if self.dissipated.any() else otherwise

    def values(self, t: Array, y: Array) -> Float[Array, " l"]:
        return jnp.concatenate([part.function(t, y) for part in self.parts])

    def gradients(self, t: Array, y: Array) -> Float[Array, "l m"]:
        return jnp.concatenate([part.gradient(t, y) for part in self.parts])

    def linear_maps(self, t: Array, y: Array) -> tuple[Callable, Callable]:
        """Return the functions that multiply by the Jacobian J of G, and by Jᵀ."""
        rows = self.gradients(t, y)
        return lambda change: dot(rows, change), lambda weights: combine(weights, rows)

    def time_derivatives(self, t: Array, y: Array) -> Float[Array, " l"]:
        rates = [part.time_derivative(t, y) for part in self.parts]
        return jnp.concatenate(rates).astype(y.dtype)

    def rates(self, t: Array, y: Array, slope: Array) -> Float[Array, " l"]:
        """dG/dt along the slope."""
        changes = [part.change(t, y, slope) for part in self.parts]
        return jnp.concatenate(changes) + self.time_derivatives(t, y)

    def effects(self, t: Array, y: Array, time: float, sizes: Array) -> Float[Array, " l"]:
        """The most that changes of these sizes in t and y do to G, to first order."""
        by_state = dot(abs(self.gradients(t, y)), sizes)
        return by_state + time * abs(self.time_derivatives(t, y)) if time else by_state

    def term_sizes(self, t: Array, y: Array) -> Float[Array, " l"]:
        return jnp.concatenate([part.term_sizes(t, y) for part in self.parts])


class Manifold(NamedTuple):
    """The invariants, and what is known of them from the start."""

    invariants: Invariants
    levels: Float[Array, " l"]  # G(y0). Steps aim at these, so round-off cannot accumulate
    first_terms: Float[Array, " l"]  # the size of G's terms there
    linear: Bool[Array, " l"]  # Runge-Kutta steps keep these unaided
    independent: Bool[Array, " l"]  # holding these holds the rest
    listed_normals: Int[Array, ""]  # how many of those are linear and normal to every slope
    scale: Float[Array, " m"] | None
    normals: Normals | None = None  # of all linear invariants, which the default's corrections keep
    unhindered: Bool[Array, ""] | None = None  # `f` has no linear invariant to keep

    @property
    def rank(self) -> Int[Array, ""]:
        """The number of independent nonlinear invariants, which are those that need correcting."""
        return jnp.sum(self.independent & ~self.linear)

    @property
    def corrects_errors(self) -> bool:
        """Whether corrections measure the step's error. With `enforce`, `f` itself may drift."""
        return not self.invariants.of_kind("enforce").any()

    @property
    def least_terms(self) -> Float[Array, " l"]:
        """A floor on the size of G's terms. A conserved target keeps the round-off it had at t0."""
        precision = jnp.finfo(self.first_terms.dtype)
        underflow = precision.tiny / precision.eps**2
        return self.invariants.where_dissipated(0, self.first_terms) + underflow

    @property
    def carried_terms(self) -> Float[Array, " l"] | None:
        """The size of G's terms for the first step, or None if each step measures its own."""
        return self.least_terms if self.invariants.has_jacobian else None

    def terms_at(self, t: Array, y: Array) -> Float[Array, " l"]:
        return larger(self.least_terms, self.invariants.term_sizes(t, y))


def manifold_through(
    invariants: Invariants, t0: Array, t1: Array, y0: Array, scale: Array | None
) -> tuple[Manifold, Array]:
    """The manifold through y0, and whether it is finite there."""
    fixed, t, t1, y = stop_gradient((invariants, t0, t1, y0))
    finite = jnp.isfinite(y).all() & jnp.isfinite(fixed.values(t, y)).all()
    if not invariants.has_jacobian:
        levels = Invariants.levels_at(*differentiable_if(finite, (invariants, t0, y0)))
        none, terms = jnp.zeros(levels.shape, bool), fixed.term_sizes(t, y)
        return Manifold(invariants, levels, terms, none, ~none, jnp.array(0), scale), finite
    gradients = fixed.gradients(t, y)
    smooth = finite & jnp.isfinite(gradients).all()
    levels = Invariants.levels_at(*differentiable_if(smooth, (invariants, t0, y0)))
    largest = jnp.max(jnp.abs(gradients), axis=1, keepdims=True)

    # A linear function has the same derivatives at an unrelated point.
    wobble = 0.3 + 0.2 * jnp.sin(jnp.arange(len(y), dtype=y.dtype) + 1)
    reach = jnp.mean(jnp.abs(y))
    later = t + 0.37 * jnp.where(jnp.isinf(t1), 1, t1 - t)
    other = later, y + wobble * (jnp.abs(y) + jnp.where(reach > 0, reach, 1))
    linear = jnp.all(jnp.abs(fixed.gradients(*other) - gradients) <= round_off(y) * largest, 1)
    by_time = fixed.time_derivatives(t, y)
    linear &= fixed.time_derivatives(*other) == by_time

    independent = _independent(gradients / jnp.where(largest > 0, largest, 1), linear)
    listed_normals = jnp.sum(independent & linear & (by_time == 0) & ~invariants.dissipated)
    terms = fixed.term_sizes(t, y)
    return Manifold(invariants, levels, terms, linear, independent, listed_normals, scale), finite


def _independent(rows: Array, linear: Array) -> Array:
    """Mark a largest independent set, linear rows first. The flow keeps conserved rows' rank."""
    if len(rows) == 1:
        return jnp.ones(1, bool)
    eps = jnp.finfo(rows.dtype).eps
    basis = pivoted(
        rows, lambda lengths, *_: jnp.where(lengths > eps, lengths + linear * rows.shape[1], 0)
    )
    chosen = jnp.where(basis.squared_lengths > 0, basis.pivots, -1)
    return jnp.any(chosen == jnp.arange(len(rows))[:, None], axis=1)


class ManyInvariants(Invariants):
    """Invariants too many to form their Jacobian. They have no `parts`, and so no `gradients`."""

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


def many_invariants(
    functions: list[Traced], facts: tuple[tuple, tuple], examples: tuple
) -> Invariants:
    """Stack the functions. JAX raises an error here unless they have forward and reverse mode."""
    function = trace(lambda t, y: jnp.concatenate([f(t, y) for f in functions]), *examples)

    def term_sizes(t: Array, y: Array) -> Array:
        return magnitudes(function, (t, y), (jnp.zeros_like(t), abs(y)), rounding=True)

    invariants = ManyInvariants((), *facts, function, trace(term_sizes, *examples))
    jax.eval_shape(lambda t, y: invariants.rates(t, y, y), *examples)
    return invariants


def linear_maps(function: Callable, at: Array | tuple) -> tuple[Callable, Callable]:
    """Return J and Jᵀ, both from reverse mode, which is all that a `custom_vjp` has."""
    values, pull = jax.vjp(function, at)
    push = jax.vjp(lambda x: pull(x)[0], jnp.zeros_like(values))[1]
    return lambda change: push(change)[0], lambda x: pull(x)[0]
