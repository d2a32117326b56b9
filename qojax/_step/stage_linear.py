"""The linear systems of an implicit stage: rough inverses, and refinement to make up for them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
from equinox.internal import unvmap_any
from jax import Array, lax

_KRYLOV_TOLERANCE = 1e-4  # refinement does the rest
_MOST_BICGSTAB_STEPS = 2000
_GMRES_SIZE, _MOST_GMRES_RESTARTS = 40, 100
_DIVERGED = 1e3

Linear = Callable[[Array], Array]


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
    identity = jnp.eye(len(like), dtype=like.dtype)
    matrix = identity - shift * jax.vmap(jacobian, out_axes=1)(identity)
    factors = lineax.LU().init(lineax.MatrixLinearOperator(matrix), {})
    return lambda b: lineax.LU().compute(factors, b, {})[0]


def by_krylov(jacobian: Linear, shift: Array, b: Array) -> Array:
    """BiCGStab, whose steps are cheap and suit diffusion; GMRES if it fails, as on waves."""
    operator = lineax.FunctionLinearOperator(
        lambda x: x - shift * jacobian(x), jax.ShapeDtypeStruct(b.shape, b.dtype)
    )
    size = largest(b)
    usable = (size > 0) & (size < jnp.inf)
    unit = jnp.where(usable, b / size, 0)

    def attempt(solver: lineax.AbstractLinearSolver, b: Array) -> Array:
        return solver.compute(solver.init(operator, {}), b, {})[0]

    x = attempt(lineax.BiCGStab(0, _KRYLOV_TOLERANCE, max_steps=_MOST_BICGSTAB_STEPS), unit)
    failed = usable & ~(largest(unit - operator.mv(x)) < _KRYLOV_TOLERANCE**0.5)
    gmres = lineax.GMRES(0, _KRYLOV_TOLERANCE, restart=_GMRES_SIZE, max_steps=_MOST_GMRES_RESTARTS)
    x = lax.cond(
        unvmap_any(failed),
        lambda: jnp.where(failed, attempt(gmres, jnp.where(failed, unit, 0)), x),
        lambda: x,
    )
    return size * jnp.where(usable, x, 0)
