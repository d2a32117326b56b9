"""Turn a graph into an LLVM function, which solves for one block of members.

A vector holds either the members of the block, or neighbouring passes of a loop along an array. In
both cases a node that varies becomes a vector, and lanes that go different ways are masked.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .analysis import mark_varying, place_buffers, remove_dead_code, statements
from .assembly import POINTER, Function, Value, literal, ramp
from .graph import BOOL, INDEX, Buffer, Graph, Node

VECTOR_BYTES = 64
_SHORTEST_OUTLINED = 100
_RUN = 32  # a long sum is taken in runs of so many terms, and runs of those, so that it rounds well
_BYTE, _WORD, _TRUE = np.dtype("u1"), np.dtype("i4"), literal(True, BOOL)
# What the handler passes, and every function hands on.
_IN, _OUT, _SCRATCH, _SIGNALS = (Value(f"%{x}", POINTER) for x in ("in", "out", "tmp", "signals"))
_BLOCK, _SEEN = Value("%block", INDEX), Value("%seen", _WORD)
_SHARED = _IN, _OUT, _BLOCK, _SCRATCH, _SIGNALS, _SEEN


class Code(NamedTuple):
    hot: str  # the module to optimise
    cold: str  # code that runs seldom; unoptimised, it compiles in a fifth of the time
    scratch: int  # bytes for each thread


def emit(graph: Graph, batched: set, members: int, lanes: int) -> Code:
    """`batched` are the homes of the buffers that have a row for each member."""
    remove_dead_code(graph)
    if lanes > 1:
        mark_varying(graph, batched)
    places, scratch = place_buffers(graph, lanes)
    emitter = _Emitter(places, batched, members, lanes)
    # A batch runs the set-up for every member, so only a single solve leaves it unoptimised.
    emitter.function("solve", members < 2, [], lambda: emitter.statements(graph.root.statements))
    first, second = ("\n".join(module.values()) for module in emitter.modules)
    return Code(first, second, scratch)


class _Emitter:
    code: Function
    cold: bool

    def __init__(self, places: dict, batched: set, members: int, lanes: int) -> None:
        self.places, self.batched, self.members, self.lanes = places, batched, members, lanes
        self.modules, self.numbers, self.width = ({}, {}), itertools.count(), lanes
        self.mask: Value | None = None
        self.values: dict[Node, Any] = {}
        # An index in a loop along an array is a scalar, plus this stride times the lane.
        self.strides: dict[Node, int] = {}

    def function(self, name: str, cold: bool, given: Sequence, body: Callable) -> list[Value]:
        """Define a function, and return the results of its `body()`."""
        outer = dict(vars(self))
        self.code, self.entry = (Function(self.modules[cold], self.numbers) for _ in range(2))
        self.cold, self.bases = cold, {}
        results = body() or []
        self.code.lines[:0] = self.entry.lines
        shared = [f"ptr noalias {x.name}" if x is _SCRATCH else x for x in _SHARED]
        self.code.define(name, [*shared, *given], results)
        vars(self).update(outer)
        return results

    def value(self, node: Node) -> Value:
        if node.op == "constant":
            return literal(node.value, node.dtype)
        if node in self.strides:
            return self.code.apply("add", self.values[node], ramp(self.width, self.strides[node]))
        return self.values[node]

    def statements(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.hot and self.cold and self.width == 1:
                ends = lambda: getattr(self, f"_{node.op}")(node) or map(self.value, node.carried)  # noqa: B023, E731
                self.values |= zip(node.carried, self._outlined([node], (), ends), strict=True)
            elif node.dtype is None or node.op in ("load", "result"):
                getattr(self, f"_{node.op}")(node)
            elif not (self.strides and self._is_strided(node)):
                self.values[node] = self._operation(node, *map(self.value, node.operands))

    def _operation(self, node: Node, *values: Value) -> Value:
        if node.op in ("convert", "bitcast", "unvmap"):
            return self.code.convert(values[0], node.dtype, "bitcast" * (node.op == "bitcast"))
        if node.op == "call":
            return self.code.library(node.value, values)
        return self.code.apply(node.op, *values)

    def _is_strided(self, node: Node) -> bool:
        """Emit a linear function of the counter as a scalar, and note its stride."""
        linear = node.op in ("add", "sub") or (
            node.op == "mul" and node.operands[1].op == "constant"
        )
        if not (linear and any(x in self.strides for x in node.operands)):
            return False
        values = [self.values.get(x) or self.value(x) for x in node.operands]
        if values[0].width + values[1].width > 2:
            return False
        left, right = (self.strides.get(x, 0) for x in node.operands)
        stride = left * int(values[1].name) if node.op == "mul" else left + right
        self.strides[node] = left - right if node.op == "sub" else stride
        self.values[node] = self.code.apply(node.op, *values)
        return True

    def _outlined(self, nodes: Sequence[Node], others: Sequence, body: Callable) -> list[Value]:
        """Emit statements in a function of the other module. Its `body` also reads the `others`."""
        inside = [x for node in statements(nodes) for x in (node, *node.carried)]
        blocks = {block for node in inside for block in node.blocks}
        read = [*others, *(x for node in inside for x in node.operands if x.block not in blocks)]
        given = {x.name: x for x in (self.mask, *map(self.values.get, read)) if x}
        given, name = [x for x in given.values() if x.name[0] == "%"], f"part{next(self.numbers)}"
        results = self.function(name, not self.cold, given, lambda: list(body()))
        return self.code.call(name, results, [*_SHARED, *given])

    def _run(self, node: Node) -> None:
        mask = [Value("%mask", BOOL, self.lanes)] * (self.lanes > 1)

        def body() -> None:
            self.mask = mask[0] if mask else None
            self.statements(node.blocks[0].statements)

        if (routine := node.value) not in self.values:
            self.values[routine] = f"routine{next(self.numbers)}"
            self.function(self.values[routine], not routine.value, mask, body)
        self.code.call(self.values[routine], [], [*_SHARED, *[self._active()] * len(mask)])

    def _active(self) -> Value:
        return self.mask or self.code.widened(_TRUE, self.width)

    def _base(self, buffer: Buffer) -> Value:
        place, entry = self.places.get(buffer, buffer), self.entry
        if place in self.bases:
            return self.bases[place]
        if type(place) is int:
            base = entry.offset(_SCRATCH, 1, literal(place))
        elif type(place.home) is tuple:
            table = _IN if place.home[0] == "in" else _OUT
            base = entry.line(
                f"load ptr, {entry.offset(table, 8, literal(place.home[1]))}", POINTER
            )
            base = entry.line(f"load ptr, {entry.offset(base, 8, literal(3))}", POINTER)  # its data
            if self.lanes == 1 and place.home in self.batched:
                base = entry.offset(base, place.size * place.dtype.itemsize, _BLOCK)
        else:
            base, data = Value(f"@c{next(self.numbers)}", POINTER), place.home.tobytes()
            text = f'[{len(data)} x i8] c"' + ("\\" + data.hex("\\"))
            entry.module[base.name] = f'{base.name} = private constant {text}", align 64'
        return self.bases.setdefault(place, base)

    def _address(self, buffer: Buffer, index: Value, stride: int = 0) -> tuple[Value, Value]:
        """Return one pointer or one for each lane, and a zero of the type that lies there.

        Scratch that varies has its lanes side by side. An operand has a row for each member.
        """
        code, size, lanes = self.code, buffer.dtype.itemsize, self.lanes
        beside = buffer.varying and buffer.home is None
        if stride > 1 or stride < 0:
            index = code.apply("add", index, ramp(self.width, stride))
        if beside and index.width == 1:
            size *= lanes
        elif beside:
            index = code.apply("add", code.apply("mul", index, literal(lanes)), ramp(lanes))
        elif buffer.varying:  # the last block is filled up with its last member
            members = code.apply("add", code.apply("mul", _BLOCK, literal(lanes)), ramp(lanes))
            members = code.apply("min", members, literal(self.members - 1))
            index = code.apply("add", index, code.apply("mul", members, literal(buffer.size)))
        zero = literal(0, _BYTE if buffer.dtype == BOOL else buffer.dtype)
        width = self.width if beside or stride else index.width
        return code.offset(self._base(buffer), size, index), code.widened(zero, width)

    def _place(self, node: Node) -> tuple[Value, Value]:
        index = node.operands[0]
        return self._address(
            node.value, self.values.get(index) or self.value(index), self.strides.get(index, 0)
        )

    def _read(self, pointer: Value, zero: Value) -> Value:
        if pointer.width == 1:
            return self.code.line(f"load {zero.type}, {pointer}, align 1", *zero[1:])
        name = f"llvm.masked.gather.{zero.suffix}.{pointer.suffix}"
        return self.code.call(name, zero, [pointer, literal(1, _WORD), self._active(), zero])

    def _write(self, pointer: Value, zero: Value, value: Value) -> None:
        value = self.code.widened(self.code.convert(value, zero.dtype), zero.width)
        if pointer.width > 1:
            name = f"llvm.masked.scatter.{zero.suffix}.{pointer.suffix}"
            return self.code.call(name, None, [value, pointer, literal(1, _WORD), self._active()])
        if zero.width > 1 and self.mask is not None:
            # A masked store is very slow on AMD's Zen 3. `volatile` keeps LLVM from making one.
            old = self.code.line(f"load volatile {zero.type}, {pointer}, align 1", *zero[1:])
            value = self.code.apply("select", self.mask, value, old)
        self.code.lines.append(f"store {value}, {pointer}, align 1")

    def _new(self, node: Node) -> None:
        """Emit nothing: `place_buffers` has already given the buffer its memory."""

    def _load(self, node: Node) -> None:
        self.values[node] = self.code.convert(self._read(*self._place(node)), node.dtype)

    def _store(self, node: Node) -> None:
        self._write(*self._place(node), self.value(node.operands[1]))

    def _copy(self, node: Node) -> None:
        (target, source), code = node.value, self.code
        if (to := self._base(target)) == (origin := self._base(source)) or not source.size:
            return
        scratch = target.home is None and source.home is None
        if self.mask is None and (not target.varying or (source.varying and scratch)):
            size = literal(
                source.size * source.dtype.itemsize * (self.lanes if source.varying else 1)
            )
            return code.call("llvm.memcpy.p0.p0.i64", None, [to, origin, size, literal(0, BOOL)])
        (place,), close = code.begin_loop(label := f"copy{next(self.numbers)}", [literal(0)])
        self._write(*self._address(target, place), self._read(*self._address(source, place)))
        self._end_count(
            label, close, code.apply("add", place, literal(1)), literal(source.size), []
        )

    def _end_count(self, label: str, close: Callable, place: Value, stop: Value, new: list) -> None:
        close([place, *new])
        self.code.jump(label, self.code.apply("lt", place, stop), f"{label}.end")
        self.code.start(f"{label}.end")

    def _joined(self, nodes: Sequence[Node], side: int) -> list[Value]:
        """Return the values that variables or a branch's results get from one side."""
        widths = [self.width if x.varying or self.width != self.lanes else 1 for x in nodes]
        return [*map(self.code.widened, [self.value(x.operands[side]) for x in nodes], widths)]

    def _for(self, loop: Node) -> None:
        (places, parallel, fold), (counter,), code = loop.value, loop.operands, self.code
        nodes, step = loop.blocks[0].statements, 1
        if parallel and self.width == 1:
            widest = VECTOR_BYTES // max([4, *(x.dtype.itemsize for x in nodes if x.op == "load")])
            step = self.width = min(widest, 1 << (len(places).bit_length() - 1))
            self.strides[counter] = 1

        def one_pass(place: Value, totals: list) -> list[Value]:
            self.values |= zip([counter, *loop.carried], [place, *totals], strict=True)
            if overlaps := len(places) % step:  # the last vector goes back over some entries
                self.values[counter] = code.apply("min", place, literal(places.stop - step))
            self.statements(nodes)
            new = self._joined(loop.carried, 1)
            if overlaps and new:
                fresh = code.apply("ge", self.value(counter), place)
                new = [code.apply("select", fresh, *pair) for pair in zip(new, totals, strict=True)]
            return new

        def passes(first: Value, stop: Value, stride: int) -> list[Value]:
            label = f"for{next(self.numbers)}"
            (place, *totals), close = code.begin_loop(
                label, [first, *self._joined(loop.carried, 0)]
            )
            later = code.apply("add", place, literal(stride))
            if stride == step:
                new = one_pass(place, totals)
            else:
                run = passes(place, code.apply("min", later, stop), stride // _RUN)
                new = [code.apply(fold, *pair) for pair in zip(totals, run, strict=True)]
            self._end_count(label, close, later, stop, new)
            return new

        stride = step
        while fold == "add" and len(places) > 2 * _RUN * stride:
            stride *= _RUN
        totals = passes(literal(places.start), literal(places.stop), stride)
        if step > 1:
            self.width, self.strides, totals = 1, {}, [code.fold(fold, x) for x in totals]
        self.values |= zip(loop.carried, totals, strict=True)

    def _while(self, loop: Node) -> None:
        """Loop while any lane's test holds. Finished lanes keep the values they ended with."""
        nodes, variables = loop.blocks[0].statements, loop.carried
        code, outer = self.code, self.mask
        split, label = [x.op for x in nodes].index("test"), f"while{next(self.numbers)}"
        # A variable that all lanes share needs a vector copy, to keep each lane's final value.
        shared = [x for x in variables if loop.varying and not x.varying]
        starts = [code.widened(x, self.width) for x in self._joined(shared, 0)]
        starts = [*self._joined(variables, 0), *starts, *[self._active()] * loop.varying]
        now, close = code.begin_loop(label, starts)
        self.values |= zip(variables, now, strict=False)
        self.mask = now[-1] if loop.varying else outer
        self.statements(nodes[:split])
        going = self.value(nodes[split].operands[0])
        if loop.varying:
            self.mask = code.apply("and", now[-1], going)
            going = code.any(self.mask)
        code.jump(f"{label}.body", going, f"{label}.end")
        code.start(f"{label}.body")
        self.statements(nodes[split + 1 :])
        new = self._joined([*variables, *shared], 1)
        if loop.varying and (mask := self.mask):
            pairs = zip(new, now, strict=False)
            new = [code.apply("select", mask, a, b) if b.width > 1 else a for a, b in pairs] + [
                mask
            ]
        stopped = code.apply("ne", code.line(f"load volatile i32, {_SIGNALS}", _WORD), _SEEN)
        close(new)
        code.jump("stop", stopped, label, rare=True)  # after Ctrl-C
        code.start(f"{label}.end")
        self.values |= zip([*variables, *shared], now, strict=False)
        self.mask = outer

    def _result(self, node: Node) -> None:
        self.values[node] = self.values[node.operands[0]]

    def _way(self, branch: Node, side: int) -> list[Value]:
        nodes = branch.blocks[side].statements

        def body() -> list[Value]:
            self.statements(nodes)
            return self._joined(branch.carried, side)

        seldom = branch.value and not (side or self.cold) and self.width == self.lanes
        if seldom and len(statements(nodes)) > _SHORTEST_OUTLINED:
            return self._outlined(nodes, [x.operands[side] for x in branch.carried], body)
        return body()

    def _if(self, branch: Node) -> None:
        """Emit a branch. If the test varies, each side runs, masked, when any lane takes it."""
        code, test, outer = self.code, self.value(branch.operands[0]), self.mask
        label, found = f"if{next(self.numbers)}", []
        if test.width == 1:
            code.jump(f"{label}.0", test, f"{label}.1", branch.value)
            for side in (0, 1):
                code.start(f"{label}.{side}")
                found.append([(x, code.label) for x in self._way(branch, side)])
                code.jump(f"{label}.end")
            code.start(f"{label}.end")
            return self.values.update(zip(branch.carried, map(code.phi, *found), strict=True))
        for side, block in enumerate(branch.blocks):
            if not block.statements:
                found.append(self._way(branch, side))
                continue
            own = code.apply("xor", test, _TRUE) if side else test
            self.mask, before = code.apply("and", self._active(), own), code.label
            code.jump(
                f"{label}.{side}", code.any(self.mask), f"{label}.end{side}", branch.value > side
            )
            code.start(f"{label}.{side}")
            values, last, self.mask = self._way(branch, side), code.label, outer
            code.jump(f"{label}.end{side}")
            code.start(f"{label}.end{side}")
            found.append([code.phi((x, last), (x._replace(name="undef"), before)) for x in values])
        for node, *ways in zip(branch.carried, *found, strict=True):
            self.values[node] = code.apply("select", test, *ways)
