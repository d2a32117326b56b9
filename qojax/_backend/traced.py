"""A function traced once, with every array that it closes over made an explicit leaf."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax import lax

from .cache import Rules, fingerprint
from .compat import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Variable,
    apply_equation,
    as_function,
    evaluate,
    is_read,
    pruned,
    with_constants_as_arguments,
)
from .conventions import off_the_mesh
from .trees import record

_MOST_LITERAL_INDICES = 32


class _Code:
    """A jaxpr whose first arguments are the constants. As a `jit` call it is not traced again."""

    def __init__(self, jaxpr: Jaxpr, structure: Any) -> None:
        self.jaxpr, self.structure = jaxpr, structure
        self.key: Hashable = None  # set by `keyed`; traces with equal keys are equal

    @cached_property
    def call(self) -> Callable:
        return jax.jit(as_function(ClosedJaxpr(self.jaxpr, [])))

    def __eq__(self, other: object) -> bool:
        keyed = self.key is not None and isinstance(other, _Code)
        return self is other or (keyed and self.key == other.key)  # pyright: ignore

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns) if self.key is None else hash(self.key)


@record
class Traced:
    """A pytree that can be called. Derivative rules can reach its constants, unlike a closure's."""

    constants: list
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        results = self.code.call(*self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.structure, results)

    @property
    def jaxpr(self) -> Jaxpr:
        return self.code.jaxpr

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of the result."""
        return jax.tree.unflatten(self.code.structure, [out.aval for out in self.jaxpr.outvars])

    def given(self, arguments: list) -> "Traced":
        """The function of the remaining arguments."""
        return _pruned(self.jaxpr, [*self.constants, *arguments], self.code.structure)


def reads(jaxpr: Jaxpr, place: int) -> bool:
    """Whether the argument at `place`, counted from the end, is used."""
    return is_read(jaxpr, jaxpr.invars[place])


def trace(function: Callable, *examples: Any) -> Traced:
    with off_the_mesh():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return _pruned(
        with_constants_as_arguments(closed), list(closed.consts), jax.tree.structure(shapes)
    )


def _pruned(jaxpr: Jaxpr, constants: list, structure: Any) -> Traced:
    """Remove dead code and the constants that only it used, which then need not be computed."""
    keep = [place >= len(constants) for place in range(len(jaxpr.invars))]
    jaxpr, used = pruned(jaxpr, keep)
    return Traced(list(itertools.compress(constants, used)), _Code(jaxpr, structure))


@record
class Together:
    """Several functions with one list of constants, so that each has one cotangent."""

    constants: list
    functions: tuple[tuple[tuple[int, ...], _Code], ...] = eqx.field(static=True)

    def each(self) -> list[Traced]:
        return [Traced([self.constants[i] for i in own], code) for own, code in self.functions]


def together(traced: Sequence[Traced]) -> Together:
    constants = {id(constant): constant for one in traced for constant in one.constants}
    places = {key: place for place, key in enumerate(constants)}
    own = [tuple(places[id(constant)] for constant in one.constants) for one in traced]
    return Together(
        list(constants.values()), tuple(zip(own, (f.code for f in traced), strict=True))
    )


def pieces(function: Traced, most: int) -> list[Traced]:
    """Split a function that concatenates its result into up to `most` functions, one per part.

    Reverse mode on one part then skips the others, whose cotangents would be zero.
    """
    jaxpr = function.jaxpr
    makers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}

    def sources(vector: Any) -> list:
        maker = makers.get(vector) if isinstance(vector, Variable) else None
        if maker is None or maker.primitive.name != "concatenate":
            return [vector]
        parts: Any = maker.invars
        return [source for part in parts if part.aval.size for source in sources(part)]

    found = sources(jaxpr.outvars[0])
    if jaxpr.effects or not 1 < len(found) <= most:
        return [function]
    parts = (jaxpr.replace(outvars=[source]) for source in found)
    return [_pruned(part, function.constants, function.code.structure) for part in parts]


def keyed(function: Traced, rules: Rules | None = "counted") -> Traced:
    """Return the function in a form equal to any trace of the same code, whatever its arrays hold.

    Short index arrays are written into the code, where the compiler can read them. Long arrays
    that a jitted function closes over are taken out of it. With `rules=None` it equals no other.
    """

    def is_index(value: Any) -> bool:
        known = not isinstance(value, jax.core.Tracer) and isinstance(value.dtype, np.dtype)
        return known and value.dtype.kind in "biu" and 0 < value.size <= _MOST_LITERAL_INDICES

    def written_out(value: Any) -> Any:
        return lax.stack(list(np.ravel(value))).reshape(value.shape) if is_index(value) else value

    def opened(equation: Equation, operands: list) -> list:
        if _hides_arrays(equation):
            return evaluate(equation.params["jaxpr"], operands, opened, lambda x, _: x)
        return apply_equation(equation, operands)

    def rewritten(*arguments: Any) -> Any:
        operands = [*map(written_out, function.constants), *arguments]
        results = evaluate(function.jaxpr, operands, opened, lambda x, _: x)
        return jax.tree.unflatten(function.code.structure, results)

    if any(map(is_index, function.constants)) or any(map(_hides_arrays, function.jaxpr.eqns)):
        inputs = function.jaxpr.invars[len(function.constants) :]
        function = trace(rewritten, *(variable.aval for variable in inputs))
    function.code.key = (
        fingerprint(function.jaxpr, rules) if rules else object(),
        function.code.structure,
    )
    return function


def _hides_arrays(equation: Equation) -> bool:
    body = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return body is not None and (
        any(np.size(array) > _MOST_LITERAL_INDICES for array in body.consts)
        or any(map(_hides_arrays, body.eqns))
    )


def obstacle(function: Traced) -> str | None:
    """Describe a side effect of the function that the time loop cannot support, or return None."""
    for effect in function.jaxpr.effects:
        kind, axis = type(effect).__name__, getattr(effect, "name", None)
        if kind == "NamedAxisEffect" and axis not in jax.sharding.get_abstract_mesh().axis_names:
            return (
                f"communicates over the `vmap` axis {axis!r}, but members of a batch are solved "
                "apart. Make those that interact one state, and reduce over its rows"
            )
        if kind in ("InternalMutableArrayEffect", "ReadEffect", "WriteEffect", "AccumEffect"):
            return "uses a mutable `jax.Ref`, and steps may be repeated. Write `x.at[i].set(v)`"
    return None
