"""Check the `mass` argument, and find what can be known of its rank before the solve."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._backend.cache import call_compiled
from .._backend.compat import eagerly
from .._backend.traced import Traced, keyed
from .._backend.trees import pseudo_random
from .calling import check_callable
from .state import Layout, as_arrays, concrete

_LARGEST_WHOLE, _LARGEST_RANKED = 64, 1024
_MOST_DIAGONALS = 32


class MassFacts(NamedTuple):
    rank: Any  # "full", "zero rows" or "dependent rows"
    known: bool  # False if M is traced; then `rank` is a cautious guess
    diagonal: bool


def as_function(mass: Any, layout: Layout) -> tuple[Callable, bool]:
    """Return M y as a function of (t, y, args), and whether M is given as a diagonal."""
    if callable(mass):
        try:
            inspect.signature(mass).bind("y")
        except TypeError:
            check_callable(mass, "mass", "y, args")
            if next(iter(inspect.signature(mass).parameters)) == "t":
                raise TypeError(
                    "`mass` takes a time, but M must be constant. Give a function of `y` or of "
                    "`(y, args)` that returns M y."
                ) from None
            return lambda t, y, args: mass(y, args), False
        return lambda t, y, args: mass(y), False
    count = sum(x.size for x in layout.leaves)
    sparse = hasattr(mass, "todense")
    mass = mass if sparse else as_arrays(mass, "mass")
    shape = mass.shape if sparse or eqx.is_array(mass) else None
    if shape == (count, count):
        return _of_the_whole_state(_product(mass, layout)), False
    real = sparse or not any(map(jnp.iscomplexobj, jax.tree.leaves(mass)))
    if sparse or not real or not _fits(shape, layout):
        raise ValueError(
            f"`mass` {'' if real else 'is complex and '}has shape {shape}. Give a {count} × "
            f"{count} matrix, a real diagonal shaped like `y0`, or a linear function of the state."
        )

    def scaled(t: Array, y: Any, args: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return layout.unflatten(layout.flatten_sizes(mass, "mass") * layout.flatten(y))

    return scaled, True


def _fits(shape: tuple | None, layout: Layout) -> bool:
    """A matrix of the wrong size must not pass for a diagonal by broadcasting."""
    return shape is None or len(shape) < 2 or all(x.shape == shape for x in layout.leaves)


def _of_the_whole_state(product: Callable[[Array], Array]) -> Callable:
    def times(t: Array, y: Any, args: Any) -> Any:
        vector, unravel = ravel_pytree(y)
        return unravel(product(vector))

    return times


def _product(matrix: Any, layout: Layout) -> Callable[[Array], Array]:
    """Return y -> M y. A large sparse M is stored by diagonals or rows, however it was given."""
    import scipy.sparse  # slow to load

    count, kind = matrix.shape[0], np.complex64 if matrix.dtype.kind == "c" else np.float32
    kind = np.result_type(kind, *(x.dtype for x in layout.leaves))
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(matrix)):
        return lambda y: matrix.astype(kind) @ y
    if hasattr(matrix, "nse"):  # JAX's own sparse types
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        places = np.minimum(np.asarray(matrix.indices), count - 1).T
        matrix = scipy.sparse.coo_array((np.asarray(matrix.data), tuple(places)), matrix.shape)
    rows: Any = scipy.sparse.csr_array(matrix if hasattr(matrix, "tocsr") else np.asarray(matrix))
    rows, lengths = rows.astype(kind), np.diff(rows.indptr)
    if count <= _LARGEST_WHOLE or 4 * lengths.max() > count:
        whole = rows.toarray()
        return lambda y: jnp.asarray(whole) @ y
    entries = rows.tocoo()
    if len(offsets := np.unique(entries.col - entries.row).tolist()) <= _MOST_DIAGONALS:
        diagonals = [(k, rows.diagonal(k)) for k in offsets]

        def along(y: Array, k: int, values: np.ndarray) -> Array:
            products = values * lax.slice_in_dim(y, max(k, 0), count + min(k, 0))
            return lax.pad(products, np.zeros((), kind), [(max(-k, 0), max(k, 0), 0)])

        return lambda y: sum((along(y, *x) for x in diagonals), jnp.zeros_like(y))
    filled = np.arange(lengths.max()) < lengths[:, None]
    values, columns = np.zeros(filled.shape, kind), np.zeros(filled.shape, int)
    values[filled], columns[filled] = rows.data, rows.indices
    return lambda y: jnp.sum(values * y[columns], axis=1)


def examine(times: Traced, layout: Layout, diagonal: bool) -> MassFacts:
    """Check that M is linear, and find its rank. `times(t, y)` is M y for a flat state."""
    values = [None if _is_abstract(x) else concrete(x) for x in times.constants]
    whole = not diagonal and layout.size <= _LARGEST_RANKED
    if any(x is None for x in values):
        small = whole and layout.size <= _LARGEST_WHOLE
        return MassFacts("dependent rows" if small else "zero rows", False, diagonal)
    with eagerly():
        known, y = keyed(Traced(values, times.code)), np.zeros(layout.size, layout.dtype)
        (a, b, both), matrix = jax.device_get(call_compiled(_samples, known, y, whole))
    eps = np.finfo(layout.dtype).eps
    if not np.all(np.isfinite(both)) or not np.any(both):
        raise ValueError("`mass` is zero, or holds NaN or infinity. Give finite numbers.")
    if np.max(abs(a + 3 * b - both)) > eps**0.5 * np.max(abs(a) + abs(b)):
        raise ValueError(
            "`mass` is not linear in the state. Return M y for a constant M; if M depends on the "
            "state, solve with it inside `f`."
        )
    empty = (a == 0) & (b == 0)
    if matrix is not None and _has_dependent_rows(np.asarray(matrix[~empty], float), eps):
        return MassFacts("dependent rows", True, diagonal)
    return MassFacts("zero rows" if empty.any() else "full", True, diagonal)


def _is_abstract(array: Any) -> bool:
    return isinstance(array, jax.ShapeDtypeStruct)


def _samples(times: Traced, like: Array, whole: bool) -> tuple:
    product = jax.vmap(lambda y: times(0.0, y))
    a, b = pseudo_random(like, 0), pseudo_random(like, 1)
    matrix = product(jnp.eye(len(like), dtype=like.dtype)).T if whole else None
    return product(jnp.stack([a, b, a + 3 * b])), matrix


def _has_dependent_rows(rows: np.ndarray, eps: float) -> bool:
    """Test the rank by LU, after scaling columns and rows so that units do not matter."""
    from scipy.linalg import lu_factor

    for axis in (0, 1):
        rows = rows / np.maximum(abs(rows).max(axis, keepdims=True), np.finfo(float).tiny)
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of an exactly zero pivot
        return bool(abs(np.diagonal(lu_factor(rows.T)[0])).min() < 16 * eps)
