"""Solve one implicit stage, Y = rest + shift · g(t, Y), and differentiate the solution.

With a mass matrix the equation is g(t, Y) = 0 instead, and the I in I - shift · J is left out.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.rewriting import attach_derivative, with_steep_slopes
from .._backend.structure import is_affine
from .._backend.traced import Traced, reads, trace
from .._backend.trees import select, stop_gradient
from .._linalg.dense import Linear
from .linear_solvers import Refined, by_krylov, by_lu, dense_inverse, largest, refine
from .structures import Structure

LARGEST_DENSE = 1024
_LARGEST_CHEAP_LU = 16  # up to here, a new LU costs less than refining with an old inverse
_MOST_NEWTON_STEPS = 40
_MOST_PASSES, _MOST_SUPPLIED_PASSES = 8, 200
_STIFF = 10.0  # shift · |J|
_FORCING = 1e-3  # far from the root, a linear solve need gain no more
_SWING = 0.1  # of the last move


class Stage(eqx.Module):
    stiff: Traced
    solve: Traced | None
    t: Array
    shift: Array
    rest: Array
    structure: Structure | None = eqx.field(static=True)
    unit: int = eqx.field(static=True, default=1)  # 0 leaves out I, and `rest` gives only sizes

    def matrix(self, x: Array, image: Array) -> Array:
        """(I - shift · J) x, given J x."""
        return x - self.shift * image if self.unit else -self.shift * image

    @property
    def dense(self) -> bool:
        return self.solve is None and self.structure is None and len(self.rest) <= LARGEST_DENSE

    @property
    def matrix_free(self) -> bool:
        return self.solve is None and self.structure is None and not self.dense

    @property
    def keeps_factors(self) -> bool:
        return self.structure is not None or (self.dense and len(self.rest) > _LARGEST_CHEAP_LU)

    def factor(self, jacobian: Linear) -> Any:
        if self.structure is None:
            return dense_inverse(self, jacobian)
        entries = self.structure.entries(jacobian, self.rest)
        return self.structure.factor(entries, self.shift, self.unit)

    def by_factors(self, factors: Any) -> Linear:
        if self.structure is None:
            return partial(jnp.matmul, factors, precision="highest")
        return partial(self.structure.solve, factors)

    @property
    def most_passes(self) -> int:
        return _MOST_PASSES if self.solve is None else _MOST_SUPPLIED_PASSES

    def linearise(self, y: Array) -> tuple[Array, Linear]:
        """Return g and J at y. An infinite slope counts as zero, so that Newton can move off it."""
        return jax.linearize(partial(with_steep_slopes(self.stiff, infinite=False), self.t), y)

    def inverse(self, y: Array, jacobian: Linear) -> Linear:
        """Roughly (I - shift · J)⁻¹: the user's, by its structure, an LU, or a Krylov method."""
        if self.solve is not None:
            return partial(self.solve, self.t, y, self.shift)
        if self.structure is not None:
            return self.by_factors(self.factor(jacobian))
        if self.dense:
            return by_lu(self, jacobian)
        return partial(by_krylov, self, jacobian)


class Root(NamedTuple):
    y: Array
    slope: Array  # g(t, y)


class Memory(NamedTuple):
    """The stages of a step share one factorisation for as long as it serves."""

    factors: Any
    stale: Array


def lasting_factors(stage: Stage) -> Any:
    """Return factors that serve every step, or None unless J is constant and worth factoring."""
    if not (stage.keeps_factors and is_affine(stage.stiff)):
        return None
    product = trace(
        lambda t, x: jax.jvp(partial(stage.stiff, t), (x,), (x,))[1], stage.t, stage.rest
    )
    return None if reads(product.jaxpr, -2) else stage.factor(stage.linearise(stage.rest)[1])


def first_memory(stage: Stage, factors: Any) -> Memory | None:
    if not stage.keeps_factors:
        return None
    if factors is not None:
        return Memory(factors, jnp.array(False))
    shapes = jax.eval_shape(lambda: stage.factor(lambda x: x))
    return Memory(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), jnp.array(True))


def solve_stage(
    stage: Stage, guess: Array, memory: Memory | None, wanted: Array
) -> tuple[Root, Memory | None, Array]:
    """The root, the memory for the next stage, and whether Newton's method converged."""
    fixed, guess = stop_gradient((stage, guess))
    zeros, no = jnp.zeros_like(guess), jnp.array(False)
    start = _Progress(Root(guess, zeros), zeros, memory, jnp.zeros((), int), no, no, ~wanted)
    found = lax.while_loop(lambda last: ~last.stopped, partial(_newton_step, fixed), start)
    root = select(found.converged, found.root, start.root)
    return attach_derivative(_tangent, root, stage), found.memory, found.converged


class _Progress(NamedTuple):
    root: Root
    move: Array  # the Newton update that led to the root
    memory: Memory | None
    steps: Array
    close: Array  # every entry has half its digits
    converged: Array
    stopped: Array


def _newton_step(stage: Stage, last: _Progress) -> _Progress:
    """Y ← Y + δ, with the slope g(Y) + J δ.

    Evaluating g(Y + δ) would magnify the round-off of Y by the stiffness. Recovering the slope from
    the stage equation would lose linear invariants to an inexact δ. This form does neither.
    """
    y, precision = last.root.y, jnp.finfo(last.move.dtype)
    eps, root_eps, underflow = precision.eps, precision.eps**0.5, precision.tiny / precision.eps
    slope, jacobian = stage.linearise(y)
    residual = stage.rest + stage.shift * slope - y if stage.unit else stage.shift * slope
    residual = jnp.where(last.stopped, 0, residual)
    if last.memory is None:
        matrix, inverse, fresh = None, stage.inverse(y, jacobian), jnp.array(True)
    else:
        matrix, fresh = _refreshed(last.memory, stage, jacobian), last.memory.stale
        inverse = stage.by_factors(matrix)
    matrix_free, affine = stage.matrix_free, is_affine(stage.stiff)

    def sizes(move: Array) -> Array:
        return jnp.abs(y) + jnp.abs(move) + 16 * root_eps * jnp.abs(stage.rest) + underflow

    def round_off(move: Array) -> Array:
        """Return each entry's round-off. A Krylov solve mixes entries, so all get the largest."""
        own = sizes(move)
        return 4 * eps * (largest(own) if matrix_free else own + root_eps * largest(own))

    def near(move: Array) -> Array:
        return jnp.array(True) if affine else largest(move) <= root_eps * largest(sizes(move))

    def enough(found: Refined) -> Array:
        forced = ~near(found.x) & (largest(found.defect) <= _FORCING * largest(residual))
        exact = jnp.all(jnp.abs(found.defect) <= round_off(found.x) + underflow)
        # With no pass at all the stage would be explicit, however stiff its tiny entries are.
        return (forced | exact) & ((found.passes > 0) | (largest(residual) == 0))

    found = refine(stage, jacobian, inverse, residual, enough, stage.most_passes)
    solved = enough(found)
    close = converged = solved & near(found.x)
    swings = (jnp.sign(found.x) == -jnp.sign(last.move)) & (abs(found.x) > _SWING * abs(last.move))

    def digits_left() -> tuple[Array, Array]:
        """Whether every entry has half its digits, and all of them, given the change of J."""
        defect = stage.shift * (stage.linearise(y + found.x)[1](found.x) - found.image)
        error = jnp.abs(found.x if matrix_free else inverse(defect))
        own, bound = jnp.abs(y) + jnp.abs(found.x), round_off(found.x)
        # Beside an infinite slope any error seems small, unless the moves enclose the root.
        trusted = swings | (jnp.abs(defect) <= root_eps * largest(own))
        exact = (trusted & (error <= bound)) | (jnp.abs(defect) <= bound)
        half, whole = (jnp.all(exact | (error <= share * own)) for share in (root_eps, 4 * eps))
        # A step doubles the digits, so what a second one leaves is the noise of g.
        return close & half, close & (whole | (half & last.close))

    if not affine:
        close, converged = lax.cond(unvmap_any(close), digits_left, lambda: (close, close))

    # Newton's method alone circles an infinite slope. So an entry that swings back goes to where
    # the secant through its two moves is zero, which for any power law is that point.
    move = found.x * jnp.where(swings & ~converged, last.move / (last.move - found.x), 1)
    outside = ~jnp.isfinite(largest(residual))  # g is not defined at y, so go half of the way back
    y = jnp.where(solved, y + move, jnp.where(outside, y - last.move / 2, y))
    move = jnp.where(solved, move, jnp.where(outside, last.move / 2, last.move))
    # If an old factorisation fails, refactor and try again. Any other failed solve is final.
    slow = ~solved | (found.passes > _MOST_PASSES // 2)
    memory = None if matrix is None else Memory(matrix, slow)
    failed = jnp.where(outside, last.steps == 0, ~solved & fresh)
    steps = last.steps + (solved | outside)
    stopped = converged | failed | (steps >= _MOST_NEWTON_STEPS)
    root = Root(y, slope + found.image)
    return _Progress(root, move, memory, steps, close, converged, stopped)


def _refreshed(memory: Memory, stage: Stage, jacobian: Linear) -> Any:
    def anew() -> Any:
        return select(memory.stale, stage.factor(jacobian), memory.factors)

    return lax.cond(unvmap_any(memory.stale), anew, lambda: memory.factors)


def _tangent(root: Root, stage: Stage, d_stage: Stage) -> Root:
    """From K = g(t, rest + shift · K): (I - shift · J) dK = dg + J c, c = d(rest + shift · K)."""
    carried = jnp.zeros_like(root.y) if d_stage.rest is None else d_stage.rest
    if d_stage.shift is not None:
        carried += d_stage.shift * root.slope
    jacobian = stage.linearise(root.y)[1]

    # In reverse, a stiff J c would leave round-off that no solve damps. There we use
    # (I - shift · J)⁻¹ J c = ((I - shift · J)⁻¹ c - c) / shift, which cancels when not stiff.
    probe = jnp.sin(jnp.arange(len(carried), dtype=carried.dtype) ** 2 + 1)
    stiff = largest(stop_gradient(stage.shift * jacobian(probe))) > _STIFF
    quotient = jnp.where(stiff, carried, 0) / jnp.where(stiff, stage.shift, 1)
    _, change = eqx.filter_jvp(
        lambda stage, y: with_steep_slopes(stage.stiff)(stage.t, y),
        (stage, root.y),
        (d_stage, jnp.where(stiff, 0, carried)),
    )
    right = quotient if change is None else quotient + change
    d_slope = -quotient + solve_linear(stage, root.y, right, jacobian)
    return Root(carried + stage.shift * d_slope, d_slope)


def solve_linear(stage: Stage, y: Array, b: Array, jacobian: Linear | None = None) -> Array:
    """(I - shift · J)⁻¹ b, with derivatives."""
    product = jacobian or stage.linearise(y)[1]
    return lax.custom_linear_solve(
        lambda x: stage.matrix(x, product(x)),
        b,
        lambda _, b: _solve_linear(*stop_gradient((stage, y)), b, transposed=False),
        lambda _, b: _solve_linear(*stop_gradient((stage, y)), b, transposed=True),
    )


def _solve_linear(stage: Stage, y: Array, b: Array, transposed: bool) -> Array:
    """(I - shift · J)⁻¹ b to round-off, or NaN: a derivative has no status to report failure in."""

    def oriented(function: Linear) -> Linear:
        return (lambda x: jax.vjp(function, y)[1](x)[0]) if transposed else function

    jacobian = oriented(stage.linearise(y)[1])
    inverse = stage.inverse(y, jacobian)
    inverse = inverse if stage.solve is None else oriented(inverse)
    precision = jnp.finfo(y.dtype)

    def enough(found: Refined) -> Array:
        bound = 4 * precision.eps * largest(found.x) + precision.tiny / precision.eps
        return largest(found.defect) <= bound

    found = refine(stage, jacobian, inverse, b, enough, stage.most_passes)
    return jnp.where(enough(found), found.x, jnp.nan)
