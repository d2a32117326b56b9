"""Small operations on arrays and pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def record(kind: type[Tree]) -> type[Tree]:
    """A frozen dataclass and pytree. It is quicker to make and flatten than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))


def select(condition: jax.Array, chosen: Tree, otherwise: Any) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stop_gradient(tree: Tree) -> Tree:
    """`stop_gradient` on the arrays of a pytree, leaving its other leaves as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def differentiable_if(condition: jax.Array, tree: Tree) -> Tree:
    """`tree`, with a zero derivative unless `condition`: even a NaN cotangent stops here."""

    def gate(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf):
            return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(gate, tree)


def zeros_for_none(values: Tree, tangents: Any) -> Tree:
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, values, tangents)


def pseudo_random(like: Array, seed: Array | int) -> Array:
    """Fixed pseudo-random numbers of either sign, between 1/2 and 1 in size."""
    index = jnp.arange(like.size, dtype=jnp.uint32) + jnp.asarray(40503 * seed + 1, jnp.uint32)
    for _ in range(2):
        index *= jnp.uint32(2654435761)
        index ^= index >> 15
    uniform = (index >> 8).astype(jnp.finfo(like.dtype).dtype) / 2**24 - 0.5
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).reshape(like.shape)
