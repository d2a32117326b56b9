"""The leaves of `args` that are fitted, and the real vector that holds them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.state import as_array_if_tabular

# The entries of a longer array, such as a layer's weights, are taken to share their units.
_LONGEST_MIXED = 8


class Parameters(eqx.Module):
    """Unlike a state's, the leaves keep their own precisions."""

    held: Any  # `args` with None for each fitted leaf
    structure: Any = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    plain: tuple[bool, ...] = eqx.field(static=True)  # which were Python numbers

    @staticmethod
    def of(args: Any, precision: np.dtype) -> tuple["Parameters", np.ndarray]:
        """Also the guess as a vector. Python numbers take `precision`, that of the state."""
        args = jax.tree.map(as_array_if_tabular, args)
        fitted, held = eqx.partition(args, eqx.is_inexact_array_like)
        leaves, structure = jax.tree.flatten(fitted)
        plain = tuple(not eqx.is_array(leaf) for leaf in leaves)
        dtypes = (
            jnp.result_type(leaf, precision) if is_plain else jnp.result_type(leaf)
            for leaf, is_plain in zip(leaves, plain, strict=True)
        )
        shapes = tuple(map(jax.ShapeDtypeStruct, map(np.shape, leaves), dtypes))
        parameters = Parameters(held, structure, shapes, plain)
        guess = parameters.pack(fitted)
        if not np.all(np.isfinite(guess)):
            raise ValueError("`args` holds NaN or infinity. Give a finite guess.")
        return parameters, guess

    def pack(self, fitted: Any) -> np.ndarray:
        parts = [np.zeros(0)]
        for value, leaf in zip(jax.tree.leaves(fitted), self.leaves, strict=True):
            value = np.ravel(np.asarray(value))
            parts += [np.real(value), np.imag(value)] if leaf.dtype.kind == "c" else [value]
        return np.concatenate([part.astype(float) for part in parts])

    def unpack(self, flat: Any) -> Any:
        """The fitted leaves, from the start of a NumPy or JAX vector."""
        values, used = [], 0
        for leaf in self.leaves:
            value, used = flat[used : used + leaf.size], used + leaf.size
            if leaf.dtype.kind == "c":
                value, used = value + 1j * flat[used : used + leaf.size], used + leaf.size
            values.append(value.reshape(leaf.shape).astype(leaf.dtype))
        return jax.tree.unflatten(self.structure, values)

    def args(self, flat: Any) -> Any:
        return eqx.combine(self.unpack(flat), self.held)

    def as_given(self, flat: np.ndarray) -> Any:
        """`args` for the user, in which Python numbers are Python numbers again."""
        pairs = zip(jax.tree.leaves(self.unpack(flat)), self.plain, strict=True)
        values = [value.item() if plain else jnp.asarray(value) for value, plain in pairs]
        return eqx.combine(jax.tree.unflatten(self.structure, values), self.held)

    def sizes(self, flat: np.ndarray) -> np.ndarray:
        """How large each entry is, or in a long array at least how large they typically are."""

        def size(value: np.ndarray) -> np.ndarray:
            sizes = np.abs(value).astype(float)
            if value.size > _LONGEST_MIXED:
                sizes = np.maximum(sizes, np.median(sizes))
            return sizes * (1 + 1j) if value.dtype.kind == "c" else sizes

        return self.pack(jax.tree.map(size, self.unpack(flat)))
