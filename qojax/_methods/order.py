"""Read the coefficients of a method, check them, and find their order.

By Butcher's conditions, a method has order p when b·Φ(τ) = 1/γ(τ) for every rooted tree τ of at
most p nodes. For an additive method each node below the root takes either matrix, which gives the
coupling conditions too.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]

# Coefficients may be float32, or copied from a table of seven digits.
LOOSE_TOLERANCE = 1e-6
_TIGHT_TOLERANCE = 1e-11
_HIGHEST_ORDER = 14


class _Branch(NamedTuple):
    """A tree hung from a parent node: its size, A·Φ at each stage, and its density γ."""

    nodes: int
    weight: np.ndarray
    density: int


def _forests(branches: list[_Branch], nodes: int, first: int = 0) -> Iterator[tuple[_Branch, ...]]:
    """Each multiset of `branches[first:]`, which are sorted by size, with `nodes` nodes in all."""
    if nodes == 0:
        yield ()
        return
    for index in range(first, len(branches)):
        branch = branches[index]
        if branch.nodes > nodes:
            return
        for rest in _forests(branches, nodes - branch.nodes, index):
            yield (branch, *rest)


def _residuals(matrices: list[np.ndarray], b: np.ndarray) -> Iterator[float]:
    """The largest |b·Φ − 1/γ| over the trees of 1, 2, ... nodes."""
    branches: list[_Branch] = []
    for nodes in range(1, _HIGHEST_ORDER + 1):
        worst = 0.0
        for forest in list(_forests(branches, nodes - 1)):
            weight, density = np.ones_like(b), nodes
            for branch in forest:
                weight, density = weight * branch.weight, density * branch.density
            worst = max(worst, abs(float(b @ weight) - 1 / density))
            branches.extend(_Branch(nodes, a @ weight, density) for a in matrices)
        yield worst


@functools.lru_cache(maxsize=256)
def find_order(matrices: tuple[Matrix, ...], b: Vector) -> int:
    """The order of the weights `b` with one stage matrix, or with those of an additive method."""
    arrays = [np.array(a) for a in matrices]
    size = max(1.0, *(float(np.abs(x).max()) for x in (*arrays, np.array(b))))
    order, noise = 0, 0.0
    for residual in _residuals(arrays, np.array(b)):
        # A good high-order method misses its next conditions by less than the loose tolerance,
        # so tighten it once the low orders have shown how precise the coefficients are.
        tolerance = LOOSE_TOLERANCE * size
        if order >= 4:
            tolerance = min(tolerance, max(10 * noise, _TIGHT_TOLERANCE * size))
        if residual > tolerance:
            break
        order, noise = order + 1, max(noise, residual)
    return order


def agree(x: Vector, y: Vector) -> bool:
    """Whether two vectors are the same, to the precision that coefficients may come in."""
    return len(x) == len(y) and np.allclose(x, y, rtol=LOOSE_TOLERANCE, atol=LOOSE_TOLERANCE)


def _sums_to(terms: Vector, total: float) -> bool:
    return abs(math.fsum(terms) - total) <= LOOSE_TOLERANCE / 2 * max(1, sum(map(abs, terms)))


def _read_vector(value: Any, argument: str, stages: int | None = None) -> Vector:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"`{argument}` is traced, but a tableau's coefficients are constants. Build the "
            "tableau outside `jit`, `vmap` and `grad`, or from lists or NumPy arrays."
        )
    try:
        array = np.asarray(value)
        # Left alone, NumPy would drop imaginary parts and parse strings.
        array = None if array.dtype.kind in "cSU" else array.astype(np.float64)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim != 1:
        raise ValueError(f"`{argument}` must be a flat list of real numbers; got {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{argument}` must be finite; got {array}. Correct the NaN or inf.")
    if stages is not None and len(array) != stages:
        raise ValueError(
            f"`{argument}` has {len(array)} entries but `b` has {stages}. Give one for each stage."
        )
    return tuple(array.tolist())


def read_weights(value: Any, argument: str, stages: int | None = None) -> Vector:
    """Quadrature weights, one for each stage, that sum to 1."""
    weights = _read_vector(value, argument, stages)
    if not _sums_to(weights, 1):
        remedy = "Check for a typo, and give fractions or every digit."
        if argument != "b" and _sums_to(weights, 0):
            remedy = "These look like error weights: pass `b` minus them."
        raise ValueError(
            f"The weights `{argument}` must sum to 1, but sum to {math.fsum(weights):.9g}. {remedy}"
        )
    return weights


def read_matrix(value: Any, stages: int) -> Matrix:
    """The square, lower triangular stage matrix, from full rows or ones cut at the diagonal."""
    shapes = (
        f"Give a {stages} by {stages} matrix, or its rows cut at the diagonal, as in "
        "[[], [1/2], [-1, 2]]."
    )
    try:
        given = list(value)
    except TypeError:
        raise ValueError(f"`a` must be a matrix; got {value!r}. {shapes}") from None
    rows = [_read_vector(row, f"a[{i}]") for i, row in enumerate(given)]
    lengths = [len(row) for row in rows]
    if lengths == list(range(1, stages)):  # tables usually leave out the empty first row
        rows = [(), *rows]
    if len(rows) != stages or any(len(row) not in (i, i + 1, stages) for i, row in enumerate(rows)):
        raise ValueError(f"`a` has rows of lengths {lengths} but `b` has {stages} stages. {shapes}")
    for i, row in enumerate(rows):
        if any(row[i + 1 :]):
            raise ValueError(
                f"`a` has an entry above the diagonal in row {i}. Fully implicit methods are not "
                "supported: give a lower triangular matrix (is this one transposed?)."
            )
    return tuple(row + (0.0,) * (stages - len(row)) for row in rows)


def read_nodes(value: Any, a: Matrix) -> Vector:
    """The stage times, which are the row sums of `a`."""
    if value is None:
        # Round-off in a sum must not put a stage past the end of the step.
        return tuple(1.0 if _sums_to(row, 1) else math.fsum(row) for row in a)
    c = _read_vector(value, "c", len(a))
    for i, (row, node) in enumerate(zip(a, c, strict=True)):
        if not _sums_to(row, node):
            raise ValueError(
                f"`c` must hold the row sums of `a`, but c[{i}] is {node:.9g} and that row sums "
                f"to {math.fsum(row):.9g}. Correct one of them, or leave `c` out."
            )
    return c
