"""Call the user's functions, and explain what is wrong with them."""

import inspect
import numbers
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.conventions import users_conventions
from .._status import is_library_file, warn
from .state import as_arrays, concrete, joined

_NEEDS_A_VALUE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def check_callable(function: Any, name: str, parameters: str = "t, y, args") -> None:
    if not callable(function):
        raise TypeError(f"`{name}` is {function!r}. Give a function of ({parameters}).")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    own, given = list(signature.parameters), parameters.split(", ")
    mismatch = f"`{name}` takes ({', '.join(own)}), but it is called with ({parameters})."
    try:
        signature.bind(*given)
    except TypeError:
        remedy = "Write it with all of these parameters, even those it does not use."
        if len(own) > len(given):
            remedy = "`args` comes as one value: unpack it inside the function."
        raise TypeError(f"{mismatch} {remedy}") from None
    if own[1:2] == ["t"] and own[0] in ("y", "x", "u", "z", "state"):
        warn(f"{mismatch} The time comes first.")


def labelled(functions: Any, name: str) -> list[tuple[str, Callable]]:
    """Return (name for messages, function) pairs, given None, one function or a list."""
    if functions is None:
        return []
    if isinstance(functions, list | tuple):
        return [(f"{name}[{index}]", function) for index, function in enumerate(functions)]
    return [(name, functions)]


def call(function: Callable, name: str, *arguments: Any) -> Any:
    """Call a user's function, and explain common mistakes. The last of `arguments` is `args`."""
    try:
        with users_conventions():
            return function(*arguments)
    except OverflowError as error:
        raise OverflowError(
            f"`{name}` made an integer that is too large for an array. Write large numbers in "
            f"`args` as floats, such as 7e6 for 7_000_000. The cause: {error}"
        ) from None
    except (TypeError, AttributeError, IndexError) as error:
        if _wants_the_entry(function, *arguments):
            raise TypeError(
                f"`args` is a {type(arguments[-1]).__name__} of one entry, and `{name}` uses it as "
                "that entry. It comes as one value, not unpacked as in SciPy: pass args=a in place "
                "of args=(a,)."
            ) from None
        if isinstance(error, _NEEDS_A_VALUE):
            stack = traceback.extract_tb(error.__traceback__)
            frames = [frame for frame in stack if not is_library_file(frame.filename)]
            where = f" (line {frames[0].lineno} of {frames[0].filename})" if frames else ""
            raise TypeError(
                f"`{name}` needs the value of a traced array{where}. It is compiled by JAX, so use "
                "jax.numpy in place of NumPy and math, and jnp.where in place of `if`."
            ) from None
        if arguments[-1] is None and "NoneType" in str(error):
            error.add_note(f"`{name}` was given args=None. Pass its parameters as `args`.")
        error.add_note(_shapes_given(name, *arguments))
        raise
    except ValueError as error:
        error.add_note(_shapes_given(name, *arguments))
        raise


def _shapes_given(name: str, t: Any, y: Any, *rest: Any) -> str:
    def shapes(tree: Any) -> list:
        return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)][:8]

    return (
        f"`{name}` got a state of shapes {shapes(y)} and `args` of shapes {shapes(rest[-1])}. "
        "If one of these is a whole batch, use `solve_batch` and its `args_axes`, or in `fit` "
        "batch=True."
    )


def _wants_the_entry(function: Callable, *arguments: Any) -> bool:
    *others, args = arguments
    if type(args) not in (tuple, list) or len(args) != 1:
        return False
    try:
        function(*others, args[0])
    except Exception:
        return False
    return True


def observation(result: Any, dtype: Any) -> Any:
    """Convert integers and booleans in a result of `observe` to floats, so that rows can be NaN."""
    leaves, structure = jax.tree.flatten(result)
    if not leaves:
        raise TypeError(f"`observe` returned {result!r}. Return a number, an array or a pytree.")
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    return structure.unflatten(x.astype(x.dtype if x.dtype.kind in "fc" else dtype) for x in leaves)


def real_vector(result: Any, name: str, dtype: Any) -> Array:
    values = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
    if not values:
        raise TypeError(f"`{name}` returned {result!r}. Return a real number or array.")
    if any(value.dtype.kind == "c" for value in values):
        if not name.startswith("conserve"):
            raise TypeError(
                f"`{name}` returned a complex value, which neither rises nor falls. Return a real "
                "one, such as z.real or jnp.abs(z) ** 2."
            )
        values = [x for z in values for x in ((z.real, z.imag) if z.dtype.kind == "c" else (z,))]
    if any(value.dtype == bool for value in values):
        raise TypeError(f"`{name}` returned a truth value. Return a real number: x - 1, not x > 1.")
    return joined(values, dtype)


class Split(eqx.Module):
    """y' = explicit(t, y, args) + implicit(t, y, args), with the stiff terms in `implicit`.

    Calling it gives that sum, so it also serves wherever a plain `f` does.

    Attributes:
        explicit: the non-stiff part, or None if there is none.
        implicit: the stiff part. JAX must be able to differentiate it in forward mode.
        solve: optional `solve(t, y, shift, b, args)`, returning x with x - shift * J x = b, where J
            is the Jacobian of `implicit` at (t, y). It must be linear in `b`. It may be
            approximate, as long as repeating it on the remainder converges. With `mass`, M x takes
            the place of x. Without a `solve`, a diagonal, circulant or banded J is solved as such.
            Any other is solved by a dense LU up to 1,024 real numbers, and a Krylov method beyond.
    """

    explicit: Callable | None
    implicit: Callable
    solve: Callable | None = None

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        stiff = self.implicit(t, y, args)
        if self.explicit is None:
            return stiff
        return jax.tree.map(
            lambda _, *parts: jnp.add(*map(jnp.asarray, parts)), y, self.explicit(t, y, args), stiff
        )


class Invariant(eqx.Module):
    """A function for `conserve`, with a choice of how to hold it. Calling it calls the function.

    Attributes:
        function: `G(t, y, args)`, as for `conserve`.
        value: the level to hold, in place of the value at `y0`; a number, or shaped like G. It may
            be traced. A start or a reset that is off this level moves to it by the shortest way.
        enforce: hold G although `f` does not conserve it, as with a learnt `f`. Each step is then
            a step of `f` and a projection, and the tolerances apply only to the step of `f`.
    """

    function: Callable
    value: Any = None
    enforce: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if type(self.function) in (list, tuple):
            raise TypeError("An Invariant takes one function. Give a list of Invariants instead.")
        if type(self.value) is bool:
            raise TypeError(f"`value` is {self.value}. Give a level, or write enforce=True.")
        if self.enforce not in (True, False):
            raise TypeError(f"`enforce` is {self.enforce!r}. Give True or False.")

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        return self.function(t, y, args)


def above_its_level(invariant: Invariant, name: str) -> Callable:
    """Return the function G - `value`."""
    check_callable(invariant.function, name)
    value = as_arrays(invariant.value, f"{name}.value")
    if not all(
        np.all(np.isfinite(x)) for x in map(concrete, jax.tree.leaves(value)) if x is not None
    ):
        raise ValueError(f"`{name}.value` holds NaN or infinity. Give a finite level.")

    def subtracted(level: Any, result: Any) -> Array:
        result = jnp.asarray(result)
        kind = result.dtype if result.dtype.kind in "fc" else float
        # A vector is not inlined as a literal, so a new level needs no new compilation.
        level = jnp.asarray(level.ravel(), kind).reshape(level.shape)
        return result - jnp.broadcast_to(level, result.shape)

    def function(t: Any, y: Any, args: Any) -> Any:
        result = invariant.function(t, y, args)
        result = (
            jnp.asarray(result)
            if type(result) in (list, tuple) and eqx.is_array(value) and value.ndim
            else result
        )
        try:
            return jax.tree.map(
                lambda x, part: jax.tree.map(partial(subtracted, x), part), value, result
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}.value` has shape {jax.tree.map(jnp.shape, value)}, but its function "
                f"returns {jax.tree.map(jnp.shape, result)}. Give a number, or that shape. For a "
                "level of each member, subtract it from `args` in the function and give value=0."
            ) from None

    return function


class Event(eqx.Module):
    """What happens when `function(t, y, args)` changes sign.

    A function that is zero at `t0` or after a reset has not crossed: its sign is that of its rate.

    Attributes:
        function: returns one real number.
        direction: 1 for rising only, -1 for falling only, as the solve goes; 0 for both.
        terminal: True stops the solve, False goes on, and an integer n stops at the n-th time.
        reset: `reset(t, y, args)` returns the state to go on from, so it needs a `terminal` other
            than True. Conserved functions take their new levels from that state.
    """

    function: Callable
    direction: float = eqx.field(static=True, default=0)
    terminal: bool | int = eqx.field(static=True, default=True)
    reset: Callable | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.direction, numbers.Real) or np.isnan(self.direction):
            raise ValueError(f"`direction` is {self.direction!r}. Give 1, -1 or 0.")
        number = isinstance(self.terminal, numbers.Real | np.bool_)
        if not (number and self.terminal >= 0 and float(self.terminal).is_integer()):
            raise ValueError(
                f"`terminal` is {self.terminal!r}. Give True, False or a positive integer."
            )


def labelled_events(events: Any) -> list[tuple[str, Event]]:
    """Return (name, Event) pairs. A bare function may have SciPy's `direction` and `terminal`."""

    def as_event(given: Any) -> Event:
        if isinstance(given, Event):
            return given
        return Event(given, getattr(given, "direction", 0), getattr(given, "terminal", True))

    return [(name, as_event(given)) for name, given in labelled(events, "event")]
