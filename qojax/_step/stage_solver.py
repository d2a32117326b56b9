"""Solve one implicit stage, Y = rest + shift · g(t, Y), and differentiate the solution."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import optimistix
from equinox.internal import unvmap_any
from jax import Array, lax

from .._traced import Traced
from .._trees import frozen, select

LARGEST_DENSE = 1024
_CHORD_ITERATIONS, _NEWTON_ITERATIONS = 10, 30
_KRYLOV_SIZE, _MOST_RESTARTS = 60, 200

Inverse = Callable[[Array], Array]


class Stage(eqx.Module):
    stiff: Traced
    solve: Traced | None
    t: Array
    shift: Array
    rest: Array

    def residual(self, y: Array) -> Array:
        return y - self.rest - self.shift * self.stiff(self.t, y)

    def linearised(self, y: Array) -> Callable[[Array], Array]:
        """v ↦ v - shift · J v."""
        return jax.linearize(self.residual, y)[1]

    def inverse(self, y: Array, transposed: bool = False) -> Inverse:
        """An approximate inverse of `linearised(y)`: the user's, a dense LU, or GMRES."""
        if (solve := self.solve) is not None:
            return _transposed_if(transposed, lambda b: solve(self.t, y, self.shift, b), y)
        if len(y) <= LARGEST_DENSE:
            matrix = jax.jacfwd(self.residual)(y)
            operator, solver = (
                lineax.MatrixLinearOperator(matrix.T if transposed else matrix),
                lineax.LU(),
            )
            state = solver.init(operator, {})
            return lambda b: solver.compute(state, b, {})[0]

        product = _transposed_if(transposed, self.linearised(y), y)
        operator = lineax.FunctionLinearOperator(product, jax.ShapeDtypeStruct(y.shape, y.dtype))
        solver = lineax.GMRES(
            rtol=0, atol=_tolerance(y) ** 0.5, restart=_KRYLOV_SIZE, max_steps=_MOST_RESTARTS
        )

        def iteratively(b: Array) -> Array:
            size = jnp.max(jnp.abs(b)) + jnp.finfo(b.dtype).tiny
            return size * lineax.linear_solve(operator, b / size, solver, throw=False).value

        return iteratively


def frozen_inverse(stage: Stage, y: Array) -> Inverse | None:
    """One factorisation to try for all the stages of a step, where factorising is the cost."""
    return stage.inverse(y) if stage.solve is None and len(y) <= LARGEST_DENSE else None


def solve_stage(
    stage: Stage, guess: Array, inverse: Inverse | None, wanted: Array
) -> tuple[Array, Array]:
    """The stage's state, and whether it converged."""
    fixed, guess = frozen((stage, guess))
    size = jnp.maximum(jnp.max(jnp.abs(guess)), jnp.max(jnp.abs(fixed.rest)))

    def newton(wanted: Array) -> tuple[Array, Array]:
        def correction(y: Array) -> Array:
            return fixed.inverse(y)(fixed.residual(y))

        return _iterate(correction, guess, size, wanted, _NEWTON_ITERATIONS)

    if inverse is None:
        y, converged = newton(wanted)
    else:
        tried = _iterate(
            lambda y: inverse(fixed.residual(y)), guess, size, wanted, _CHORD_ITERATIONS
        )
        again = wanted & ~tried[1]
        y, converged = lax.cond(
            unvmap_any(again), lambda: select(again, newton(again), tried), lambda: tried
        )

    # A linear solver that stalls also makes small corrections, so look at the equation itself,
    # allowing for what the stiff terms make of the round-off in y.
    jitter = (
        jnp.finfo(y.dtype).eps
        * jnp.max(jnp.abs(y))
        * jnp.sin(jnp.arange(len(y), dtype=y.dtype) ** 2 + 1)
    )
    allowed = 100 * (
        jnp.max(jnp.abs(fixed.linearised(y)(jitter)))
        + _tolerance(y) * jnp.maximum(size, jnp.max(jnp.abs(y)))
    )
    converged &= jnp.max(jnp.abs(fixed.residual(y))) <= 10 * allowed
    return _with_derivative(jnp.where(converged, y, guess), stage), converged


def _tolerance(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def _iterate(
    correction: Inverse, start: Array, size: Array, wanted: Array | bool, most: int
) -> tuple[Array, Array]:
    """y ← y - correction(y) until the correction is negligible beside y or `size`."""
    tolerance = _tolerance(start)
    atol = cast(float, tolerance * size + jnp.finfo(start.dtype).tiny)
    found = optimistix.fixed_point(
        lambda y, _: jnp.where(wanted, y - correction(y), y),
        optimistix.FixedPointIteration(rtol=tolerance, atol=atol),
        start,
        max_steps=most,
        throw=False,
    )
    return found.value, jnp.asarray(found.result == optimistix.RESULTS.successful)


def _transposed_if(transposed: bool, function: Inverse, like: Array) -> Inverse:
    return (lambda b: jax.vjp(function, like)[1](b)[0]) if transposed else function


@eqx.filter_custom_jvp
def _with_derivative(y: Array, stage: Stage) -> Array:
    return y


@_with_derivative.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    y, stage = _with_derivative(*primals), primals[1]
    _, change = eqx.filter_jvp(lambda stage: stage.residual(y), (stage,), (tangents[1],))
    if change is None:
        return y, jnp.zeros_like(y)

    def refined(transposed: bool) -> Callable[[Any, Array], Array]:
        def solve(product: Inverse, b: Array) -> Array:
            inverse = frozen(stage).inverse(frozen(y), transposed)
            first = inverse(b)
            size = jnp.max(jnp.abs(first))
            return _iterate(
                lambda x: inverse(product(x) - b), first, size, True, _NEWTON_ITERATIONS
            )[0]

        return solve

    return y, -lax.custom_linear_solve(stage.linearised(y), change, refined(False), refined(True))
