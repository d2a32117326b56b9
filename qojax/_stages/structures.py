"""Structured Jacobians, which a few products reveal and which are factored in linear memory.

Each structure treats the flat state as a few fields on a grid.
"""

import abc
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import blocks
from .._linalg.dense import Linear


@dataclasses.dataclass(frozen=True)
class View:
    """The flat state has the shape (outer, *grid, inner). Both outer and inner count fields."""

    outer: int
    grid: tuple[int, ...]
    inner: int

    @property
    def fields(self) -> int:
        return self.outer * self.inner

    @property
    def nodes(self) -> int:
        return math.prod(self.grid)

    def split(self, flat: Any) -> Any:
        """Rearrange the flat state to the shape (fields, nodes)."""
        return flat.reshape(self.outer, -1, self.inner).swapaxes(1, 2).reshape(self.fields, -1)

    def join(self, fields: Any) -> Any:
        return fields.reshape(self.outer, self.inner, -1).swapaxes(1, 2).ravel()


@dataclasses.dataclass(frozen=True)
class Structure(abc.ABC):
    view: View

    @abc.abstractmethod
    def entries(self, jacobian: Linear, like: Array) -> Array: ...

    def factor(self, entries: Array, shift: Array, unit: int) -> Any:
        """Factor unit · I - shift · J."""
        return blocks.invert(unit * blocks.identity(entries) - shift * entries)

    @abc.abstractmethod
    def solve(self, factors: Any, b: Array) -> Array: ...

    def _responses(self, jacobian: Linear, pattern: Array) -> Array:
        """Apply J to `pattern` in each field alone. The axes are (field out, field in, node)."""
        view, alone = self.view, np.eye(self.view.fields, dtype=bool)[..., None]
        return jnp.stack([view.split(jacobian(view.join(own * pattern))) for own in alone], 1)


class Diagonal(Structure):
    """Only the fields at one node are coupled, such as a real and an imaginary part."""

    def entries(self, jacobian: Linear, like: Array) -> Array:
        return self._responses(jacobian, jnp.ones(self.view.nodes, like.dtype))

    def solve(self, factors: Any, b: Array) -> Array:
        return self.view.join(blocks.apply(factors, self.view.split(b)))


class Circulant(Structure):
    """Every node of a periodic grid is coupled alike, so J is diagonal in Fourier space."""

    def entries(self, jacobian: Linear, like: Array) -> Array:
        impulse = (jnp.arange(self.view.nodes) == 0).astype(like.dtype)
        return self._spectrum(self._responses(jacobian, impulse))

    def solve(self, factors: Any, b: Array) -> Array:
        view = self.view
        spectrum = blocks.apply(factors, self._spectrum(view.split(b)))
        return view.join(
            jnp.fft.irfftn(
                spectrum.reshape(view.fields, *view.grid[:-1], -1), view.grid, self._axes
            )
        )

    def _spectrum(self, rows: Array) -> Array:
        on_grid = rows.reshape(*rows.shape[:-1], *self.view.grid)
        return jnp.fft.rfftn(on_grid, axes=self._axes).reshape(*rows.shape[:-1], -1)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.view.grid), 0))


@dataclasses.dataclass(frozen=True)
class Banded(Structure):
    """Node by node, groups of `width` entries are coupled to their neighbours only."""

    width: int
    folded: bool  # a periodic grid is banded if its nodes are taken from both ends in turn

    def entries(self, jacobian: Linear, like: Array) -> Array:
        """The lower, diagonal and upper blocks. Every third group is probed at once."""
        width, group = self.width, jnp.arange(-(-len(like) // self.width))

        def response(colour: Array) -> Array:
            probe = (jnp.arange(width)[:, None] == colour % width) & (group % 3 == colour // width)
            return self._grouped(jacobian(self._flat(probe.astype(like.dtype))))

        found = (
            jax.vmap(response)(jnp.arange(3 * width)).reshape(3, width, width, -1).swapaxes(1, 2)
        )
        return jnp.stack(
            [
                jax.lax.select_n(
                    jnp.broadcast_to((group + side) % 3, found[0].shape).astype(jnp.int32), *found
                )
                for side in (-1, 0, 1)
            ]
        )

    def factor(self, entries: Array, shift: Array, unit: int) -> Any:
        lower, diagonal, upper = -shift * entries
        filler = 1 - self._grouped(jnp.ones(self.view.fields * self.view.nodes, entries.dtype))
        diagonal += blocks.identity(diagonal) * (unit or filler)
        return blocks.factor_tridiagonal(lower, diagonal, upper)

    def solve(self, factors: Any, b: Array) -> Array:
        return self._flat(blocks.solve_tridiagonal(factors, self._grouped(b)))

    def _grouped(self, flat: Array) -> Array:
        """Rearrange the flat state to the shape (width, groups), padded with zeros."""
        nodes = self.view.split(flat).T
        if self.folded:
            nodes = jnp.stack([nodes, nodes[::-1]], 1).reshape(-1, self.view.fields)[: len(nodes)]
        return jnp.pad(nodes.ravel(), (0, -len(flat) % self.width)).reshape(-1, self.width).T

    def _flat(self, grouped: Any) -> Array:
        nodes = grouped.T.ravel()[: self.view.fields * self.view.nodes].reshape(self.view.nodes, -1)
        if self.folded:
            nodes = jnp.concatenate([nodes[::2], nodes[1::2][::-1]])
        return self.view.join(nodes.T)
