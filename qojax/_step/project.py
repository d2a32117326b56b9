"""Move a Runge-Kutta result onto the manifold, and say whether that worked."""

from typing import NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._linalg.products import dot, larger, squared_norms
from .._tableau import AdditiveTableau, Tableau
from .._trees import frozen, select
from .equations import Equations, Point
from .invariants import Invariants, Levels
from .newton import CONVERGED, NOISE, Yardstick
from .root import POLISHABLE, find_root
from .root_derivative import with_implicit_derivative
from .stages import Stages
from .strategy import Projection
from .task import Task

# Below this size, asking whether a projection is needed costs as much as making it.
_LARGEST_ALWAYS_PROJECTED = 256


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


class Known(NamedTuple):
    """The root, if this step has been taken before and is only being differentiated."""

    given: Bool[Array, ""]
    point: Point


def project(
    manifold: Manifold,
    strategy: Projection,
    tableau: Tableau | AdditiveTableau,
    stages: Stages,
    known: Known | None = None,
) -> Projected:
    equations = _equations(manifold, strategy, tableau, stages)
    task = _task(manifold, equations, strategy, tableau, stages)

    def solve() -> Projected:
        if len(stages.y) <= _LARGEST_ALWAYS_PROJECTED:
            return _solve(frozen(task))
        return _solve_unless_held(*frozen((manifold, equations, strategy, tableau, stages)))

    if known is None:
        result = solve()
    else:
        result = lax.cond(known.given, lambda: _as_is(frozen(known.point)), solve)
    y, stretch = with_implicit_derivative(Point(result.y, result.stretch), task)
    return result._replace(y=y, stretch=stretch)


def _as_is(point: Point) -> Projected:
    zero, no = jnp.zeros_like(point.stretch), jnp.array(False)
    return Projected(point.y, point.stretch, ~no, no, zero, zero + jnp.nan, jnp.zeros((), int))


def _solve(task: Task) -> Projected:
    start, stages, yardstick = task.start, task.stages, task.yardstick
    found = find_root(task, start)
    eps, unit = float(jnp.finfo(stages.y.dtype).eps), _inverse(task.size)
    shift, stride = (found.point.y - stages.y) * unit, (stages.y - stages.start) * unit
    # Long sums round worse than their terms suggest.
    held = yardstick.within(found.residual, 2 * NOISE * max(1, len(shift) ** 0.5 / 16))
    near = squared_norms(shift / task.scale) <= 2 * squared_norms(stride / task.scale) + 16 * eps
    forward = found.point.stretch > 8 * eps**0.5 - 1
    return Projected(
        *found.point,
        succeeded=held & near & forward,
        significant=~yardstick.within(start.residual, POLISHABLE),
        correction=task.size * jnp.sqrt(squared_norms(shift)),
        angle=_angle(task.view(start).gradients[0], shift / task.scale),
        iterations=found.iterations,
    )


def _solve_unless_held(
    manifold: Manifold,
    equations: Equations,
    strategy: Projection,
    tableau: Tableau | AdditiveTableau,
    stages: Stages,
) -> Projected:
    """On a fine grid a stable step is often so short that there is nothing to correct."""
    base = Point(stages.y, jnp.zeros((), stages.y.dtype))
    limit = CONVERGED * jnp.finfo(base.y.dtype).eps * _known_terms(manifold, equations, stages.y)
    needed = ~jnp.all(jnp.abs(equations.residual(base)) <= limit)

    def solve() -> Projected:
        task = _task(manifold, equations, strategy, tableau, stages)
        return select(needed, _solve(task), _as_is(base))

    return lax.cond(unvmap_any(needed & stages.usable), solve, lambda: _as_is(base))


def _task(
    manifold: Manifold,
    equations: Equations,
    strategy: Projection,
    tableau: Tableau | AdditiveTableau,
    stages: Stages,
) -> Task:
    levels, scale = manifold.levels, 1 if manifold.scale is None else manifold.scale
    size = frozen(jnp.sum(jnp.abs(stages.y / scale)))
    yardstick = _yardstick(*frozen((manifold, equations, stages.y, scale, size)))
    # Slopes cannot reach a linear invariant: its row of the Jacobian would be pure noise.
    reachable = ~levels.linear | (strategy.capacity(tableau) is None)
    return Task(
        equations, stages, strategy, tableau, yardstick, reachable, scale, size, levels.rank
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


def _known_terms(manifold: Manifold, equations: Equations, y: Array) -> Array:
    """A conserved target is no more exact than it was at t0; a dissipated one shrinks with G."""
    invariants, terms = manifold.invariants, manifold.levels.term_sizes
    if not invariants.dissipated.any():
        return terms
    return jnp.where(invariants.dissipated, invariants.term_sizes(equations.t, y), terms)


def _yardstick(
    manifold: Manifold, equations: Equations, y: Array, scale: Array | int, size: Array
) -> Yardstick:
    base, precision = Point(y, jnp.zeros((), y.dtype)), jnp.finfo(y.dtype)
    underflow = precision.tiny / precision.eps**2
    known = _known_terms(manifold, equations, y) + underflow
    terms = larger(known, equations.visible_terms(base))
    return Yardstick(known, terms, equations.gradients(base) * scale, _inverse(size))


def _inverse(size: Array) -> Array:
    return 1 / (size + jnp.finfo(size.dtype).tiny ** 0.5)


def _angle(gradient: Array, shift: Array) -> Array:
    cosine = dot(gradient, shift) / jnp.sqrt(squared_norms(gradient) * squared_norms(shift))
    return jnp.degrees(jnp.arccos(jnp.minimum(jnp.abs(cosine), 1)))
