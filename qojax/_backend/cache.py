"""Compile each program once. Programs are identified by what they compute."""

import dataclasses
import functools
import hashlib
import time
import typing
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from types import FunctionType, MethodType
from typing import Any, get_args

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._status import is_library_file
from .compat import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    apply_equation,
    called,
    opened,
    register_cache,
)

# Whether custom derivative rules are part of a key. "inside" is for the jaxpr of such a rule.
Rules = typing.Literal["counted", "ignored", "inside"]
_DEEPEST = 12
# JAX keeps the jaxprs of jitted functions, so the same ones come again.
_known = {rules: weakref.WeakKeyDictionary() for rules in get_args(Rules)}


class HoldsATracer(Exception):
    """A function, or a custom derivative in it, closes over a traced value, and so has no key."""


class Identity:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def as_key(value: Any) -> Hashable:
    """Return a key that compares by equality if `value` is hashable, and otherwise by identity."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value


def fingerprint(function: Any, rules: Rules = "counted") -> Hashable:
    """Return a key that is equal for jaxprs, closed or not, with the same code and constants."""
    if function not in _known[rules]:
        _known[rules][function] = _fingerprint(function, rules)
    return _known[rules][function]


def traced_key(function: Callable, examples: list, rules: Rules = "counted") -> Hashable:
    """Return the fingerprint of a Python function, including the arrays that it closes over."""
    closed = jax.make_jaxpr(function)(*examples)
    if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
        raise HoldsATracer
    return _fingerprint(closed, rules)


def _fingerprint(function: Any, rules: Rules) -> Hashable:
    jaxpr, numbers = opened(function), {}

    def defined(variables: list) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: list) -> tuple:
        return tuple(
            (x.aval, _array(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms
        )

    inputs = defined([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (e.primitive, _parameters(e, rules), read(e.invars), defined(e.outvars)) for e in jaxpr.eqns
    )
    constants = tuple(map(_array, getattr(function, "consts", ())))
    return inputs, constants, equations, read(jaxpr.outvars)


def _parameters(equation: Equation, rules: Rules) -> Hashable:
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return fingerprint(called(equation), rules), rules == "counted" and _derivative(equation)
    if (operation := equation.params.get("_prim")) is not None:  # JAX's high-level primitives
        own = type(operation), _contents(vars(operation), rules, 0)
        return own, rules == "counted" and _derivative(equation)
    return tuple((name, _contents(value, rules, 0)) for name, value in equation.params.items())


def _derivative(equation: Equation) -> Hashable:
    """Return a key for a custom derivative rule, by tracing it: until then it is only Python."""
    avals: list = [variable.aval for variable in equation.invars]
    moving = [i for i, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= equation.params.get("num_consts", 0)]
    if not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars):  # pyright: ignore
        return None

    def differentiated(*operands: Any) -> Any:
        def of_moving(*values: Any) -> list:
            moved = dict(zip(moving, values, strict=True))
            results = apply_equation(equation, [moved.get(i, x) for i, x in enumerate(operands)])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        values = [operands[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(of_moving, values, values)[1]
        results, pull = jax.vjp(of_moving, *values)
        return pull(results)

    try:
        return traced_key(differentiated, avals, "inside")
    except (HoldsATracer, jax.errors.UnexpectedTracerError):
        raise HoldsATracer from None
    except Exception as error:  # a rule may refuse, which matters only if it is needed
        return type(error)


def _array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return value.aval  # left over in a library's parameter; the operands hold its value
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()


def _contents(value: Any, rules: Rules, depth: int, owned: bool = True) -> Hashable:
    """Return a key for a primitive's parameter: by value, except for the user's mutable objects.

    A host callback may close over those, so they are not `owned` and compare by identity. The
    library's wrappers around them are new in every trace, and have to compare by value.
    """
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return kind, value
    # Equinox's primitives hold new markers in every trace, and in its rules new closures too.
    marker = kind is object or (kind.__name__, kind.__module__[:8]) == ("Flatten", "equinox.")
    if (owned and marker) or (rules == "inside" and kind is jax.tree_util.PyTreeDef):
        return kind
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value, rules)
    if isinstance(value, float | complex | np.generic) or (owned and isinstance(value, np.ndarray)):
        return kind, _array(value)

    fixed = dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen  # pyright: ignore
    if depth > _DEEPEST:
        return as_key(value) if owned else Identity(value)
    if isinstance(value, FunctionType):
        library = is_library_file(value.__code__.co_filename)
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        own = (*cells, value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return (
            value.__code__,
            Identity(value.__globals__),
            _contents(own, rules, depth + 1, library),
        )
    if isinstance(value, MethodType):
        return as_key(value)
    if isinstance(value, partial):
        parts, owned = (value.func, value.args, *value.keywords.items()), False
    elif isinstance(value, tuple) or (owned and kind is list):
        parts = value
    elif owned and kind is dict:
        parts = value.items()
    elif fixed and kind.__module__.startswith(("jax.", "equinox.", "lineax.", "optimistix.")):
        parts = (getattr(value, field.name, None) for field in dataclasses.fields(value))
    else:
        return as_key(value) if owned else Identity(value)
    return kind, *(_contents(part, rules, depth + 1, owned) for part in parts)


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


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
    try:
        return compiled_for(function, *inputs)()
    finally:
        time.sleep(0)  # if Ctrl-C has stopped native code, Python raises KeyboardInterrupt here


def compiled_for(function: Callable, *inputs: Any) -> Callable:
    """Return `partial(function, *inputs)` under `jit`. Further arguments may hold only arrays."""
    structure, kinds, arrays = _taken_apart(inputs)
    for array in arrays:
        if isinstance(array, jax.core.Tracer) and jax.typeof(array).manual_axis_type.varying:
            raise TypeError(
                "Inside `jax.shard_map` a solve needs check_vma=False. Pass that to shard_map, "
                "or let qojax.solve_batch(..., devices=mesh) spread the members."
            )
    return functools.partial(_program(function, structure, kinds), arrays)


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable, structure: Any, kinds: tuple) -> Callable:
    """JAX frees an executable along with its jitted function, so each has its own."""

    def solve(arrays: list, *further: Any) -> Any:
        return function(*_rebuilt(structure, kinds, arrays), *further)

    return jax.jit(solve)


register_cache(_program, "qojax's compiled solves")


def traced_once(function: Callable, inline: bool = False) -> Callable:
    """Return the function, for use inside `jit`. Calls with equal types share one trace."""

    def flat(structure: Any, kinds: tuple, arrays: list) -> Any:
        return function(*_rebuilt(structure, kinds, arrays))

    jitted = jax.jit(flat, static_argnums=(0, 1), inline=inline)
    return lambda *inputs: jitted(*_taken_apart(inputs))


def _taken_apart(inputs: tuple) -> tuple[Any, tuple, list]:
    leaves, structure = jax.tree.flatten(inputs)
    kinds = tuple(x.shape if eqx.is_array(x) else _Constant(x) for x in leaves)
    return structure, kinds, list(filter(eqx.is_array, leaves))


def _rebuilt(structure: Any, kinds: tuple, arrays: list) -> tuple:
    rest = iter(arrays)
    return structure.unflatten(x.value if isinstance(x, _Constant) else next(rest) for x in kinds)
