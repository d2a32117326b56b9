"""Evaluate a jaxpr as straight-line code on scalars, by the front end of the native compiler.

Under `vmap` each scalar becomes a vector of members, and XLA fuses such code into few kernels. An
operation on a long array, or one that the front end cannot write out, stays as it is.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..compat import apply_equation, avals_of, bodies_in, called, contains
from ..native import scalars
from ..native.arrays import Array
from ..native.expand import Expander
from ..native.graph import BOOL, Graph, Node, Unsupported
from ..native.rules import elementwise
from ..traced import Traced

_LARGEST, _LONGEST = 256, 16  # the entries and the longest axis of an array that is taken apart
_PASSES_WRITTEN_OUT = 3  # unrolled iterations of a loop such as Newton's; few members need more
_ELEMENTARY = "exp", "expm1", "log", "sin", "cos", "tanh", "logistic", "rsqrt"  # XLA has its own
_OPERATIONS: dict[str, Callable] = {
    **{"and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor},
    **{"shl": lax.shift_left, "lshr": lax.shift_right_logical, "ashr": lax.shift_right_arithmetic},
    **{"roundeven": jnp.rint, "fmod": lax.rem, "hypot": jnp.hypot, "log2": jnp.log2},
    "unvmap": lambda x: x,
}


class Waits(Exception):
    """The code has a loop that every member needs, and whose length only the device knows."""


class _Evaluated(Graph):
    """A graph with no memory and no control flow, whose nodes are computed as they are made."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[Node, Any] = {}
        self.hot = True

    def given(self, value: jax.Array) -> Node:
        self.values[node := Node("given", value.dtype, (), self.root)] = value
        return node

    def value(self, node: Node) -> Any:
        return node.value if node.op == "constant" else self.values[node]

    def apply(self, op: str, dtype: np.dtype, operands: tuple, value: Any = None) -> Node:
        node = super().apply(op, dtype, operands, value)
        if node.op != "constant" and node not in self.values:
            self.values[node] = _operation(node)(*map(self.value, node.operands))
        return node

    def state(self, *_: Any, **__: Any) -> Any:
        raise Unsupported("memory, or control flow")

    load = loop = branch = state  # pyright: ignore


def _operation(node: Node) -> Callable:
    if node.op in ("convert", "bitcast"):
        cast = lax.convert_element_type if node.op == "convert" else lax.bitcast_convert_type
        return partial(cast, new_dtype=node.dtype)
    name = node.value if node.op == "call" else node.op
    return _OPERATIONS.get(name) or getattr(lax, name)


class _Whole(NamedTuple):
    """Holds an array that is not split into scalars, in the place of its formula."""

    value: jax.Array

    def __call__(self, _: tuple) -> Any:
        raise Unsupported("an entry of a long array")


def is_small(shape: tuple, times: int = 1) -> bool:
    return not (size := math.prod(shape)) or (
        size <= times * _LARGEST and max(shape, default=1) <= _LONGEST
    )


def apart(x: jax.Array) -> Any:
    """Return a list of scalars if the array is small, and else the array."""
    return list(jnp.ravel(x)) if is_small(x.shape) and x.shape else x if x.shape else [x]


def together(pieces: Any, kind: Any) -> jax.Array:
    return jnp.array(pieces, kind.dtype).reshape(kind.shape) if type(pieces) is list else pieces


def straight(function: Traced, pieces: Sequence) -> tuple[Any, Any]:
    """Evaluate a function on arrays that are `apart`, leaving out what is under `unvmap_any`.

    Return the results, and whether this member needed what was left out (None if nothing was).
    """
    entries = _Entries(function.jaxpr)
    pieces = [*map(apart, map(jnp.asarray, function.constants)), *pieces]
    operands = list(map(entries.array, pieces, avals_of(function.jaxpr.invars)))
    with np.errstate(all="ignore"):
        results = list(map(entries.pieces, entries.call(function.jaxpr, operands)))
    missed = None if entries.missed.equals(False) else entries.nodes.value(entries.missed)
    return jax.tree.unflatten(function.code.structure, results), missed


class _Entries(Expander):
    def __init__(self, jaxpr: Any) -> None:
        super().__init__(jaxpr, in_lanes=True)
        self.graph = self.nodes = _Evaluated()
        self.missed = self.graph.constant(False, BOOL)

    def is_small(self, shape: tuple, times: int = 1) -> bool:
        return is_small(shape, times)

    def array(self, pieces: Any, kind: Any) -> Array:
        if type(pieces) is not list:
            return Array(kind.shape, kind.dtype, _Whole(pieces))
        scalars.real_dtype(kind.dtype)
        halves = ((x.real, x.imag) if kind.dtype.kind == "c" else (x,) for x in pieces)
        entries = [scalars.joined([*map(self.nodes.given, own)]) for own in halves]
        return self.written_out(kind.shape, kind.dtype, entries)

    def pieces(self, x: Array) -> Any:
        if isinstance(x.at, _Whole):
            return x.at.value
        values = (map(self.nodes.value, scalars.parts(entry)) for entry in x.entries or ())
        return [jnp.asarray(reduce(lax.complex, own)) for own in values]

    def constant(self, value: Any, dtype: Any) -> Array:
        if is_small(np.shape(value)):
            return super().constant(value, dtype)
        return Array(np.shape(value), dtype, _Whole(jnp.asarray(value, dtype)))

    def _apply(self, equation: Any, operands: list[Array], used: list[bool]) -> Sequence[Array]:
        name, kinds = equation.primitive.name, avals_of(equation.outvars)
        if (body := called(equation)) is not None:
            return self.call(body, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "cond" and (flag := _rare_flag(operands[0])):
            self.missed |= flag
            return self.call(equation.params["branches"][0], operands[1:])
        if any(contains(body, "while") for body in bodies_in(equation.params)):
            raise Waits
        small = all(is_small(x.shape) for x in (*operands, *kinds))
        if small and name in _ELEMENTARY and kinds[0].dtype.kind == "f":
            return [elementwise(self, kinds[0], partial(scalars.library, name), operands)]
        if small and name not in ("cond", "platform_index"):
            with contextlib.suppress(Unsupported):
                return super()._apply(equation, operands, used)
        results = apply_equation(equation, [together(self.pieces(x), x) for x in operands])
        return [self.array(apart(x), x) for x in results]

    def _while(self, equation: Any, operands: list[Array]) -> list[Array]:
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        if not contains(params["cond_jaxpr"], "unvmap_any"):
            raise Waits
        now = operands[fixed:]
        for remaining in range(_PASSES_WRITTEN_OUT, -1, -1):
            going = self.call(params["cond_jaxpr"], [*operands[:tested], *now])[0].at(())
            if remaining:
                new = self.call(params["body_jaxpr"], [*operands[tested:fixed], *now])
                now = [self._chosen(going, *pair) for pair in zip(new, now, strict=True)]
            else:
                self.missed |= going
        # XLA may repeat work in several kernels, with other round-off. The barrier makes all
        # later code agree on what the loop decided, such as whether it converged.
        return list(map(self.array, lax.optimization_barrier([*map(self.pieces, now)]), now))

    def _chosen(self, flag: Node, new: Array, old: Array) -> Array:
        if is_small(new.shape):
            return elementwise(self, new, partial(scalars.select, flag), [new, old])
        return self.array(jnp.where(self.nodes.value(flag), *map(self.pieces, (new, old))), new)


def _rare_flag(which: Array) -> Node | None:
    index = which.at(())
    flag = index.operands[0] if index.op == "convert" else index
    return flag if flag.op == "unvmap" else None
