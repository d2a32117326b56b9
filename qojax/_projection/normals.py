"""The linear invariants of a small state, listed or not, as the directions in which it cannot move.

If c·f is always zero, so is c·A for the Jacobian A of `f`. So the normals of the slopes and of the
range of A at the start include every linear invariant. They may include more, where a term of `f`
has yet to act. Each step checks them against its own move, and does without them if they fail.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._backend.traced import Traced, trace
from .._backend.trees import differentiable_if, pseudo_random, stop_gradient, zeros_for_none
from .._linalg.dense import combine, diagonal, dot, inverse_on, squared_norms, total, weighted_sum
from .._linalg.gram_schmidt import gram_schmidt, kept_orthonormal, project_on_frame
from .._methods.analysis import differences
from .._methods.tableau import AdditiveTableau, Tableau

_MOST_NORMALS = 6  # the momentum and the centre of mass, in space
# Finding the normals takes m³ operations. A larger m is worth it if every step will need them.
_LONGEST_STATE, _LONGEST_IF_NEEDED = 64, 128
_AHEAD = 0.05  # how far to look along the solution, in radians of its turning
_OCTAVES = 10  # between one scale and the next


class Normals(NamedTuple):
    rows: Float[Array, "k m"]  # orthonormal or zero, for the state divided by the `scales`
    scales: Float[Array, " m"]  # 1, except for entries in far smaller units than the others
    moving: Bool[Array, " m"]  # the other entries are constant, and need no row
    complete: Bool[Array, ""]  # all normals were found; otherwise the rows are of no use

    def suit(self, start: Array, end: Array) -> Array:
        """Whether the step between these states is orthogonal to the normals, as it should be."""
        eps, move = float(jnp.finfo(end.dtype).eps), (end - start) / self.scales
        noise = 8 * eps * dot(abs(self.rows), abs(end) / self.scales)
        level = abs(dot(self.rows, move)) <= noise + eps**0.6 * jnp.sum(abs(move))
        return self.complete & jnp.all(level) & jnp.all(self.moving | (move == 0))

    def removed_from(self, vectors: Float[Array, "l m"]) -> Float[Array, "l m"]:
        return self.scales * self._cleared(self.scales * vectors)

    def avoided_by(self, gradients: Float[Array, "l m"], weights: Array) -> Float[Array, "l m"]:
        """Return W (∇G - Nᵀμ), with the μ for which that is normal to all the rows N."""
        rows, vectors, eps = self.rows, gradients * self.scales, jnp.finfo(weights.dtype).eps

        def avoiding() -> Array:
            gram = dot(rows * weights, rows)
            inverse, _ = inverse_on(jnp.array(True), gram, eps**0.5 * diagonal(stop_gradient(gram)))
            shares = combine(dot(vectors * weights, rows), inverse)
            return self._cleared(weights * (vectors - combine(shares, rows)))

        return self.scales * lax.cond(jnp.any(rows[0] != 0), avoiding, lambda: weights * vectors)

    def _cleared(self, vectors: Array) -> Array:
        return vectors - combine(dot(vectors, self.rows), self.rows)


def repays_finding(size: int, needed: bool) -> bool:
    return size <= (_LONGEST_IF_NEEDED if needed else _LONGEST_STATE)


def find_normals(f: Callable, t0: Array, t1: Array, y0: Array) -> Normals | None:
    """Return the normals at `y0`, or None if JAX cannot differentiate `f`."""
    for jacobian in (jax.jacrev, jax.jacfwd):
        try:
            both = trace(lambda t, y: (f(t, y), jacobian(f, 1)(t, y).astype(y.dtype)), t0, y0)  # noqa: B023
        except (ValueError, TypeError, NotImplementedError):
            continue
        return _found((both, t0, t1, y0))
    return None


@eqx.filter_custom_jvp
def _found(start: tuple) -> Normals:
    return _normal_to(*_reachable(False, *start))


@_found.def_jvp
def _at_fixed_rank(primals: tuple, tangents: tuple) -> tuple[Normals, Normals]:
    """As the reachable directions turn, the normals lose their part inside those."""
    normals = _found(*stop_gradient(primals))

    def turned(start: tuple) -> Array:
        frame, units = _reachable(True, *differentiable_if(jnp.any(normals.rows != 0), start))
        shares = _shares(units) / normals.scales
        inside = project_on_frame(frame, normals.rows * shares) / shares
        return kept_orthonormal(normals.rows - (inside - stop_gradient(inside)))

    rows, change = eqx.filter_jvp(turned, primals, tangents)
    return normals._replace(rows=rows), Normals(zeros_for_none(rows, change), None, None, None)  # pyright: ignore


def _reachable(
    differentiable: bool, both: Traced, t0: Array, t1: Array, y0: Array
) -> tuple[Array, Array]:
    """Return an orthonormal frame of the directions of motion, and the units that it is in.

    The units make all entries alike in size. They are zero for an entry that does not move, and
    NaN if `f` or its Jacobian is not finite.
    """
    slope, jacobian = both(t0, y0)
    bend = dot(jacobian, slope)
    # A symmetric start can hide a direction, so look a little way along the solution too.
    turn = jnp.sqrt(jnp.sum(abs(dot(jacobian, bend))) / jnp.sum(abs(slope)))
    time = jnp.fmin(_AHEAD / turn, abs(t1 - t0) / 16)
    time = stop_gradient(jnp.where(time < jnp.inf, jnp.sign(t1 - t0) * time, 0)).astype(t0.dtype)
    move = time.astype(y0.dtype) * (slope + time.astype(y0.dtype) / 2 * bend)
    later_slope, later_jacobian = both(t0 + time, y0 + move)

    sizes = stop_gradient(abs(y0) + abs(move) / _AHEAD)
    sizes = jnp.where(sizes > 0, sizes, jnp.mean(sizes) + ~jnp.any(sizes))

    def reached(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        changes = last[0] * last[1] * (jnp.max(sizes) / jnp.max(last[1] + ~jnp.any(last[1])))
        images = (dot(changes, matrix) for matrix in (jacobian, later_jacobian))
        rows = jnp.vstack([slope, later_slope, *images])
        units = stop_gradient(jnp.max(abs(rows), axis=0))
        # An entry that is only round-off must stay small.
        noise = jnp.finfo(y0.dtype).eps / _faintest(y0) ** 2 * jnp.sum(units) / jnp.sum(sizes)
        units = jnp.where(units == 0, 0, units + noise * sizes)
        rows = jnp.where(units > 0, rows, 0) / jnp.where(units > 0, units, 1)
        floor = _faintest(y0) ** 2 * jnp.max(squared_norms(stop_gradient(rows)))
        basis = gram_schmidt(stop_gradient(rows), floor)
        return (combine(basis.weights, rows) if differentiable else basis.vectors, units), None

    # The second pass applies A only to directions that the first found. That finds what is constant
    # on this solution alone, as the centre of mass is at zero momentum.
    return lax.scan(reached, (jnp.eye(len(y0), dtype=y0.dtype), sizes), length=2)[0]


def _normal_to(frame: Array, units: Array) -> Normals:
    moving, count = units > 0, min(_MOST_NORMALS + 1, len(units))
    outside = moving * pseudo_random(jnp.broadcast_to(units, (count, len(units))), 1)
    for _ in range(2):  # the frame is not quite orthogonal
        outside -= combine(dot(outside, frame), frame)
    basis = gram_schmidt(outside, _faintest(units) ** 2)
    # Coarse scales stay as they are when the problem changes a little, and so have no derivative.
    scales = 2 ** (_OCTAVES * jnp.ceil(jnp.log2(_shares(units)) / _OCTAVES))
    rows = gram_schmidt(basis.vectors[:-1] * scales / _shares(units)).vectors
    complete = (basis.squared_lengths[-1] == 0) & jnp.all(units < jnp.inf)
    return Normals(jnp.where(complete, rows, 0), scales, moving, complete)


def _shares(units: Array) -> Array:
    shares = units / jnp.max(units)
    return jnp.where(shares > jnp.finfo(units.dtype).tiny ** 0.5, shares, 1)


def _faintest(like: Array) -> float:
    """Return the shortest relative remainder that points accurately enough along the true span."""
    return max(1e-4, 1e4 * float(jnp.finfo(like.dtype).eps))


# An orbit in space has five invariants, and its slopes lie in a plane.
_SURELY_FILLED = 4


def slopes_fill(size: int, tableau: Tableau | AdditiveTableau) -> bool:
    """Whether the slopes span a state of this size, so that the paper's P is the identity."""
    return size <= min(tableau.stages, _SURELY_FILLED)


def error_profile(tableau: Tableau | AdditiveTableau, slopes: Sequence[Array]) -> Array:
    """Return each entry's likely share of the squared error of a step. The shares add up to 1.

    A correction that is weighted by these goes where the error arose, in any units. The differences
    of the slopes show where, and higher ones show it better, so each weighs twice the one before.
    """
    rows = [weighted_sum(row, slopes) for row in differences(tableau, tableau.stages)]
    lengths, precision = list(map(squared_norms, rows)), jnp.finfo(rows[0].dtype)
    noise = (64 * precision.eps) ** 2 * lengths[0] + precision.tiny**0.5
    weights = 2.0 ** np.arange(len(rows)) / (2 ** len(rows) - 1)
    triples = zip(weights.tolist(), lengths, rows, strict=True)
    return total(weight / (length + noise) * row**2 for weight, length, row in triples)
