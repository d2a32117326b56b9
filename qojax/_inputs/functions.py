"""The user's functions, traced at each call so that programs are cached by what they compute."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.cache import HoldsATracer, Rules
from .._backend.compat import contains
from .._backend.continuity import moving_jumps, with_open_switches
from .._backend.rewriting import with_plain_moduli, with_steep_slopes
from .._backend.rounding import term_sizes
from .._backend.switches import held, is_rough
from .._backend.traced import Together, Traced, keyed, obstacle, pieces, reads, together, trace
from .._backend.trees import record, stop_gradient
from .._loop.roots import Trigger
from .._projection.algorithm import gradients
from .._projection.invariants import MOST_WITH_JACOBIAN, Invariants, Part, many_invariants
from .._projection.strategies import Projection, needs_no_jacobian
from .._stages.domain import Domain
from .._stages.implicit import SplitField
from . import bounds
from . import mass as masses
from .calling import (
    Invariant,
    Split,
    above_its_level,
    call,
    check_callable,
    labelled,
    labelled_events,
    observation,
    real_vector,
)
from .columns import as_array_if_tabular, with_arrays_or_labels
from .members import merge_args
from .state import Layout

_INVARIANTS = "conserve", "dissipate"
_MOST_PIECES = 6
_NO_DERIVATIVE = ValueError, TypeError, NotImplementedError


@record
class Functions:
    """The traced functions. Each takes the arrays of `args`, the time and the flat state."""

    traced: Together
    layout: Layout
    names: tuple[str, ...] = eqx.field(static=True)
    reading_time: tuple[str, ...] = eqx.field(static=True)
    invariant_count: int = eqx.field(static=True)
    events: tuple[tuple[str, int, int], ...] = eqx.field(static=True)  # name, direction, terminal
    enforced: tuple[str, ...] = eqx.field(static=True)
    levelled: tuple[str, ...] = eqx.field(static=True)  # traced as G - `value`
    mass: masses.MassFacts | None = eqx.field(static=True)

    def rank_of_mass(self, implicit: bool) -> Any:
        """Return the rank that the stages assume of M. The solve checks that assumption."""
        return self.mass.rank if self.mass and implicit and not self.has("f.solve") else "full"

    @property
    def may_stop(self) -> bool:
        return any(terminal for *_, terminal in self.events)

    @property
    def row_size(self) -> int:
        """How many real numbers are saved of a state."""
        if not self.has("observe"):
            return self.layout.size
        return Layout.of(self.observation).size

    @property
    def observation(self) -> Any:
        """The shapes of what `observe` returns."""
        return self.traced.each()[self.names.index("observe")].shapes

    @property
    def f_is_silent(self) -> bool:
        """Whether `f` has no checks or side effects, so it may be probed away from the solution."""
        pairs = zip(self.names, self.traced.each(), strict=True)
        jaxprs = [f.jaxpr for name, f in pairs if name.startswith("f")]
        return not any(jaxpr.effects or contains(jaxpr, "pure_callback") for jaxpr in jaxprs)

    def has(self, kind: str) -> bool:
        return any(name.startswith(kind) for name in self.names)

    def read_time(self, kind: str = "") -> bool:
        """Whether any function whose name starts with `kind` reads the time."""
        return any(name.startswith(kind) for name in self.reading_time)

    def given(self, parameters: list, kinds: str | tuple[str, ...]) -> dict[str, Traced]:
        pairs = zip(self.names, self.traced.each(), strict=True)
        chosen = {name: f for name, f in pairs if name.startswith(kinds)}
        return {name: with_plain_moduli(f.given(parameters)) for name, f in chosen.items()}

    def domain(self, parameters: list) -> Domain | None:
        if (function := self.given(parameters, "domain").get("domain")) is None:
            return None
        return Domain(*stop_gradient(function(0.0, jnp.zeros(self.layout.size, self.layout.dtype))))

    def field(self, parameters: list, implicit: bool, confined: bool = True) -> Traced | SplitField:
        """Return `f`, without any mass matrix."""
        parts = {name: with_open_switches(f) for name, f in self.given(parameters, "f").items()}
        if confined and (domain := self.domain(parameters)):
            t, y = _examples(self.layout)
            for name, f in parts.items():
                rest = (jax.ShapeDtypeStruct((), y.dtype), y) if name == "f.solve" else ()
                stiff = implicit and not rest
                parts[name] = (domain.mirrored if stiff else domain.confined)(f, t, y, *rest)
        if "f" in parts:
            return SplitField(None, parts["f"], None) if implicit else with_steep_slopes(parts["f"])
        field = SplitField(parts.get("f.explicit"), parts["f.implicit"], parts.get("f.solve"))
        return field if implicit else trace(field, *_examples(self.layout))

    def invariants(
        self, parameters: list, strategy: Projection, consistent: Callable | None = None
    ) -> Invariants | None:
        """Return the invariants, if any. In a DAE they are evaluated at `consistent(t, y)`."""
        given, examples = self.given(parameters, _INVARIANTS), _examples(self.layout)
        given = {name: function for name, function in given.items() if function.shapes.size}
        kinds = tuple((self._kind(name), function.shapes.size) for name, function in given.items())
        facts = kinds, tuple(name in self.levelled for name in given)
        if domain := self.domain(parameters):
            given = {name: domain.confined(g, *examples) for name, g in given.items()}
        if self.invariant_count > MOST_WITH_JACOBIAN and needs_no_jacobian(strategy):
            with contextlib.suppress(*_NO_DERIVATIVE):
                return many_invariants(list(given.values()), facts, examples)
        parts = [
            _part(piece, name, examples, consistent)
            for name, function in given.items()
            for piece in pieces(function, 1 if consistent else _MOST_PIECES)
        ]
        return Invariants(tuple(parts), *facts) if parts else None

    def _kind(self, name: str) -> str:
        return "enforce" if name in self.enforced else name.partition("[")[0]

    def some_invariants(self, parameters: list, most: int) -> Invariants:
        """Return up to `most` evenly spread entries of each invariant function."""
        examples, parts, kinds = _examples(self.layout), [], []
        for name, function in self.given(parameters, _INVARIANTS).items():
            if size := function.shapes.size:
                rows = np.linspace(0, size - 1, min(size, most)).round().astype(int)
                some = trace(lambda t, y: function(t, y)[rows], *examples)  # noqa: B023
                parts.append(_part(some, name, examples))
                kinds.append((self._kind(name), len(rows)))
        return Invariants(tuple(parts), tuple(kinds), (False,) * len(kinds))

    def triggers(self, parameters: list) -> tuple[Trigger, ...]:
        given, examples = self.given(parameters, "event"), _examples(self.layout)

        def trigger(name: str, direction: int, stops_at: int) -> Trigger:
            g, reset = given[name], given.get(f"{name}.reset")
            modes = (
                trace(lambda t, y: held(g, None, t, y).modes, *examples)
                if is_rough(g, "sqrt", "pow")
                else None
            )
            return Trigger(g, _slopes(g, examples), reset, modes, direction, stops_at)

        return tuple(trigger(*event) for event in self.events)

    def jumps(self, changes: tuple["Functions", list, bool] | None = None) -> list[str]:
        """Return the source lines at which `f` may jump.

        `changes` marks what is differentiated in these functions, the parameters and the time. If
        it is given, only jumps that move with those inputs count.
        """
        tangents, parameters, of_time = changes or (self, [], True)
        lines = set()
        for name, f, change in zip(
            self.names, self.traced.each(), tangents.traced.each(), strict=True
        ):
            if name in ("f", "f.explicit", "f.implicit"):
                varied = [*change.constants, *parameters]
                lines |= moving_jumps(f.jaxpr, changes and [*varied, of_time, True])
        return sorted(lines)

    def unobserved(self) -> "Functions":
        kept = [i for i, name in enumerate(self.names) if name != "observe"]
        traced = Together(self.traced.constants, tuple(self.traced.functions[i] for i in kept))
        names, reading = (
            tuple(name for name in x if name != "observe") for x in (self.names, self.reading_time)
        )
        return dataclasses.replace(self, traced=traced, names=names, reading_time=reading)

    def observer(self, parameters: list) -> Traced | None:
        observe = self.given(parameters, "observe").get("observe")
        return observe and with_steep_slopes(observe)


def trace_functions(
    layout: Layout,
    args: Any,
    f: Callable | Split | None,
    conserve: Any = None,
    dissipate: Any = None,
    event: Any = None,
    observe: Callable | None = None,
    own_args: Any = None,
    mass: Any = None,
    domain: Any = None,
) -> tuple[Functions, list]:
    """Return the traced functions, and their parameters that come from `args`.

    The functions take those parameters, and then a row of each array in `own_args`. Python floats
    in `args` are parameters too, unless a function needs their values. Integers keep Python's
    arithmetic, so they are part of the code.
    """
    if layout.size == 0:
        raise ValueError("`y0` has no entries. Give a state with at least one.")
    named: list = [*labelled(conserve, "conserve"), *labelled(dissipate, "dissipate")]
    enforced = tuple(name for name, g in named if isinstance(g, Invariant) and g.enforce)
    levelled = tuple(name for name, g in named if isinstance(g, Invariant) and g.value is not None)
    if any(name.startswith("dissipate") for name in enforced + levelled):
        raise ValueError(
            "`dissipate` has an Invariant with `enforce` or a `value`. List it under `conserve`."
        )
    named = [(name, above_its_level(g, name) if name in levelled else g) for name, g in named]
    named = [(name, g.function if isinstance(g, Invariant) else g) for name, g in named]
    if isinstance(f, Split):
        named += [*labelled(f.explicit, "f.explicit"), ("f.implicit", f.implicit)]
        named += labelled(f.solve, "f.solve")
    elif f is not None or not named:
        named.append(("f", f))
    named += [] if observe is None else [("observe", observe)]
    named += [] if domain is None else [("domain", bounds.as_function(domain, layout))]
    times, diagonal = (None, False) if mass is None else masses.as_function(mass, layout)
    named += labelled(times, "mass")
    events = labelled_events(event)
    for name, one in events:
        named += [(name, one.function), *labelled(one.reset, f"{name}.reset")]
    conditions = tuple((name, int(np.sign(x.direction)), int(x.terminal)) for name, x in events)
    for name, function in named:
        check_callable(
            function, name, "t, y, shift, b, args" if name == "f.solve" else "t, y, args"
        )
    leaves, structure = jax.tree.flatten(jax.tree.map(as_array_if_tabular, args))
    rows, own_structure = jax.tree.flatten(own_args)
    rows = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows]

    def attempt(is_varied: Callable[[Any], bool], rules: Rules | None) -> tuple[Functions, list]:
        varied = list(map(is_varied, leaves))
        parameters = list(itertools.compress(leaves, varied))

        def flat(name: str, function: Callable, parameters: list, rows: list, *rest: Array) -> Any:
            given = iter(parameters)
            filled = (next(given) if flag else x for x, flag in zip(leaves, varied, strict=True))
            args = structure.unflatten(filled)
            args = merge_args(own_structure.unflatten(rows), args) if rows else args
            return with_arrays_or_labels(
                lambda args: _on_flat_state(layout, name, function, args, *rest), args
            )

        t, y = _examples(layout)
        traced = {}
        for name, function in named:
            rest = (jax.ShapeDtypeStruct((), y.dtype), y) if name == "f.solve" else ()
            found = trace(partial(flat, name, function), parameters, rows, t, y, *rest)
            if reason := obstacle(found):
                raise TypeError(f"`{name}` {reason}.")
            traced[name] = keyed(found, rules)
        reading = tuple(
            name for name, f in traced.items() if reads(f.jaxpr, -4 if name == "f.solve" else -2)
        )
        count = sum(f.shapes.size for name, f in traced.items() if name.startswith(_INVARIANTS))
        of_mass = traced.get("mass")
        of_mass = of_mass and masses.examine(of_mass.given([*parameters, *rows]), layout, diagonal)
        facts = tuple(traced), reading, count, conditions, enforced, levelled, of_mass
        functions = Functions(together(list(traced.values())), layout, *facts)
        return functions, [x if _is_array(x) else np.asarray(x) for x in parameters]

    try:
        if any(map(_is_float, leaves)):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                return attempt(lambda x: _is_float(x) or _is_array(x), "counted")
        return attempt(_is_array, "counted")
    except HoldsATracer:
        pass
    # A custom derivative closes over `args`, and JAX calls it after the trace has ended.
    with contextlib.suppress(HoldsATracer):
        return attempt(lambda _: False, "counted")
    return attempt(lambda _: False, None)


def _is_float(leaf: Any) -> bool:
    return type(leaf) in (float, complex)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not isinstance(leaf, np.integer)


def _examples(layout: Layout) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    """Return abstract (t, y). Time is weakly typed, so it does not promote a float32 state."""
    t = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True)
    return t, jax.ShapeDtypeStruct((layout.size,), layout.dtype)


def _on_flat_state(
    layout: Layout, name: str, function: Callable, args: Any, t: Array, y: Array, *rest: Array
) -> Any:
    shift_and_b = (rest[0], layout.unflatten(rest[1])) if rest else ()
    # By default a GPU rounds the factors of a float32 product to ten bits, too few for G.
    precision = jax.default_matmul_precision.value
    with jax.default_matmul_precision(
        precision or ("highest" if name.startswith((*_INVARIANTS, "mass")) else None)
    ):
        result = call(function, name, t, layout.unflatten(y), *shift_and_b, args)
    if jax.config.jax_disable_jit:  # so that prints and breakpoints see numbers  # pyright: ignore
        arrays, others = eqx.partition((t, layout.unflatten(y), *shift_and_b, args), eqx.is_array)
        jax.debug.callback(lambda arrays: function(*eqx.combine(arrays, others)), arrays)
    if name == "domain":
        return result
    if name.startswith(("f", "mass")) or name.endswith(".reset"):
        return layout.flatten_result(result, name)
    if name == "observe":
        return observation(result, layout.dtype)
    vector = real_vector(result, name, layout.dtype)
    if name.startswith("event") and vector.size != 1:
        raise ValueError(
            f"`{name}` returned {vector.size} numbers. Return one; several events go in a list."
        )
    return vector[0] if name.startswith("event") else vector


def _slopes(function: Traced, examples: tuple) -> Traced:
    """Trace an event function's derivatives by t and y. They are zero if JAX has none."""
    for jacobian in (jax.grad, jax.jacfwd):
        with contextlib.suppress(*_NO_DERIVATIVE):
            return trace(jacobian(function, (0, 1)), *examples)
    return trace(lambda t, y: (jnp.zeros_like(t), jnp.zeros_like(y)), *examples)


def _part(own: Traced, name: str, examples: tuple, inner: Callable | None = None) -> Part:
    """Trace an invariant's derivatives in reverse mode, or in forward mode if that fails."""
    function = own if inner is None else trace(lambda t, y: own(t, inner(t, y)), *examples)
    failure = None
    for jacobian in (jax.jacrev, jax.jacfwd):
        try:
            reverse, timed = jacobian is jax.jacrev, reads(function.jaxpr, -2)
            by_y = trace(
                partial(gradients, function) if reverse else jacobian(function, 1), *examples
            )
            by_t = trace(
                jacobian(function) if timed else lambda *_: jnp.zeros(function.shapes.shape),
                *examples,
            )
        except _NO_DERIVATIVE as error:
            failure = failure or error
        else:
            sizes = trace(partial(term_sizes, own, reverse=reverse), *examples)
            return Part(function, by_y, by_t, sizes, reverse)
    raise TypeError(
        f"JAX cannot differentiate `{name}`, and the projection needs its gradient. "
        f"Give it a rule with jax.custom_jvp. The cause: {failure}"
    )
