"""Move a state to the nearest point at which the invariants have their given levels.

With y = y0 + scale · x, Newton's method solves x + Jᵀλ = 0 and G(y) = 0, in products with J alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.rewriting import attach_derivative
from .._backend.rounding import summing_loss
from .._backend.trees import pseudo_random, stop_gradient, zeros_for_none
from .._linalg.dense import conjugate_residuals, squared_norms
from .._stages.domain import Domain
from .equations import NOISE
from .invariants import Invariants, linear_maps

_MOST_ITERATIONS, _MOST_HALVINGS = 200, 40


class _Start(NamedTuple):
    invariants: Invariants
    t: Array
    y0: Array
    scale: Array

    def residual(self, y: Array) -> Array:
        return jnp.where(self.invariants.levelled, self.invariants.values(self.t, y), 0)

    def pull(self, y: Array, multipliers: Array) -> Array:
        """Jᵀλ."""
        return self.scale * self.invariants.linear_maps(self.t, y)[1](multipliers)

    def roundings(self, y: Array) -> Array:
        terms, precision = self.invariants.term_sizes(self.t, y), jnp.finfo(y.dtype)
        floor = precision.tiny / precision.eps
        return jnp.max(abs(self.residual(y)) / (precision.eps * terms + floor), initial=0)


class _Linearised(NamedTuple):
    push: Callable  # J
    pull: Callable
    weights: Array  # about 1 / the length of each row
    multipliers: Callable  # (J Jᵀ)⁺

    @classmethod
    def at(cls, start: _Start, y: Array) -> "_Linearised":
        (change, back), wanted = start.invariants.linear_maps(start.t, y), start.invariants.levelled
        push = lambda x: jnp.where(wanted, change(start.scale * x), 0)  # noqa: E731
        pull = lambda multipliers: start.scale * back(multipliers)  # noqa: E731
        lengths = sum(abs(push(pseudo_random(y, seed))) for seed in range(3))
        weights = jnp.where(lengths > 0, 1 / lengths, 0)

        @jax.jit
        def multipliers(b: Array) -> Array:
            normal = lambda x: weights * push(pull(weights * x))  # noqa: E731
            return weights * conjugate_residuals(normal, weights * b, jnp.finfo(y.dtype).eps)[0]

        return cls(push, pull, weights, multipliers)

    def solve(self, curvature: Callable, along: Array, across: Array) -> tuple[Array, Array]:
        """Solve J x = `across` and x + curvature(x) + Jᵀμ = `along`. Return the parts of x normal
        and tangential to the level set.
        """
        tangential = jax.jit(lambda x: x - self.pull(self.multipliers(self.push(x))))
        normal, eps = self.pull(self.multipliers(across)), jnp.finfo(along.dtype).eps
        reduced = lambda x: x + tangential(curvature(x))  # noqa: E731
        slide = conjugate_residuals(reduced, tangential(along - curvature(normal)), eps)[0]
        return normal, tangential(slide)  # project again, to remove the round-off of a long slide


def _curvature(start: _Start, y: Array, multipliers: Array) -> Callable:
    back = jax.vjp(lambda y: start.pull(y, multipliers), y)[1]  # the Hessian is symmetric
    return jax.jit(lambda x: start.scale * back(x)[0])


def onto_levels(
    invariants: Invariants, t: Array, y0: Array, scale: Array | None, domain: Domain | None
) -> tuple[Array, Array]:
    """The nearest state at which the `levelled` functions are zero, and whether it was found."""
    start = _Start(invariants, t, y0, jnp.ones_like(y0) if scale is None else scale)
    fixed = stop_gradient(start)
    y, multipliers = _search(fixed)
    found = fixed.roundings(y) <= 2 * NOISE * summing_loss(len(y))
    if domain is not None:  # the functions read only the clipped state
        y, free = domain.clipped(y), domain.clipped(y) == y
        start = start._replace(y0=jnp.where(free, y0, y), scale=start.scale * free)
    root = jnp.where(found, y, fixed.y0), jnp.where(found, multipliers, 0)
    return attach_derivative(_tangent, root, start)[0], found


def _search(start: _Start) -> tuple[Array, Array]:
    eps = float(jnp.finfo(start.y0.dtype).eps)

    def iterate(last: tuple) -> tuple:
        y, _, count, _ = last
        own, x, residual = _Linearised.at(start, y), (y - start.y0) / start.scale, start.residual(y)
        multipliers = -own.multipliers(own.push(x))
        normal, along = own.solve(_curvature(start, y, multipliers), -x, -residual)
        # Get near the level set first, and only then slide along it.
        distance, size = squared_norms(x), squared_norms(own.weights * residual)
        near = squared_norms(normal) <= distance / 100
        share = jnp.fmin(jnp.sqrt(distance / squared_norms(along)) / 2, 1)
        move = start.scale * (normal + near * share * along)

        def too_far(halvings: Array) -> Array:
            left = squared_norms(own.weights * start.residual(y + move * 0.5**halvings))
            return ~(left < jnp.where(near, jnp.inf, size)) & (halvings < _MOST_HALVINGS)

        halvings = lax.while_loop(too_far, lambda x: x + 1, jnp.zeros((), y.dtype))
        noise = eps**1.5 * (distance + squared_norms(y / start.scale))
        done = (squared_norms(move / start.scale) <= noise) & (start.roundings(y) <= NOISE)
        stuck = halvings == _MOST_HALVINGS
        return jnp.where(stuck, y, y + move * 0.5**halvings), multipliers, count + 1, done | stuck

    first = start.y0, 0 * start.residual(start.y0), 0, start.roundings(start.y0) <= 1
    return lax.while_loop(lambda x: ~x[3] & (x[2] < _MOST_ITERATIONS), iterate, first)[:2]


def _tangent(root: tuple[Array, Array], start: _Start, d_start: _Start) -> tuple[Array, Array]:
    """Differentiate the root by the implicit function theorem, with dy = dy0 + scale · dx."""
    (y, multipliers), carried = root, zeros_for_none(start.y0, d_start.y0)
    scale = stop_gradient(start.scale)

    def conditions(start: _Start, y: Array) -> tuple[Array, Array]:
        gradient = start.scale * start.pull(y, multipliers)
        return gradient / jnp.where(scale > 0, scale, 1), start.residual(y)

    def product(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, more = unknowns
        more = jnp.where(start.invariants.levelled, more, 0)
        change = linear_maps(start.residual, y)[0](start.scale * x)
        return x + _curvature(start, y, multipliers)(x) + start.pull(y, more), change

    def solve(_: Callable, right: tuple[Array, Array]) -> tuple[Array, Array]:
        fixed, at, known = stop_gradient((start, y, multipliers))
        own, curvature = _Linearised.at(fixed, at), _curvature(fixed, at, known)
        x = jnp.add(*own.solve(curvature, *right))
        return x, own.multipliers(own.push(right[0] - x - curvature(x)))

    changes = zeros_for_none(*eqx.filter_jvp(conditions, (start, y), (d_start, carried)))
    found: Any = lax.custom_linear_solve(product, changes, solve, symmetric=True)
    return carried - start.scale * found[0], -found[1]
