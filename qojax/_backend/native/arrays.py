"""Arrays as functions from an index to a scalar.

A small array is written out, entry by entry. A longer one stays a formula, which is fused into the
loop of whatever reads it, or else it is stored in a buffer. An index is made of integers and nodes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import INDEX, Buffer, Graph, Node
from .scalars import REAL, Scalar, joined, parts, real_dtype

Shape = tuple[int, ...]
Formula = Callable[[tuple], Scalar]

_SHORT = 4  # an axis that is written out, even inside a loop
_MOST_SUMS_IN_A_LOOP, _COSTLIEST_FORMULA = 80, 40


class Array(NamedTuple):
    shape: Shape
    dtype: np.dtype
    at: Formula
    cost: int = 0  # roughly the number of operations for one entry
    entries: list | None = None  # if it is written out
    buffers: Sequence[Buffer] | None = None  # if it is stored: the real and any imaginary part


class Counted(NamedTuple):
    """How a `for` loop runs."""

    places: range
    parallel: bool  # its passes are independent, except for the reduction `fold`
    fold: str | None


class Seam(Exception):
    """The loop over `counter` must be cut at `place`, where a formula changes."""

    def __init__(self, counter: Node, place: int) -> None:
        self.counter, self.place = counter, place


def indices(shape: Shape) -> Iterator[tuple]:
    return itertools.product(*map(range, shape))


def flat(index: tuple, shape: Shape) -> Any:
    place = 0
    for i, size in zip(index, shape, strict=True):
        place = place * size + i
    return int(place.value) if type(place) is Node and place.op == "constant" else place


def is_below(i: Any, bound: int) -> bool:
    """Compare an index with a bound. The answer must hold for all passes of its loop."""
    if type(i) is not Node:
        return i < bound
    counter, slope, offset = _linear(i)
    if counter is None:
        return offset < bound
    places = counter.value.places
    first, last = (slope * k + offset < bound for k in (places[0], places[-1]))
    if first != last:
        raise Seam(counter, next(k for k in places if (slope * k + offset < bound) == last))
    return first


def _linear(i: Node) -> tuple[Node | None, int, int]:
    if i.op in ("constant", "counter"):
        return (i, 1, 0) if i.op == "counter" else (None, 0, int(i.value))
    (counter, slope, offset), number = _linear(i.operands[0]), int(i.operands[1].value)
    if i.op == "mul":
        return counter, slope * number, offset * number
    return counter, slope, offset + (number if i.op == "add" else -number)


class Arrays:
    """Makes arrays in a graph."""

    def __init__(self, in_lanes: bool) -> None:
        """`in_lanes`: vectors will hold members, so a loop along an array saves code, not time."""
        self.graph, self.in_lanes = Graph(), in_lanes

    def is_small(self, shape: Shape, times: int = 1) -> bool:
        """Return whether to write an array out. Code that runs seldom compiles sooner as loops."""
        size, longest = (144, 8) if self.graph.hot else (9, 6)
        return not (n := math.prod(shape)) or (
            n <= times * size and max(shape, default=1) <= longest
        )

    def make(self, shape: Shape, dtype: Any, at: Formula, cost: int = 0) -> Array:
        if self.is_small(shape):
            return self.written_out(shape, dtype, list(map(at, indices(shape))))
        array = Array(shape, dtype, at, cost)
        return self.stored(array) if cost > _COSTLIEST_FORMULA else array

    def written_out(self, shape: Shape, dtype: Any, entries: list) -> Array:
        def at(index: tuple) -> Scalar:
            place = flat(index, shape) if index else 0
            if type(place) is not Node:
                return entries[place]
            return joined([self.graph.load(x, place) for x in self._spilled(entries)])

        return Array(shape, dtype, at, 0, entries)

    def in_memory(self, shape: Shape, dtype: Any, buffers: Sequence[Buffer]) -> Array:
        def at(index: tuple) -> Scalar:
            return joined([self.graph.load(x, flat(index, shape)) for x in buffers])

        return Array(shape, dtype, at, 0, None, buffers)

    def constant(self, value: Any, dtype: Any) -> Array:
        real, value = real_dtype(dtype), np.asarray(value, dtype)
        halves = (value.real, value.imag) if dtype.kind == "c" else (value,)
        if value.size > 256:
            buffers = [Buffer(real, x.size, self.graph.root, x.ravel()) for x in halves]
            return self.in_memory(value.shape, dtype, buffers)
        columns = ([self.graph.constant(x, real) for x in half.flat] for half in halves)
        return self.written_out(value.shape, dtype, list(map(joined, zip(*columns, strict=True))))

    def _spilled(self, entries: list) -> list[Buffer]:
        graph, buffers = self.graph, []
        for nodes in zip(*map(parts, entries), strict=True):
            buffer = graph.known.get(nodes)
            if buffer is None or not buffer.block.open:
                if all(node.op == "constant" for node in nodes):
                    values = np.array([node.value for node in nodes])
                    buffer = Buffer(values.dtype, len(nodes), graph.root, values)
                else:
                    with graph.at(graph.outermost(max(node.block.depth for node in nodes))):
                        buffer = graph.new(nodes[0].dtype, len(nodes))
                        for place, node in enumerate(nodes):
                            graph.store(buffer, place, node)
            buffers.append(buffer)
            graph.known[nodes] = buffer
        return buffers

    def new(self, shape: Shape, dtype: Any) -> list[Buffer]:
        count = 2 if dtype.kind == "c" else 1
        return [self.graph.new(real_dtype(dtype), math.prod(shape)) for _ in range(count)]

    def write(self, buffers: Sequence[Buffer], place: Any, value: Scalar) -> None:
        for buffer, node in zip(buffers, parts(value), strict=True):
            self.graph.store(buffer, place, node)

    def buffers(self, x: Array, parallel: bool = True) -> Sequence[Buffer]:
        if x.buffers is not None:
            return x.buffers
        if x.entries:
            return self._spilled(x.entries)
        buffers = self.new(x.shape, x.dtype)
        self.sweep(x.shape, lambda i: self.write(buffers, flat(i, x.shape), x.at(i)), parallel)
        return buffers

    def stored(self, x: Array, cost: int = 0) -> Array:
        """Return the array in a form that takes no more than `cost` to read."""
        return x if x.cost <= cost else self.in_memory(x.shape, x.dtype, self.buffers(x))

    def sweep(self, shape: Shape, visit: Callable, parallel: bool, fold: str | None = None) -> list:
        """Visit every index. With a `fold`, reduce the lists of nodes that the visits return."""
        looped = [axis for axis, size in enumerate(shape) if size > _SHORT]
        if (short := math.prod(size for size in shape if size <= _SHORT)) > 2 * _SHORT:
            looped = [*range(len(shape) - 1), *looped[-1:]] if short > 9 else looped

        def over(index: tuple) -> list:
            axis = len(index)
            if axis == len(shape):
                return visit(index) or []
            pending, found = [range(shape[axis])], []
            while pending:
                places = pending.pop(0)
                if len(places) < 2 or axis not in looped:
                    found += [over((*index, i)) for i in places]
                    continue
                how = Counted(
                    places, parallel and axis == looped[-1] and shape[axis] > _SHORT, fold
                )
                try:
                    found.append(self._counted(how, lambda i: over((*index, i))))
                except Seam as seam:
                    if seam.counter.value is not how:
                        raise
                    pending[:0] = range(places.start, seam.place), range(seam.place, places.stop)
            return [folded(fold or "", column) for column in zip(*found, strict=True)]

        return over(())

    def _counted(self, how: Counted, visit: Callable) -> list:
        graph, fold = self.graph, how.fold or ""

        def body(loop: Node, totals: list) -> list:
            loop.operands = (counter := Node("counter", INDEX, (), graph.block, how),)
            terms = visit(counter)
            totals += [graph.variable(loop, x.like(identity(fold, x.dtype))) for x in terms]
            return [total.to(fold, x) for total, x in zip(totals, terms, strict=True)]

        return graph.loop([], body, how)

    def reduce(
        self,
        fold: str,
        shape: Shape,
        dtype: Any,
        over: Shape,
        term: Callable,
        cost: int,
        last: bool,
    ) -> Array:
        """Fold `term(index, inner)` over `inner`. `last` says that `inner` runs along memory."""
        count = math.prod(over)
        if not count:
            empty = self.constant(identity(fold, dtype), dtype).at(())
            return self.make(shape, dtype, lambda _: empty)
        if count <= _SHORT or self.is_small((*shape, *over), times=4):
            at = lambda i: folded(fold, [term(i, j) for j in indices(over)])  # noqa: E731
            return self.make(shape, dtype, at, count * (cost + 1))

        def together(start: tuple) -> list[tuple[tuple, Scalar]]:
            """Fold in one loop for all the indices that begin with `start`."""
            own = [(*start, *i) for i in indices(shape[len(start) :])]
            totals = self.sweep(
                over, lambda j: [x for i in own for x in parts(term(i, j))], last, fold
            )
            halves = [iter(totals)] * (1 + (dtype.kind == "c"))
            return list(zip(own, map(joined, zip(*halves, strict=True)), strict=True))

        if self.is_small(shape) and math.prod(shape) <= _MOST_SUMS_IN_A_LOOP:
            return self.written_out(shape, dtype, [x for _, x in together(())])
        buffers, split = self.new(shape, dtype), len(shape) - (last and self.is_small(shape[-1:]))

        def visit(start: tuple) -> None:
            for index, x in together(start):
                self.write(buffers, flat(index, shape), x)

        self.sweep(shape[:split], visit, parallel=not last)
        return self.in_memory(shape, dtype, buffers)


def folded(op: str, terms: Sequence) -> Scalar:
    """Combine the terms pairwise, so that the processor can overlap the operations."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2 if len(terms) > _SHORT else -1
    return REAL[op](folded(op, terms[:half]), folded(op, terms[half:]))


def identity(op: str, dtype: np.dtype) -> Any:
    if op not in ("max", "min") or dtype.kind == "b":
        return int(op in ("mul", "and", "min"))
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return ends[op == "min"]
