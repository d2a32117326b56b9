"""Leaves as one real vector, in NumPy or JAX. A complex leaf is its real, then imaginary parts."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

Kinds = Sequence[jax.ShapeDtypeStruct]


def pack(kinds: Kinds, values: Sequence, leading: tuple[int, ...] = ()) -> np.ndarray:
    parts = [np.zeros((*leading, 0))]
    for value, kind in zip(values, kinds, strict=True):
        value = np.asarray(value).reshape(*leading, kind.size)
        parts += [np.real(value), np.imag(value)] if kind.dtype.kind == "c" else [value]
    return np.concatenate(parts, -1, dtype=float)


def pack_alike(kinds: Kinds, settings: Sequence[np.ndarray]) -> np.ndarray:
    """Real settings, such as bounds, which both parts of a complex entry share."""
    pairs = zip(settings, kinds, strict=True)
    parts = [np.tile(x.ravel(), 2 if kind.dtype.kind == "c" else 1) for x, kind in pairs]
    return np.concatenate([np.zeros(0), *parts], dtype=float)


def unpack(kinds: Kinds, flat: Any) -> list:
    """From the start of the last axis."""
    values, used = [], 0
    for kind in kinds:
        value, used = flat[..., used : used + kind.size], used + kind.size
        if kind.dtype.kind == "c":
            value, used = _complex(value, flat[..., used : used + kind.size]), used + kind.size
        values.append(value.reshape(flat.shape[:-1] + kind.shape).astype(kind.dtype))
    return values


def _complex(real: Any, imaginary: Any) -> Any:
    """Multiplying by i would turn an infinity into NaN."""
    if isinstance(real, jax.Array):
        return lax.complex(real, imaginary)
    return np.stack([real, imaginary], -1).astype(float).view(complex)[..., 0]


def entries_of(tree: Any, root: str) -> list[tuple[str, float]]:
    """In the order of `pack`, each with a name such as `args['rates'][0]`."""
    entries = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        leaf, name = np.asarray(leaf), root + jax.tree_util.keystr(path)
        parts = (
            {".real": np.real(leaf), ".imag": np.imag(leaf)}
            if np.iscomplexobj(leaf)
            else {"": leaf}
        )
        for part, values in parts.items():
            for index, value in np.ndenumerate(values):
                entries.append((f"{name}{list(index) if index else ''}{part}", float(value)))
    return entries
