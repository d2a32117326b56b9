"""A whole solve as one primitive, with forward mode, reverse mode and `vmap` to any order.

`jax.custom_vjp` rules out forward mode, and `while_loop` rules out reverse mode. So the primitive
stands for the form  w · DᵏF(x)[v₁, ..., vₖ]  of a solve F, with one argument left open:

- w open: the k-th directional derivative, from `jax.jvp` of the solve (k = 0 is F itself);
- a further v open: a gradient, from `jax.jvp` of its reverse mode.

The form is linear in w and each v, and symmetric in the v's. Differentiating adds a v, and
transposing changes which argument is open, so every rule ends in this same primitive. It is
expanded last of all, when the batch and the platform are known.
"""

import contextlib
import dataclasses
import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from . import route
from .compat import (
    Zero,
    explicit_mesh,
    instantiate,
    is_unknown,
    primitive,
    with_rows,
    with_spec,
)
from .conventions import off_the_mesh, own_conventions
from .sweeps import remembered, run_loops


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    function: Callable  # of flat operands; returns differentiable results, and the others
    operands: tuple  # their types
    variant: Callable[[list[bool]], Callable | None]  # replaces it, given which operands vary
    size: int  # of the state
    tuned: bool
    remembers: bool = False  # also return the loops' results, for derivatives to reuse

    @cached_property
    def traced(self) -> tuple[Any, Any]:
        with off_the_mesh(), _without_collections():
            return jax.make_jaxpr(self.function, return_shape=True)(*self.operands)

    def differentiated(self, varied: list[bool]) -> "Program":
        function = self.variant(varied)
        program = dataclasses.replace(self, function=function or self.function, remembers=True)
        if function is None:
            vars(program)["traced"] = self.traced
        return program


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Compiling makes very many objects that all stay alive, so collecting only costs time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class Form(NamedTuple):
    """The operands are x, its loops' results, the entries of each v, and w unless it is open."""

    results: tuple[int, ...] | None = None  # the entries of w; None for F itself
    directions: tuple[tuple[int, ...], ...] = ()  # for each v, the entries of x that it moves
    gradient: tuple[int, ...] | None = None  # the entries of the open v; None if w is open


class _Operands(NamedTuple):
    x: list
    memory: list
    directions: list[list]
    cotangents: list

    def flat(self) -> tuple:
        return *self.x, *self.memory, *itertools.chain(*self.directions), *self.cotangents


def call(
    function: Callable, inputs: Any, size: int, tuned: bool, variant: Callable = lambda _: None
) -> tuple[Any, Any]:
    """Return the two pytrees of `function(inputs)`, of which only the first is differentiable.

    `variant(varied)` may return another function, for a call that is differentiated. `varied` is
    shaped like `inputs`, with a truth value for each array.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    operands, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arrays))

    def flat(function: Callable | None) -> Any:
        return function and (lambda *x: function(eqx.combine(structure.unflatten(x), rest)))

    def chosen(varied: list[bool]) -> Callable | None:
        return flat(variant(structure.unflatten(varied)))

    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in operands)
    program = Program(flat(function), types, chosen, size, tuned)
    results = _solve_p.bind(*operands, program=program, form=Form(), batched=None)
    return jax.tree.unflatten(jax.tree.structure(program.traced[1]), results)


def _split(operands: Sequence, program: Program, form: Form) -> _Operands:
    rest = iter(operands)
    counts = len(program.operands), len(remembered(program.traced[0])) * (form != Form())
    x, memory = (list(itertools.islice(rest, count)) for count in counts)
    directions = [[next(rest) for _ in entries] for entries in form.directions]
    return _Operands(x, memory, directions, list(rest))


def _bind(program: Program, form: Form, operands: _Operands, flags: _Operands | None) -> list:
    return _solve_p.bind(
        *operands.flat(), program=program, form=form, batched=flags and flags.flat()
    )


def _for_one_member(program: Program, form: Form, lanes: int, *flat: Array) -> list:
    """Evaluate the form for one member, of `lanes` that share the memory for checkpoints."""
    jaxpr, operands = program.traced[0], _split(flat, program, form)
    if form.results is None:
        results, memory = run_loops(jaxpr, operands.x)
        return [*results, *memory * program.remembers]

    def function(x: list) -> list:
        results, _ = run_loops(jaxpr, x, operands.memory, None if form.gradient is None else lanes)
        return [results[index] for index in form.results or ()]

    def gradient(x: list) -> list:
        entries = form.gradient or ()
        pull = jax.vjp(partial(_at, function, x, entries), *(x[index] for index in entries))[1]
        return list(pull(operands.cotangents))

    derivative = function if form.gradient is None else gradient
    for entries, direction in zip(form.directions, operands.directions, strict=True):
        derivative = partial(_along, derivative, entries, direction)
    return derivative(operands.x)


def _at(function: Callable, x: list, entries: tuple[int, ...], *values: Array) -> list:
    moved = dict(zip(entries, values, strict=True))
    return function([moved.get(index, value) for index, value in enumerate(x)])


def _along(function: Callable, entries: tuple[int, ...], direction: list, x: list) -> list:
    return jax.jvp(partial(_at, function, x, entries), [x[i] for i in entries], direction)[1]


def _types(*operands: Any, program: Program, form: Form, batched: Any) -> tuple:
    jaxpr = program.traced[0]
    if form.gradient is not None:
        types = [jaxpr.in_avals[index] for index in form.gradient]
    elif form.results is not None:
        types = [jaxpr.out_avals[index] for index in form.results]
    else:
        types = [*jaxpr.out_avals, *remembered(jaxpr) * program.remembers]
    if batched is not None:
        types = [with_rows(x, operands[batched.index(True)].shape[0]) for x in types]
    if mesh := explicit_mesh(*operands):
        types = [with_spec(x, mesh, *_rows_spec(operands, batched)) for x in types]
    return [x.update(weak_type=False) for x in types], jaxpr.effects


def _rows_spec(types: Sequence, batched: Any) -> tuple:
    specs = (x.sharding.spec[:1] for x in itertools.compress(types, batched or ()))
    return next((spec for spec in specs if any(spec)), ())


@own_conventions()
def _jvp(primals: tuple, tangents: tuple, *, program: Program, form: Form, batched: Any) -> tuple:
    def moving(values: Sequence) -> tuple[int, ...]:
        return tuple(i for i, value in enumerate(values) if not isinstance(value, Zero))

    operands, moves = _split(primals, program, form), _split(tangents, program, form)
    flags, shown = batched and _split(batched, program, form), None
    if form.results is None and not program.remembers:
        program = program.differentiated([not isinstance(x, Zero) for x in tangents])
        shown = len(program.traced[0].out_avals)
    results = _solve_p.bind(*primals, program=program, form=form, batched=batched)
    changes: list = [Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    places = range(len(results))
    if form.results is None:
        operands = operands._replace(memory=results[len(program.traced[0].out_avals) :])
        flags = flags and flags._replace(memory=[True] * len(operands.memory))
        form = Form(places := tuple(range(len(jax.tree.leaves(program.traced[1][0])))))

    def with_direction(place: int, entries: Sequence, chosen: tuple, source: Callable) -> list:
        """Bind the form with the chosen tangents as its direction number `place`."""

        def put(old: Sequence, new: Sequence) -> list:
            return [*old[:place], tuple(new[i] for i in chosen), *old[place + 1 :]]

        return _bind(
            program,
            form._replace(directions=tuple(put(form.directions, entries))),
            operands._replace(directions=put(operands.directions, source(moves))),
            flags and flags._replace(directions=put(flags.directions, source(flags))),
        )

    terms = []
    if chosen := moving(moves.x):
        terms.append(
            with_direction(len(form.directions), range(len(moves.x)), chosen, lambda p: p.x)
        )
    for place, entries in enumerate(form.directions):
        if chosen := moving(moves.directions[place]):
            terms.append(with_direction(place, entries, chosen, lambda p, i=place: p.directions[i]))
    if moving(moves.cotangents):
        cotangents = list(map(instantiate, moves.cotangents))
        terms.append(_bind(program, form, operands._replace(cotangents=cotangents), flags))
    for place, addends in zip(places, zip(*terms, strict=True), strict=False):
        changes[place] = sum(addends[1:], addends[0])
    return results[:shown], changes[:shown]


def _transpose(incoming: list, *flat: Any, program: Program, form: Form, batched: Any) -> list:
    """Open the argument that the form is being transposed in, and close the open one."""
    places = _split(range(len(flat)), program, form)
    unknown = [any(is_unknown(flat[i]) for i in direction) for direction in places.directions]
    opened = unknown.index(True) if any(unknown) else None
    given = [not isinstance(value, Zero) for value in incoming]
    closing = list(itertools.compress(incoming, given))
    entries = tuple(itertools.compress(form.gradient or form.results or (), given))

    def rearranged(directions: Sequence, cotangents: Any, closing: Any) -> tuple[list, Any]:
        directions = [v for place, v in enumerate(directions) if place != opened]
        if form.gradient is None:
            return directions, closing
        return [*directions, closing], [] if opened is None else cotangents

    def reordered(operands: Sequence, closing: list) -> _Operands:
        x, memory, directions, cotangents = _split(operands, program, form)
        return _Operands(x, memory, *rearranged(directions, cotangents, closing))

    outgoing: list = [None] * len(flat)
    if not closing:
        return outgoing
    new = Form(
        entries if form.gradient is None else form.results,
        tuple(rearranged(form.directions, None, entries)[0]),
        None if opened is None else form.directions[opened],
    )
    flags = batched and reordered(batched, [True] * len(closing))
    results = _bind(program, new, reordered(flat, closing), flags)
    targets = places.cotangents if opened is None else places.directions[opened]
    for place, result in zip(targets, results, strict=True):
        if is_unknown(flat[place]):
            outgoing[place] = result.sum(0) if batched and not batched[place] else result
    return outgoing


@own_conventions()
def _batch(operands: Sequence, axes: Sequence, *, batched: Any, **params: Any) -> tuple:
    """Record which operands have a leading batch axis. A second batch merges with the first."""
    outer = [axis is not None for axis in axes]
    pairs = zip(operands, axes, strict=True)
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    if batched is None:
        results = _solve_p.bind(*operands, batched=tuple(outer), **params)
        return results, [0] * len(results)

    first = batched.index(True)
    sizes = len(operands[outer.index(True)]), operands[first].shape[int(outer[first])]

    def merged(x: Array, is_outer: bool, is_inner: bool) -> Array:
        if not (is_outer or is_inner):
            return x
        x = x if is_outer else x[None]
        x = x if is_inner else x[:, None]
        return jnp.broadcast_to(x, sizes + x.shape[2:]).reshape(sizes[0] * sizes[1], *x.shape[2:])

    flags = tuple(a or b for a, b in zip(outer, batched, strict=True))
    results = _solve_p.bind(*map(merged, operands, outer, batched), batched=flags, **params)
    return [x.reshape(sizes + x.shape[1:]) for x in results], [0] * len(results)


@own_conventions()
def _expand(target: Any, *operands: Array, program: Program, form: Form, batched: Any) -> list:
    if mesh := explicit_mesh(*(types := list(map(jax.typeof, operands)))):
        rows = jax.P(*_rows_spec(types, batched))
        specs = tuple(rows if flag else jax.P() for flag in batched or [False] * len(operands))
        own = partial(_solve_p.bind, program=program, form=form, batched=batched)
        with jax.sharding.use_abstract_mesh(mesh):
            spread = jax.shard_map(own, in_specs=specs, out_specs=rows, check_vma=False)
            return spread(*jax.sharding.reshard(operands, specs))
    function = partial(_for_one_member, program, form)
    job = route.Job(function, program.size, form.gradient is not None, program.tuned)
    with _without_collections():
        return route.run(job, target, operands, batched)


_solve_p = primitive("qojax_solve", _types, _expand, _jvp, _batch, _transpose)
