"""Solve (I - shift · J) x = b for a J of no known structure, and refine a rough solution."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import lineax
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from .._linalg.dense import Linear, pivoted_inverse

if TYPE_CHECKING:
    from .stage_solver import Stage

_KRYLOV_TOLERANCE = 1e-4  # refinement does the rest
_MOST_BICGSTAB_STEPS = 2000
_GMRES_SIZE, _MOST_GMRES_RESTARTS = 40, 100
_DIVERGED = 1e3
_LARGEST_WRITTEN_OUT = 8  # up to here, calling LAPACK costs more than the solve


class Refined(NamedTuple):
    x: Array
    image: Array  # J x, summed over the updates
    defect: Array  # b - (x - shift · J x), likewise
    passes: Array


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def refine(
    stage: "Stage",
    jacobian: Linear,
    inverse: Linear,
    b: Array,
    enough: Callable[[Refined], Array],
    most: int,
) -> Refined:
    """Solve x - shift · J x = b with a rough `inverse`, until `enough` or it is hopeless.

    The defect is updated, never computed afresh, so the round-off of a stiff J cannot stall it.
    """
    limit = _DIVERGED * largest(b)

    def improve(last: Refined) -> Refined:
        update = inverse(last.defect)
        image = jacobian(update)
        defect = last.defect - stage.matrix(update, image)
        return Refined(last.x + update, last.image + image, defect, last.passes + 1)

    def unfinished(last: Refined) -> Array:
        return (last.passes < most) & (largest(last.defect) < limit) & ~enough(last)

    zero = jnp.zeros_like(b)
    return lax.while_loop(unfinished, improve, Refined(zero, zero, b, jnp.zeros((), int)))


def dense_inverse(stage: "Stage", jacobian: Linear) -> Array:
    """(I - shift · J)⁻¹. Multiplying by it is many times faster than XLA's triangular solves."""
    identity = jnp.eye(len(stage.rest), dtype=stage.rest.dtype)
    return jax.vmap(by_lu(stage, jacobian), out_axes=1)(identity)


def by_lu(stage: "Stage", jacobian: Linear) -> Linear:
    identity = jnp.eye(len(stage.rest), dtype=stage.rest.dtype)
    matrix = stage.matrix(identity, jax.vmap(jacobian, out_axes=1)(identity))
    if len(matrix) > _LARGEST_WRITTEN_OUT:
        return partial(lu_solve, lu_factor(matrix))
    inverse = pivoted_inverse(matrix)
    return lambda b: jnp.sum(inverse * b, 1)


def by_krylov(stage: "Stage", jacobian: Linear, b: Array) -> Array:
    """Solve by BiCGStab, which is cheap and suits diffusion, or if it fails (waves) by GMRES."""
    # Lineax compares shardings too, and `eval_shape` keeps that of a batch spread over devices.
    structure, size = jax.eval_shape(lambda: b), largest(b)
    operator = lineax.FunctionLinearOperator(lambda x: stage.matrix(x, jacobian(x)), structure)
    usable = (size > 0) & (size < jnp.inf)
    unit = jnp.where(usable, b / size, 0)
    solver = lineax.BiCGStab(0, _KRYLOV_TOLERANCE, max_steps=_MOST_BICGSTAB_STEPS)
    x = solver.compute(solver.init(operator, {}), unit, {})[0]
    failed = usable & ~(largest(unit - operator.mv(x)) < _KRYLOV_TOLERANCE**0.5)

    def again() -> Array:
        found, _ = gmres(  # JAX's, since Lineax's cannot run under `shard_map`
            lambda x: stage.matrix(x, jacobian(x)),
            jnp.where(failed, unit, 0),
            tol=_KRYLOV_TOLERANCE,
            restart=_GMRES_SIZE,
            maxiter=_MOST_GMRES_RESTARTS,
            solve_method="incremental",
        )
        return jnp.where(failed, found, x)

    return size * jnp.where(usable, lax.cond(unvmap_any(failed), again, lambda: x), 0)
