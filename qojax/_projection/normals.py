"""The linear invariants, listed or not, as the directions at right angles to every value of `f`.

They are found once for a solve, from slopes near the start. Those may miss a direction, which
only lengthens a correction, but they cannot lean towards a true normal.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._jax.noise import scattered
from .._jax.trees import differentiable_if, frozen, zeros_for_none
from .._linalg.gram_schmidt import Basis, gram_schmidt
from .._linalg.products import combine, dots, inner_products, matmul, squared_norms
from .._linalg.span import kept_orthonormal, project_on_frame
from .._linalg.square import MOST_WRITTEN_OUT
from .._stages.explicit import Field

_MOST_NORMALS = 4
# Finding them takes m³ operations. More of that is repaid if every step will need them.
_LONGEST_STATE, _LONGEST_IF_NEEDED = 64, 128
_SPARE_SLOPES, _SPREAD = 8, 0.2

Start = tuple[Field, Array, Array, Array]  # f, t0, t1 and y0


class Normals(NamedTuple):
    rows: Float[Array, "k m"]  # orthonormal, or zero
    complete: Bool[Array, ""]  # if not, there are more, and these are of no use
    exist: Bool[Array, ""]  # some row is not zero; kept, or every step would look again
    in_use: Bool[Array, ""] | bool = False  # an earlier step needed them

    def shares(self, vectors: Float[Array, "l m"]) -> Float[Array, "l k"]:
        if len(vectors) > MOST_WRITTEN_OUT:
            return inner_products(vectors, self.rows)
        pairs = [(vector, row) for vector in vectors for row in self.rows]
        return jnp.stack(dots(pairs)).reshape(len(vectors), -1)

    def removed_from(self, vectors: Float[Array, "l m"]) -> Float[Array, "l m"]:
        return vectors - combine(inner_products(vectors, self.rows), self.rows)


def repays_finding(size: int, needed: bool) -> bool:
    return size <= (_LONGEST_IF_NEEDED if needed else _LONGEST_STATE)


def find_normals(start: Start) -> Normals:
    rows, complete = _found(start)
    return Normals(rows, complete, jnp.any(rows != 0))


@eqx.filter_custom_jvp
def _found(start: Start) -> tuple[Array, Array]:
    slopes, units = _slopes(*start)
    return _normal_to(_basis(slopes).vectors, units)


@_found.def_jvp
def _at_fixed_rank(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """As the span of the slopes turns, the normals lose their part inside it."""
    (start,) = frozen(primals)
    slopes, units = _slopes(*start)
    basis = _basis(slopes)
    rows, complete = _normal_to(basis.vectors, units)
    moves, scales = _is_smooth(start) & jnp.any(basis.weights != 0), units / jnp.min(units)

    def turned(start: Start) -> Array:
        frame = combine(basis.weights, _slopes(*differentiable_if(moves, start))[0])
        inside = project_on_frame(frame, rows * scales) / scales
        return kept_orthonormal(rows - (inside - frozen(inside)))

    value, change = eqx.filter_jvp(turned, primals, tangents)
    return (value, complete), (zeros_for_none(value, change), None)


def _normal_to(frame: Array, units: Array) -> tuple[Array, Array]:
    """The `frame` is in these `units`, which make all entries of a slope alike in size."""
    size = len(units)
    outside = scattered(jnp.broadcast_to(units, (min(_MOST_NORMALS + 1, size), size)), 1)
    for _ in range(2):  # the frame is not quite orthogonal
        outside -= matmul(matmul(outside, frame.T), frame)
    basis = gram_schmidt(outside, _faintest(units) ** 2)
    rows = gram_schmidt(basis.vectors[:-1] * (jnp.min(units) / units)).vectors
    return rows, basis.squared_lengths[-1] == 0


def _is_smooth(start: Start) -> Array | bool:
    """A derivative that is NaN only away from the solution must not spoil the solution's."""
    try:
        slopes = eqx.filter_grad(lambda start: jnp.sum(_slopes(*start)[0]))(start)
    except (ValueError, TypeError, NotImplementedError):
        return True  # `f` has no reverse mode
    return jnp.isfinite(sum(jnp.sum(abs(x)) for x in jax.tree.leaves(slopes)))


def _slopes(f: Field, t0: Array, t1: Array, y0: Array) -> tuple[Float[Array, "n m"], Array]:
    """Each entry divided by its unit, or all zero if one is not finite; also the units.

    Entries shrink, or leave zero the way the flow does, so that they stay where `f` is defined.
    """
    count, slope = len(y0) + _SPARE_SLOPES, f(t0, y0)
    speed, size = (jnp.where(x > 0, x, 1) for x in (jnp.sum(abs(slope)), jnp.sum(abs(y0))))
    ahead = slope * (size / speed)
    moves = _SPREAD * jnp.where(abs(y0) < 1e-3 * abs(ahead), ahead, -y0)
    shares = (1 + scattered(jnp.broadcast_to(y0, (count, len(y0))), 0)) / 2
    times = t0 + jnp.arange(count, dtype=t0.dtype) / count * jnp.where(jnp.isinf(t1), 1, t1 - t0)
    rows = lax.map(lambda at: f(*at), (times, y0 + shares * moves))
    # An entry that is only round-off must stay small.
    noise = float(jnp.finfo(y0.dtype).eps) / _faintest(y0) ** 2 * abs(y0) * (speed / size)
    units = frozen(jnp.max(abs(rows), axis=0) + noise)
    finite = jnp.all(units < jnp.inf)
    units = jnp.where(finite & (units > jnp.finfo(y0.dtype).tiny ** 0.5), units, 1)
    return jnp.where(finite, rows / units, 0), units


def _basis(rows: Array) -> Basis:
    return gram_schmidt(rows, _faintest(rows) ** 2 * squared_norms(rows))


def _faintest(like: Array) -> float:
    """A fainter direction would point too far out of the true span."""
    return max(1e-4, 1e4 * float(jnp.finfo(like.dtype).eps))
