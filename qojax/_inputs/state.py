"""States as users write them, and the flat real vector that the solver works on."""

import math
import numbers
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.trees import record
from .._status import warn


def concrete(value: Any) -> np.ndarray | None:
    """Return the value if it is known (as under `grad`), or None (as under `jit` or `vmap`)."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    if value is None or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(value)


def _is_number_list(node: Any) -> bool:
    """Whether it is a list or tuple of scalars, maybe nested, with at least one plain number."""
    if type(node) not in (list, tuple):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda x: type(x) not in (list, tuple))
    plain = [isinstance(leaf, numbers.Number) for leaf in leaves]
    return any(plain) and all(
        is_plain or (eqx.is_array(leaf) and leaf.ndim == 0)
        for is_plain, leaf in zip(plain, leaves, strict=True)
    )


def as_arrays(tree: Any, name: str) -> Any:
    """Convert numbers, lists of numbers and array-likes to arrays, in their own precision."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        try:
            traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(leaf))
            array = jnp.asarray(leaf) if traced else np.asarray(leaf)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"`{name}` holds {leaf!r}. Give numbers, arrays, or a pytree of arrays; "
                "the rows of a nested list must be equally long."
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_state(y0: Any, name: str = "y0") -> Any:
    """Return `y0` as floating arrays of one precision: that of the most precise array given."""
    given = [leaf for leaf in jax.tree.leaves(y0) if eqx.is_inexact_array(leaf)]
    if any(map(_is_key, jax.tree.leaves(y0))):
        raise TypeError(
            f"`{name}` holds a PRNG key, which cannot be integrated. Pass the key in `args`, or "
            "draw the random numbers before the solve."
        )
    leaves, structure = jax.tree.flatten(as_arrays(y0, name))
    if not leaves:
        raise ValueError(f"`{name}` is empty. Give a number, an array or a pytree of arrays.")
    strong = [leaf for leaf in given if not getattr(leaf, "weak_type", False)]
    floats = strong or [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
    bits = max((jnp.finfo(leaf.dtype).bits for leaf in floats), default=None)
    if bits == 64 and not jax.config.read("jax_enable_x64"):
        warn(
            f"`{name}` is float64, but JAX is in 32-bit mode, so the solve runs in float32. For 64 "
            'bits call jax.config.update("jax_enable_x64", True) at the start of the program; to '
            "stay in 32 bits quietly, pass float32 arrays."
        )
    real = jax.dtypes.canonicalize_dtype(np.float32 if bits and bits <= 32 else np.float64)
    complex_ = np.result_type(real, np.complex64)
    leaves = [leaf.astype(complex_ if leaf.dtype.kind == "c" else real) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def joined(parts: list, dtype: Any) -> Array:
    """Concatenate `parts` into one vector. Every eager call traces this, so it skips no-ops."""
    parts = [x if x.ndim == 1 else lax.reshape(x, (x.size,)) for x in map(_as_array, parts)]
    parts = [
        x if x.dtype == dtype and not x.weak_type else lax.convert_element_type(x, dtype)
        for x in parts
    ]
    return lax.concatenate(parts, 0) if parts[1:] else parts[0]


def _as_array(value: Any) -> Array:
    return value if isinstance(value, jax.core.Tracer) else jnp.asarray(value)


@record
class Layout:
    """Where each leaf sits in the flat vector. A complex leaf is its real, then imaginary parts."""

    structure: Any = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    @staticmethod
    def of(state: Any, leading_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(state)
        shapes = (jax.ShapeDtypeStruct(x.shape[leading_axes:], x.dtype) for x in leaves)
        return Layout(structure, tuple(shapes))

    @property
    def dtype(self) -> np.dtype:
        return jnp.finfo(self.leaves[0].dtype).dtype

    @property
    def size(self) -> int:
        return sum(math.prod(x.shape) * (2 if x.dtype.kind == "c" else 1) for x in self.leaves)

    def flatten(self, state: Any) -> Array:
        parts = []
        for value, leaf in zip(jax.tree.leaves(state), self.leaves, strict=True):
            parts += [jnp.real(value), jnp.imag(value)] if leaf.dtype.kind == "c" else [value]
        return joined(parts, self.dtype)

    def unflatten(self, flat: Array) -> Any:
        """Rebuild the state from the last axis of `flat`. Leading axes stay in front."""
        if flat.ndim == 1 and self.leaves == (jax.ShapeDtypeStruct(flat.shape, flat.dtype),):
            return jax.tree.unflatten(self.structure, [flat])
        leaves, used = [], 0
        for leaf in self.leaves:
            size = math.prod(leaf.shape)
            value, used = lax.slice_in_dim(flat, used, used + size, axis=-1), used + size
            if leaf.dtype.kind == "c":
                value, used = lax.complex(value, flat[..., used : used + size]), used + size
            leaves.append(value.reshape(flat.shape[:-1] + leaf.shape))
        return jax.tree.unflatten(self.structure, leaves)

    def flatten_result(self, result: Any, name: str) -> Array:
        """Flatten what a user's function returned, which must be shaped like the state."""
        expected = jax.tree.unflatten(self.structure, [leaf.shape for leaf in self.leaves])
        sequence = self.structure.node_data() and self.structure.node_data()[0]
        if sequence in (list, tuple) and (type(result) in (list, tuple) or jnp.ndim(result) > 0):
            result = sequence(result)
        try:
            values = [_as_array(part) for part in self.structure.flatten_up_to(result)]
        except (TypeError, ValueError):
            values = None
        if values is None or [x.shape for x in values] != [leaf.shape for leaf in self.leaves]:
            found = jax.tree.map(jnp.shape, result) if values is None else values
            if values is not None:
                found = jax.tree.unflatten(self.structure, [x.shape for x in values])
            raise ValueError(
                f"`{name}` returned shape {found}, but `y0` has shape {expected}. "
                "Return the same shape and structure as `y0`."
            )
        if any(
            x.dtype.kind == "c" != y.dtype.kind for x, y in zip(values, self.leaves, strict=True)
        ):
            raise TypeError(
                f"`{name}` returned complex values for a real state. Make `y0` complex."
            )
        return self.flatten(values)

    def flatten_sizes(self, sizes: Any, name: str) -> Array:
        """Broadcast `sizes`, shaped like the state or a prefix of it, to the flat real vector."""
        shapes = jax.tree.unflatten(self.structure, self.leaves)

        def spread(size: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            size = jnp.broadcast_to(jnp.asarray(size), leaf.shape).astype(self.dtype)
            return lax.complex(size, size) if leaf.dtype.kind == "c" else size

        try:
            if jax.tree.structure(shapes).num_nodes == 1:
                return self.flatten(spread(sizes, shapes))
            if eqx.is_array(sizes) and sizes.ndim and type(shapes) in (list, tuple):
                sizes = type(shapes)(sizes) if len(sizes) == len(shapes) else sizes
            spreads = jax.tree.map(
                lambda s, part: jax.tree.map(partial(spread, s), part), sizes, shapes
            )
            return self.flatten(spreads)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` has shape {jax.tree.map(jnp.shape, sizes)}, which does not fit `y0`. "
                "Give one number, or numbers shaped like `y0`."
            ) from None
