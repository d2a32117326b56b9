"""Spread `bounds` and `fixed`, which are shaped like `args` or a prefix of it, over its leaves."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


def spread(given: Any, args: Any, default: float | bool, name: str) -> list[np.ndarray]:
    """An array for each leaf of `args`. None, and a key that a dict lacks, stand for `default`."""
    try:
        return _spread(given, args, default)
    except (TypeError, ValueError) as error:
        kind = "True or False" if isinstance(default, bool) else "a number"
        raise ValueError(
            f"`{name}` holds {given!r}, which does not fit `args`: {error} Give {kind} for each "
            "entry of `args`, in its shape, or one for a whole part of it."
        ) from None


def _spread(given: Any, args: Any, default: float | bool) -> list[np.ndarray]:
    if args is None:
        return []
    if jax.tree_util.all_leaves([args]):
        if not eqx.is_array_like(args):
            return [np.asarray(default)]
        return [np.broadcast_to(_as_array(given, default), np.shape(args))]

    parts, structure = _children(args)
    if given is None or (eqx.is_array_like(given) and np.ndim(given) == 0):
        own = [given] * len(parts)
    elif isinstance(args, list | tuple) and not isinstance(given, dict):
        own = list(given)
    elif isinstance(args, dict) and isinstance(given, dict) and given.keys() <= args.keys():
        own = _children(structure.unflatten([None] * len(parts)) | given)[0]
    else:
        own = _children(given)[0] if type(given) is type(args) is not dict else []
    if len(own) != len(parts):
        raise ValueError("their parts differ.")
    return [x for pair in zip(own, parts, strict=True) for x in _spread(*pair, default)]


def _children(node: Any) -> tuple[list, Any]:
    return jax.tree.flatten(node, is_leaf=lambda x: x is not node)


def _as_array(given: Any, default: float | bool) -> np.ndarray:
    filled = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
    array = np.asarray(filled)
    if (
        array.dtype.kind not in ("b" if isinstance(default, bool) else "iuf")
        or np.isnan(array).any()
    ):
        raise TypeError(f"it has {given!r}.")
    return array
