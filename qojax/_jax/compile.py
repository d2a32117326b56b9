"""Compile once for each program, and not again when only its arrays change."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend.backend import register_backend_cache

from .fingerprint import as_key

_MOST_PROGRAMS = 64


class _Constant:
    """A leaf that is compiled in."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, as_key(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


def call_compiled(function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)` under `jit`, with every array traced."""
    return compiled_for(function, *inputs)()


def compiled_for(function: Callable, *inputs: Any) -> Callable:
    """The same as a function of further arguments, which hold only arrays."""
    leaves, structure = jax.tree.flatten(inputs)
    arrays = list(filter(eqx.is_array, leaves))
    for array in arrays:
        if isinstance(array, jax.core.Tracer) and jax.typeof(array).manual_axis_type.varying:
            raise TypeError(
                "Inside `jax.shard_map` a solve needs check_vma=False. Pass that to shard_map, "
                "or let qojax.solve_batch(..., devices=mesh) spread the members."
            )
    kinds = tuple(x.shape if eqx.is_array(x) else _Constant(x) for x in leaves)
    return functools.partial(_program(function, structure, kinds), arrays)


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable, structure: Any, kinds: tuple) -> Callable:
    """JAX frees an executable along with its jitted function, so each has its own."""

    def solve(arrays: list, *further: Any) -> Any:
        rest = iter(arrays)
        leaves = [kind.value if isinstance(kind, _Constant) else next(rest) for kind in kinds]
        return function(*jax.tree.unflatten(structure, leaves), *further)

    return jax.jit(solve)


register_backend_cache(_program, "qojax's compiled solves")
