"""Move a Runge-Kutta result onto the manifold, and say whether that worked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .._linalg.products import dot, larger, squared_norms
from .._tableau import AdditiveTableau, Tableau
from .._trees import frozen
from .equations import Equations, Root, with_implicit_derivative
from .invariants import Invariants, Levels
from .newton import NOISE, Yardstick
from .root import POLISHABLE, Task, find_root
from .stages import Stages
from .strategy import Projection


class Projected(NamedTuple):
    y: Float[Array, " m"]
    stretch: Float[Array, ""]
    succeeded: Bool[Array, ""]
    significant: Bool[Array, ""]  # there was more than round-off to correct
    correction: Float[Array, ""]
    angle: Float[Array, ""]  # degrees between the line of the correction and the first ∇G
    iterations: Int[Array, ""]


class Manifold(NamedTuple):
    invariants: Invariants
    levels: Levels
    scale: Float[Array, " m"] | None


def project(
    manifold: Manifold, strategy: Projection, tableau: Tableau | AdditiveTableau, stages: Stages
) -> Projected:
    levels, scale = manifold.levels, 1 if manifold.scale is None else manifold.scale
    equations = _equations(manifold, strategy, tableau, stages)
    size = frozen(jnp.sum(jnp.abs(stages.y / scale)))
    yardstick = _yardstick(*frozen((manifold, equations, stages.y, size)))
    # Slopes cannot reach a linear invariant: its row of the Jacobian would be pure noise.
    reachable = ~levels.linear | (strategy.capacity(tableau) is None)
    task = Task(equations, stages, strategy, tableau, yardstick, reachable, scale, levels.rank)
    start = task.start
    step = task.view(start)
    search = strategy._search(step)
    found, rescued = find_root(*frozen((task, start, step, search)))

    # At a double root the weak equation has no derivative, and the flow keeps it anyway.
    eps = float(jnp.finfo(size.dtype).eps)
    floors = jnp.where(rescued, 1e-4, 64 * eps) * yardstick.squared_gradients
    shift = frozen((found.point.y - stages.y) / scale)
    root = Root(found.point, dot(frozen(search.directions), shift), task.steer.weights, floors)
    point = with_implicit_derivative(root, equations, start.point, search.unscaled(scale)).point

    unit = _inverse(size)
    stride = frozen(step.y - step.start) * unit
    # Long sums round worse than their terms suggest.
    held = yardstick.within(found.residual, 2 * NOISE * max(1, len(shift) ** 0.5 / 16))
    near = squared_norms(shift * unit) <= 2 * squared_norms(stride) + 16 * eps
    forward = found.point.stretch > 8 * eps**0.5 - 1
    return Projected(
        *point,
        succeeded=held & near & forward,
        significant=~yardstick.within(start.residual, POLISHABLE),
        correction=size * jnp.sqrt(squared_norms(frozen(shift * scale) * unit)),
        angle=_angle(frozen(step.gradients[0]), shift * unit),
        iterations=found.iterations,
    )


def _equations(
    manifold: Manifold, strategy: Projection, tableau: Tableau | AdditiveTableau, stages: Stages
) -> Equations:
    """Conserved: G = G(y0). Dissipated: G = G(y_n) + h Σ b_i dG/dt(Y_i)."""
    invariants, target = manifold.invariants, manifold.levels.values
    change = jnp.zeros_like(target)
    if invariants.dissipated.any():
        nodes = zip(tableau.b, stages.times, stages.states, stages.slopes, strict=False)
        rate = sum(float(b) * invariants.rates(*node) for b, *node in nodes if b)
        change = jnp.where(invariants.dissipated, stages.h * rate, 0)
        before = invariants.values(stages.t, stages.start)
        target = jnp.where(invariants.dissipated, before + change, target)
    if not strategy._relaxes():
        return Equations(invariants, stages.end, target, None, None)
    delay = stages.end - stages.t if strategy._moves_time() else None
    return Equations(invariants, stages.end, target, change, delay)


def _yardstick(manifold: Manifold, equations: Equations, y: Array, size: Array) -> Yardstick:
    invariants, terms = manifold.invariants, manifold.levels.term_sizes
    if invariants.dissipated.any():
        terms = jnp.where(invariants.dissipated, invariants.term_sizes(equations.t, y), terms)
    gradients = invariants.gradients(equations.t, y)
    terms = larger(terms, jnp.abs(equations.target) + jnp.sum(jnp.abs(gradients * y), 1))
    precision = jnp.finfo(size.dtype)
    weights = 1 / (terms + precision.tiny / precision.eps**2)  # below that, G underflows
    scale = 1 if manifold.scale is None else manifold.scale
    squares = squared_norms(weights[:, None] * gradients * scale)
    return Yardstick(weights, squares, larger(squares, _inverse(size) ** 2))


def _inverse(size: Array) -> Array:
    return 1 / (size + jnp.finfo(size.dtype).tiny ** 0.5)


def _angle(gradient: Array, shift: Array) -> Array:
    cosine = dot(gradient, shift) / jnp.sqrt(squared_norms(gradient) * squared_norms(shift))
    return jnp.degrees(jnp.arccos(jnp.minimum(jnp.abs(cosine), 1)))
