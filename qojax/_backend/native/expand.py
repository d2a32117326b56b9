"""Take a jaxpr apart into a graph: walk its equations, and follow its calls, loops and branches."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ..compat import PASS, Literal, avals_of, called, cpu_branch, equations, opened, scan_counts
from .analysis import statements
from .arrays import Array, Arrays, flat, indices
from .decompositions import DECOMPOSITIONS
from .graph import INDEX, Buffer, Graph, Node, Unsupported
from .rules import RULES
from .scalars import joined, parts, real_dtype

_SHORTEST_ROUTINE = 40, 100  # statements, in code that runs seldom and in a time loop
_MOST_UNROLLED = 400  # equations, over all passes of a scan
_UNCHANGED = {
    *("stop_gradient", "optimization_barrier", "copy", "copy_p", "reshard", "pvary", "name"),
    *("sharding_constraint", "device_put", "nonbatchable", "nondifferentiable_backward"),
    "attach_derivative",
}


def expand(jaxpr: Any, in_lanes: bool) -> Graph:
    """Return the program. Its constants and operands are buffers with the home ("in", place).

    Its results have ("out", place). The parts of a complex array take two places.
    """
    make, places = Expander(jaxpr, in_lanes), {"in": itertools.count(), "out": itertools.count()}

    def external(side: str, aval: Any) -> list[Buffer]:
        dtype, size, count = real_dtype(aval.dtype), aval.size, 1 + (aval.dtype.kind == "c")
        return [
            Buffer(dtype, size, make.graph.root, (side, next(places[side]))) for _ in range(count)
        ]

    kinds = [*avals_of(opened(jaxpr).constvars), *jaxpr.in_avals]
    inputs = [make.in_memory(x.shape, x.dtype, external("in", x)) for x in kinds]
    with np.errstate(all="ignore"):
        count = len(jaxpr.consts)
        results = make.call(jaxpr, inputs[count:], inputs[:count])
        for x, aval in zip(results, jaxpr.out_avals, strict=True):
            buffers = external("out", aval)
            if x.entries is None:
                list(map(make.graph.copy, make.buffers(x), buffers))
            for place, entry in enumerate(x.entries or ()):
                make.write(buffers, place, entry)
    return make.graph


class Expander(Arrays):
    def __init__(self, jaxpr: Any, in_lanes: bool) -> None:
        super().__init__(in_lanes)
        self._uses: dict = {}
        self._routines: dict = {}
        self._calls = collections.Counter(called(equation) for equation in equations(jaxpr))

    @contextlib.contextmanager
    def _running(self, hot: bool) -> Iterator[None]:
        outer, self.graph.hot = self.graph.hot, hot
        yield
        self.graph.hot = outer

    def call(self, function: Any, operands: Sequence[Array], constants: Any = None) -> list[Array]:
        jaxpr, known = opened(function), {}
        if (uses := self._uses.get(jaxpr)) is None:
            atoms = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
            uses = self._uses[jaxpr] = collections.Counter(
                x for x in atoms if type(x) is not Literal
            )

        def define(variables: Sequence, values: Sequence[Array]) -> None:
            for variable, x in zip(variables, values, strict=False):
                if x.cost and uses[variable] > 1:
                    x = self.stored(x, 2)
                elif x.entries is None and self.is_small(x.shape):
                    x = self.make(x.shape, x.dtype, x.at)._replace(buffers=x.buffers)
                known[variable] = x

        def read(atom: Any) -> Array:
            kind = atom.aval
            return self.constant(atom.val, kind.dtype) if type(atom) is Literal else known[atom]

        pairs = zip(getattr(function, "consts", ()), avals_of(jaxpr.constvars), strict=True)
        define(jaxpr.constvars, constants or [self.constant(x, v.dtype) for x, v in pairs])
        define(jaxpr.invars, operands)
        for equation in jaxpr.eqns:
            used = [variable in uses for variable in equation.outvars]
            if any(used):
                define(equation.outvars, self._apply(equation, [*map(read, equation.invars)], used))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[Array], used: list[bool]) -> Sequence[Array]:
        name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
        if (rule := RULES.get(name)) is not None:
            real_dtype(out.dtype)
            if not (out.size or equation.primitive.multiple_results):
                return [self.written_out(out.shape, out.dtype, [])]
            result = rule(self, out, *operands, **params)
            return result if equation.primitive.multiple_results else [result]
        if name in _UNCHANGED:
            return operands
        if (body := called(equation)) is not None:
            with self._running(self.graph.hot or params.get("name") == PASS):
                return self._shared(body, operands, avals_of(equation.outvars))
        if name in ("unvmap_any", "unvmap_all", "unvmap_max") and not operands[0].shape:
            return [self.written_out((), out.dtype, [operands[0].at(()).to("unvmap")])]
        if name == "platform_index":
            return [self.constant(0, out.dtype)]
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.call(params["jaxprs"].solve, [*own, *operands[sum(lengths) :]])
        if name in DECOMPOSITIONS:
            function = partial(DECOMPOSITIONS[name], used=used, **params)
            return self.call(jax.make_jaxpr(function)(*avals_of(equation.invars)), operands)
        if name == "call_hi_primitive":  # JAX's own, such as `searchsorted`
            function = partial(equation.primitive.to_lojax, **params)
            return self.call(jax.make_jaxpr(function)(*avals_of(equation.invars)), operands)
        if name == "cond":
            return self._cond(equation, *operands)
        # What a loop only reads must not be computed again in each pass.
        if name == "while":
            return self._while(equation, list(map(self.stored, operands)))
        if name == "scan" and (counts := scan_counts(equation)):
            return self._scan(equation, list(map(self.stored, operands)), *counts)
        raise Unsupported(name)

    def _shared(self, body: Any, operands: list[Array], kinds: list) -> list[Array]:
        """Expand a call. A long function that is called from several places is compiled once."""
        if self._calls[body] < 2 or len(body.eqns) < 8:
            return self.call(body, operands)
        graph, fixed = self.graph, list(map(_fixed, operands))
        if (key := (body, graph.hot, *fixed)) not in self._routines:
            slots = [
                None if known else self.buffers_for(x)
                for x, known in zip(operands, fixed, strict=True)
            ]
            with graph.routine() as routine:
                given = [
                    self.in_memory(x.shape, x.dtype, found) if (found := own or x.buffers) else x
                    for x, own in zip(operands, slots, strict=True)
                ]
                ends = [list(map(graph.copy, self.buffers(x))) for x in self.call(body, given)]
            long = len(list(statements([routine]))) > _SHORTEST_ROUTINE[graph.hot] + 3 * sum(
                x.size for x in kinds if self.is_small(x.shape)
            )
            self._routines[key] = long and (routine, slots, ends)
        if not self._routines[key]:
            return self.call(body, operands)
        routine, slots, ends = self._routines[key]
        pairs = [(self.buffers(x), own) for x, own in zip(operands, slots, strict=True) if own]
        for sources, own in pairs:
            list(map(graph.copy, sources, own))
        graph.state("run", value=routine).blocks = routine.blocks
        results = ([graph.copy(x) for x in end] for end in ends)
        return [self.in_memory(x.shape, x.dtype, y) for x, y in zip(kinds, results, strict=True)]

    def buffers_for(self, x: Array) -> list[Buffer]:
        halves = range(1 + (x.dtype.kind == "c"))
        return [Buffer(real_dtype(x.dtype), math.prod(x.shape), self.graph.root) for _ in halves]

    def _flatten(self, arrays: Sequence[Array]) -> list:
        """Return the nodes and buffers that carry these arrays into or out of a loop or branch."""
        items = []
        for x in arrays:
            if self.is_small(x.shape):
                items += [node for i in indices(x.shape) for node in parts(x.at(i))]
            else:
                items += self.buffers(x)
        return items

    def _unflatten(self, items: Sequence, kinds: Sequence) -> list[Array]:
        rest, arrays = iter(items), []
        for kind in kinds:
            take = lambda: [next(rest) for _ in range(1 + (kind.dtype.kind == "c"))]  # noqa: B023, E731
            if self.is_small(kind.shape):
                entries = [joined(take()) for _ in indices(kind.shape)]
                arrays.append(self.written_out(kind.shape, kind.dtype, entries))
            else:
                arrays.append(self.in_memory(kind.shape, kind.dtype, take()))
        return arrays

    def _cond(self, equation: Any, which: Array, *operands: Array) -> list[Array]:
        if (branch := cpu_branch(equation)) is not None:
            return self.call(branch, operands)
        branches, index = equation.params["branches"], which.at(())
        flag = index.operands[0] if index.op == "convert" else index
        rare = flag.op == "unvmap"  # qojax branches on `unvmap_any` for what few members need

        def last_of(count: int) -> list:
            def taken() -> list:
                with self._running(self.graph.hot and not (rare and count > 1)):
                    results = self.call(branches[count - 1], operands)
                return self._flatten(results)

            if count == 1:
                return taken()
            test = flag if flag.dtype == bool else index >= count - 1
            return self.graph.branch(test, taken, partial(last_of, count - 1), rare)

        return self._unflatten(last_of(len(branches)), avals_of(equation.outvars))

    def _while(self, equation: Any, operands: list[Array]) -> list[Array]:
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def body(_: Node, items: list) -> list:
            now = self._unflatten(items, operands[fixed:])
            (going,) = self.call(params["cond_jaxpr"], [*operands[:tested], *now])
            if going.shape:  # under `vmap`, those that have finished keep their values
                going = self.stored(going)
            some = RULES["reduce_or"](self, _SCALAR, going, range(len(going.shape)))
            self.graph.state("test", (some.at(()),))
            new = self.call(params["body_jaxpr"], [*operands[tested:fixed], *now])
            if going.shape:
                new = [self._where(going, *pair) for pair in zip(new, now, strict=True)]
            return self._flatten(new)

        start = operands[fixed:]
        return self._unflatten(self.graph.loop(self._flatten(start), body), start)

    def _where(self, flags: Array, new: Array, old: Array) -> Array:
        out = jax.ShapeDtypeStruct(new.shape, new.dtype)
        return RULES["select_n"](self, out, flags, old, new)

    def _scan(self, equation: Any, operands: list[Array], fixed: int, count: int) -> list[Array]:
        params, length = equation.params, equation.params["length"]
        carry, rows = operands[fixed : fixed + count], operands[fixed + count :]
        outs = avals_of(equation.outvars[count:])

        def one_pass(k: Any, carry: list[Array]) -> list[Array]:
            own = [self.make(x.shape[1:], x.dtype, lambda i, x=x: x.at((k, *i))) for x in rows]
            return self.call(params["jaxpr"], [*operands[:fixed], *carry, *own])

        small = all(self.is_small(x.shape) for x in (*carry, *outs)) and self.graph.hot
        if not length or (small and length * _size(params["jaxpr"]) <= _MOST_UNROLLED):
            found = {}
            for k in range(length)[:: -1 if params["reverse"] else 1]:
                results = one_pass(k, carry)
                carry, found[k] = results[:count], results[count:]
            at = lambda place, i: found[i[0]][place].at(i[1:])  # noqa: E731
            return [
                *carry,
                *(self.make(x.shape, x.dtype, partial(at, k)) for k, x in enumerate(outs)),
            ]
        stores = [self.new(x.shape, x.dtype) for x in outs]

        def body(_: Node, items: list) -> list:
            self.graph.state("test", (items[0] < length,))
            k = length - 1 - items[0] if params["reverse"] else items[0]
            results = one_pass(k, self._unflatten(items[1:], carry))
            for buffers, x, out in zip(stores, results[count:], outs, strict=True):
                put = lambda i: self.write(buffers, flat((k, *i), out.shape), x.at(i))  # noqa: B023, E731
                self.sweep(x.shape, put, parallel=True)
            return [items[0] + 1, *self._flatten(results[:count])]

        items = self.graph.loop([self.graph.constant(0, INDEX), *self._flatten(carry)], body)
        stacked = (self.in_memory(x.shape, x.dtype, y) for x, y in zip(outs, stores, strict=True))
        return [*self._unflatten(items[1:], carry), *stacked]


_SCALAR = jax.ShapeDtypeStruct((), bool)


def _fixed(x: Array) -> tuple | None:
    """Return a key for an array that is the same wherever it is read: a constant or an operand."""
    if x.buffers and x.buffers[0].home is not None:
        return tuple(x.buffers)
    nodes = [node for entry in x.entries or () for node in parts(entry)]
    return tuple(nodes) if nodes and all(node.op == "constant" for node in nodes) else None


def _size(function: Any) -> int:
    """Count the equations. A `while` counts as so many that a scan around it is not unrolled."""
    return sum(
        _size(body) if (body := called(e)) else 1 + _MOST_UNROLLED * (e.primitive.name == "while")
        for e in opened(function).eqns
    )
