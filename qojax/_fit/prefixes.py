"""Spread an argument that is shaped like `args` or a prefix of it, over the leaves."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


def spread(
    given: Any, args: Any, default: float | bool, name: str, of: str = "args"
) -> list[np.ndarray]:
    """An array for each leaf of `args`. None, and a key that a dict lacks, stand for `default`."""
    try:
        return _spread(given, args, default)
    except (TypeError, ValueError) as error:
        kind = "True or False" if isinstance(default, bool) else "a number"
        raise ValueError(
            f"`{name}` holds {given!r}, which does not fit `{of}`: {error} Give {kind} for each "
            f"entry of `{of}`, in its shape or by name in a dict, or one for a whole part of it."
        ) from None


def _spread(given: Any, args: Any, default: float | bool) -> list[np.ndarray]:
    if args is None:
        return []
    if jax.tree_util.all_leaves([args]):
        if not eqx.is_array_like(args):
            return [np.asarray(default)]
        return [np.broadcast_to(_as_array(given, default), np.shape(args))]

    names, parts = _children(args)
    if given is None or (eqx.is_array_like(given) and np.ndim(given) == 0):
        own = [given] * len(parts)
    elif isinstance(given, dict):
        own = [given.get(name) for name in names] if given.keys() <= set(names) else None
    elif isinstance(args, list | tuple):
        own = list(given)
    else:
        own = _children(given)[1] if type(given) is type(args) else None
    if own is None or len(own) != len(parts):
        raise ValueError(f"its parts are {names}.")
    return [x for pair in zip(own, parts, strict=True) for x in _spread(*pair, default)]


def _children(node: Any) -> tuple[list, list]:
    """Their keys, field names or indices, and their values."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    names = [
        getattr(key, "key", getattr(key, "name", getattr(key, "idx", key))) for (key,), _ in pairs
    ]
    return names, [child for _, child in pairs]


def _as_array(given: Any, default: float | bool) -> np.ndarray:
    filled = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
    array = np.asarray(filled)
    if (
        array.dtype.kind not in ("b" if isinstance(default, bool) else "iuf")
        or np.isnan(array).any()
    ):
        raise TypeError(f"it has {given!r}.")
    return array
