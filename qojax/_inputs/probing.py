"""Find the structure of the stiff part's Jacobian, from what its operations can depend on.

Stage solves refine with the true Jacobian, so a wrong structure may make a solve fail, but cannot
make its result wrong.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import structure as generic
from .._backend.cache import compiled_for
from .._backend.compat import eagerly
from .._backend.structure import FIXED, GENERIC, TANGENT, Value
from .._backend.traced import trace
from .._linalg.dense import total
from .._stages.structures import Banded, Circulant, Diagonal, Structure, View
from .functions import Functions
from .state import Layout

_SMALLEST = 65  # for fewer unknowns, a dense LU is as quick
_MOST_FIELDS, _WIDEST = 8, 12
_COLOURS = 2 * _WIDEST + 1

Product = Callable[[np.ndarray], np.ndarray]


def find_structure(
    functions: Functions, parts: tuple[str, ...], start: Callable, own: Sequence = ()
) -> Structure | None:
    """Return the structure of the Jacobian of a sum of `parts`: "mass", "implicit", "explicit".

    `start()[1]` gives the parameters. In a batch, `own` has the last of them for every member.
    """
    layout = functions.layout
    if parts == ("mass",) and functions.mass and functions.mass.diagonal:
        return Diagonal(View(1, (layout.size,), 1))
    if layout.size < _SMALLEST:
        return None
    with eagerly(), np.errstate(all="ignore"):
        leaves, tree = jax.tree.flatten((functions, start()[1]))
        values = [*map(_shared, leaves[: len(leaves) - len(own)]), *map(_over_members, own)]
        compiled = compiled_for(_product, parts, tree, values)
        product = lambda x: np.asarray(compiled(x.astype(layout.dtype)), float)  # noqa: E731
        x = np.random.default_rng(0).uniform(1, 2, layout.size).astype(layout.dtype)
        try:
            return _cheapest(_Test(product, x, product(x), float(np.finfo(x.dtype).eps)), layout)
        except generic.UnknownStructure:
            return None


def _shared(array: Any) -> Value:
    """Mark a known array as fixed, and a traced one as generic, since it may take any value."""
    abstract = isinstance(array, jax.core.Tracer | jax.ShapeDtypeStruct)
    if abstract or not getattr(array, "is_fully_addressable", True):
        return Value(jax.ShapeDtypeStruct(array.shape, array.dtype), GENERIC)
    return Value(array, FIXED)


def _over_members(rows: Any) -> Value:
    """Merge the members' rows. A random mix keeps only the zeros and equalities that all share."""
    if _shared(rows).kind == FIXED and len(rows):
        if jnp.all(rows == rows[0]):
            return Value(rows[0], FIXED)
        if jnp.issubdtype(rows.dtype, jnp.inexact):
            weights = np.random.default_rng(0).uniform(1, 2, len(rows)) / len(rows)
            mean = np.tensordot(weights, jax.vmap(generic.scaled)(rows), 1)
            return Value(mean.astype(rows.dtype), GENERIC)
    return _shared(jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))


def _product(parts: tuple, tree: Any, values: list[Value], x: Array) -> Array:
    def product(leaves: list, t: Array, y: Array, x: Array) -> Array:
        functions, parameters = tree.unflatten(leaves)
        field = functions.field(parameters, implicit=True, confined=False)
        terms = vars(field) | functions.given(parameters, "mass")
        terms = [terms[name] for name in parts if terms.get(name)]
        return jax.jvp(lambda y: total(term(t, y) for term in terms), (y,), (x,))[1]

    t = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True)
    traced = trace(product, [value.array for value in values], t, x, x)
    values = [*map(_shared, traced.constants), *values, _shared(t), _shared(x)]
    for place, value in enumerate(values):
        if isinstance(value.array, jax.ShapeDtypeStruct):
            values[place] = generic.anything(value.array, place)
    return generic.call(traced.jaxpr, [*values, Value(x, TANGENT)])[0].array


class _Test:
    """Tests a structure: entries read off a few products must predict the product with `x`."""

    def __init__(self, product: Product, x: np.ndarray, image: np.ndarray, eps: float) -> None:
        self.product, self.x, self.image, self.eps = product, x, image, eps

    def diagonal(self, view: View) -> bool:
        terms = self._responses(view, np.ones(view.nodes)) * view.split(self.x)
        return self._agrees(view.join(terms.sum(1)), view.join(abs(terms).sum(1)))

    def circulant(self, view: View) -> bool:
        def spectrum(rows: np.ndarray) -> np.ndarray:
            return np.fft.fftn(rows.reshape(*rows.shape[:-1], *view.grid), axes=axes)

        axes = tuple(range(-len(view.grid), 0))
        kernels = self._responses(view, np.arange(view.nodes) == 0)
        found = np.fft.ifftn((spectrum(kernels) * spectrum(view.split(self.x))).sum(1), axes=axes)
        sizes = np.repeat(abs(kernels).sum((1, 2)), view.nodes)
        return self._agrees(view.join(np.real(found)), view.join(sizes))

    def band(self, view: View, folded: bool) -> int | None:
        """Return the smallest block size that makes the Jacobian block tridiagonal, or None."""
        nodes, places = np.arange(view.nodes), np.arange(len(self.x))
        nodes = np.stack([nodes, nodes[::-1]], 1).ravel()[: len(nodes)] if folded else nodes
        order = view.split(places).T[nodes].ravel()
        terms, links = np.zeros((_COLOURS, len(order))), []
        for colour in range(_COLOURS):
            probe = np.zeros(len(order))
            probe[order[colour::_COLOURS]] = 1
            column = self.product(probe)[order]
            source = places + (colour - places + _WIDEST) % _COLOURS - _WIDEST
            if np.any(column[(source < 0) | (source >= len(order))]):
                return None
            terms[colour, order] = column * self.x[order[source.clip(0, len(order) - 1)]]
            links.append((places[column != 0], source[column != 0]))
        if not self._agrees(terms.sum(0), abs(terms).sum(0)):
            return None
        rows, columns = np.concatenate(links, axis=1)
        return next(n for n in itertools.count(1) if np.all(abs(rows // n - columns // n) <= 1))

    def _responses(self, view: View, pattern: np.ndarray) -> np.ndarray:
        alone = np.eye(view.fields)[..., None] * pattern
        return np.stack([view.split(self.product(view.join(own))) for own in alone], 1)

    def _agrees(self, found: Any, sizes: Any) -> bool:
        return bool(np.all(abs(found - self.image) <= 256 * self.eps * sizes))


def _cheapest(test: _Test, layout: Layout) -> Structure | None:
    views = sorted(set(_views(layout)), key=lambda view: (view.fields, len(view.grid), view.outer))
    flat = list(dict.fromkeys(View(view.outer, (view.nodes,), view.inner) for view in views))
    for view in flat:
        if test.diagonal(view):
            return Diagonal(view)
    for view in views:
        if test.circulant(view):
            return Circulant(view)
    for folded, view in itertools.product((False, True), flat):
        if (folded or view.inner == 1 or view.outer > 1) and (width := test.band(view, folded)):
            return Banded(view, width, folded)
    return None


def _views(layout: Layout) -> Iterator[View]:
    """Return the ways to read the state as fields on a grid. The fields may be the leaves, real and
    imaginary parts, a short first or last axis, or equal pieces of one vector.
    """
    shape, size = layout.leaves[0].shape, layout.size
    shape = shape if all(leaf.shape == shape for leaf in layout.leaves) else (size,)
    parts = size // math.prod(shape)
    found = [View(1, (size,), 1), View(parts, shape, 1)]
    if len(shape) > 1:
        found += [View(parts * shape[0], shape[1:], 1), View(parts, shape[:-1], shape[-1])]
    elif shape:
        for count in (count for count in range(2, 5) if shape[0] % count == 0):
            grid = (shape[0] // count,)
            found += [View(parts * count, grid, 1), View(parts, grid, count)]
    return (view for view in found if view.fields <= _MOST_FIELDS and 0 < len(view.grid) <= 3)
