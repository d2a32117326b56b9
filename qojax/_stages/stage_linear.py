"""The linear systems of an implicit stage: rough inverses, and refinement to make up for them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .._linalg.products import Linear
from .._linalg.small_inverse import small_inverse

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
    jacobian: Linear,
    shift: Array,
    inverse: Linear,
    b: Array,
    enough: Callable[[Refined], Array],
    most: int,
) -> Refined:
    """Solve x - shift · J x = b with a rough `inverse`, until `enough` or it is hopeless.

    The defect is updated, never computed afresh, so the round-off of a stiff J sets it no floor.
    """
    limit = _DIVERGED * largest(b)

    def improve(last: Refined) -> Refined:
        update = inverse(last.defect)
        image = jacobian(update)
        defect = last.defect - (update - shift * image)
        return Refined(last.x + update, last.image + image, defect, last.passes + 1)

    def unfinished(last: Refined) -> Array:
        return (last.passes < most) & (largest(last.defect) < limit) & ~enough(last)

    zero = jnp.zeros_like(b)
    return lax.while_loop(unfinished, improve, Refined(zero, zero, b, jnp.zeros((), int)))


def dense_inverse(jacobian: Linear, shift: Array, like: Array) -> Array:
    """(I - shift · J)⁻¹. Multiplying by it is many times faster than XLA's triangular solves."""
    identity = jnp.eye(len(like), dtype=like.dtype)
    return jax.vmap(by_lu(jacobian, shift, like), out_axes=1)(identity)


def by_lu(jacobian: Linear, shift: Array, like: Array) -> Linear:
    if len(like) <= _LARGEST_WRITTEN_OUT:
        identity = jnp.eye(len(like), dtype=like.dtype)
        inverse = small_inverse(identity - shift * jax.vmap(jacobian, out_axes=1)(identity))
        return lambda b: jnp.sum(inverse * b, 1)
    factors = lineax.LU().init(_operator(jacobian, shift, like), {})
    return lambda b: lineax.LU().compute(factors, b, {})[0]


def by_krylov(jacobian: Linear, shift: Array, b: Array) -> Array:
    """BiCGStab, whose steps are cheap and suit diffusion; GMRES if it fails, as on waves."""
    operator, size = _operator(jacobian, shift, b), largest(b)
    usable = (size > 0) & (size < jnp.inf)
    unit = jnp.where(usable, b / size, 0)
    solver = lineax.BiCGStab(0, _KRYLOV_TOLERANCE, max_steps=_MOST_BICGSTAB_STEPS)
    x = solver.compute(solver.init(operator, {}), unit, {})[0]
    failed = usable & ~(largest(unit - operator.mv(x)) < _KRYLOV_TOLERANCE**0.5)

    def again() -> Array:
        found, _ = gmres(  # JAX's, since Lineax's cannot run under `shard_map`
            lambda x: x - shift * jacobian(x),
            jnp.where(failed, unit, 0),
            tol=_KRYLOV_TOLERANCE,
            restart=_GMRES_SIZE,
            maxiter=_MOST_GMRES_RESTARTS,
            solve_method="incremental",
        )
        return jnp.where(failed, found, x)

    return size * jnp.where(usable, lax.cond(unvmap_any(failed), again, lambda: x), 0)


def _operator(jacobian: Linear, shift: Array, like: Array) -> lineax.AbstractLinearOperator:
    # Lineax compares shardings too, and `eval_shape` keeps that of a batch spread over devices.
    structure = jax.eval_shape(lambda: like)
    return lineax.FunctionLinearOperator(lambda x: x - shift * jacobian(x), structure)
