"""Compile once for each problem, and not again when only its numbers change."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._warn import is_library_file

_NUMBERS = (int, float, complex)
_DEEPEST = 6
_LARGEST_HASHED = 2**20


def call_compiled(function: Callable, fixed: Any, args: Any) -> Any:
    """`function(fixed, args)` under `jit`, with every array traced.

    Python numbers in `args` are traced too, unless the user's functions need their values, as
    `range(n)` does: then first the integers and then all of them are held constant.
    """
    args = jax.tree.map(_as_array_if_tabular, args)
    leaves, structure = jax.tree.flatten((fixed, args))
    start = len(leaves) - len(jax.tree.leaves(args))
    attempts = dict.fromkeys(
        tuple(eqx.is_array(x) or (i >= start and type(x) in kinds) for i, x in enumerate(leaves))
        for kinds in (_NUMBERS, _NUMBERS[1:], ())
    )
    for remaining, traced in zip(range(len(attempts) - 1, -1, -1), attempts, strict=True):
        pairs = list(zip(leaves, traced, strict=True))
        constants = tuple(None if flag else _Constant(leaf) for leaf, flag in pairs)
        try:
            return _jitted(function, structure, constants, [leaf for leaf, flag in pairs if flag])
        except (TypeError, ValueError, IndexError):
            if not remaining:
                raise


def _as_array_if_tabular(leaf: Any) -> Any:
    return leaf.to_numpy() if hasattr(leaf, "to_numpy") and not hasattr(leaf, "columns") else leaf


def _evaluate(function: Callable, structure: Any, constants: tuple, arrays: list) -> Any:
    rest = iter(arrays)
    leaves = [next(rest) if constant is None else constant.value for constant in constants]
    return function(*jax.tree.unflatten(structure, leaves))


_jitted = jax.jit(_evaluate, static_argnums=(0, 1, 2))


class _Constant:
    """A leaf that is compiled in. It equals another only if all that it can read is the same."""

    def __init__(self, value: Any) -> None:
        self.value, self._seen = value, []
        self._key = self._fingerprint(value, _DEEPEST)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def _fingerprint(self, value: Any, depth: int) -> Hashable:
        """Follow globals, closures and attributes: `jit` would go on using their old values."""
        if value is None or isinstance(value, (*_NUMBERS, str, bytes, np.generic)):
            return type(value), repr(value)
        if isinstance(value, np.ndarray) and value.size <= _LARGEST_HASHED:
            return value.shape, value.dtype, hash(value.tobytes())
        if any(value is other for other in self._seen):
            return None
        self._seen.append(value)  # which also keeps its id from being reused
        if isinstance(value, types.MethodType):
            return self._fingerprint((value.__func__, value.__self__), depth)
        identity, parts = _parts(value) if depth else (id(value), ())
        return identity, *(self._fingerprint(part, depth - 1) for part in parts)


def _parts(value: Any) -> tuple[Hashable, Any]:
    """What identifies an object apart from its contents, and those contents."""
    if isinstance(value, types.FunctionType):
        path = value.__code__.co_filename
        if is_library_file(path) and not value.__closure__ or "site-packages" in path:
            return id(value), ()
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        return id(value), [*cells, *used, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, list | tuple) and len(value) <= 64:
        return type(value), value
    if isinstance(value, dict) and len(value) <= 64:
        return type(value), [part for item in value.items() for part in item]
    if isinstance(value, functools.partial):
        return id(value), (value.func, value.args, value.keywords)
    if isinstance(value, jax.Array | type | types.ModuleType):
        return id(value), ()
    return id(value), getattr(value, "__dict__", {}).values()


def _names(code: types.CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for nested in inner for name in _names(nested))]
