"""A program of scalar operations, loops and branches, for one member of a batch.

As it is built, constants fold, repeated operations merge, and loop invariants leave their loops.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_FOLDS: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"max": np.maximum, "min": np.minimum, "sqrt": np.sqrt},
}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"}


class Unsupported(Exception):
    """The program has something that only XLA compiles, or compiles well."""


class Item:
    """What later passes find out about a node, a block or a buffer."""

    live = False  # a result depends on it
    varying = False  # it differs between the lanes of a vector


class Block(Item):
    """The body of the program, of a loop or of a branch."""

    def __init__(self, graph: "Graph", parent: "Block | None", owner: "Node | None") -> None:
        self.graph, self.parent, self.owner, self.open = graph, parent, owner, True
        self.depth = parent.depth + 1 if parent else 0
        self.repeats = owner is not None and owner.op in ("for", "while")
        self.statements: list[Node] = []


class Buffer(Item):
    """A flat array in memory. Its `home` is a constant, an operand or result, or else scratch."""

    def __init__(self, dtype: np.dtype, size: int, block: Block, home: Any = None) -> None:
        self.dtype, self.size, self.block, self.home = dtype, size, block, home


def _operator(name: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        return self.to(name, other) if not swapped else self.like(other).to(name, self)

    return method


class Node(Item):
    """A scalar, or a statement. `value` is a constant's number, or what else the `op` needs."""

    blocks: Sequence[Block] = ()  # of a loop or a branch
    carried: Sequence["Node"] = ()  # a loop's variables, or a branch's results
    hot = False  # a loop whose speed matters
    __array_ufunc__ = None  # so that NumPy's scalars leave arithmetic to a node

    def __init__(self, op: str, dtype: Any, operands: Any, block: Block, value: Any = None) -> None:
        self.op, self.dtype, self.operands = op, dtype, operands
        self.block, self.value = block, value

    def like(self, x: Any) -> "Node":
        return x if type(x) is Node else self.block.graph.constant(x, self.dtype)

    def to(self, op: str, *others: Any) -> "Node":
        """Return `op(self, *others)`."""
        dtype = BOOL if op in COMPARISONS else self.dtype
        return self.block.graph.apply(op, dtype, (self, *map(self.like, others)))

    def astype(self, dtype: Any, op: str = "convert") -> "Node":
        return self if self.dtype == dtype else self.block.graph.apply(op, np.dtype(dtype), (self,))

    def select(self, chosen: Any, otherwise: Any) -> "Node":
        model = chosen if type(chosen) is Node else otherwise
        operands = self, model.like(chosen), model.like(otherwise)
        return self.block.graph.apply("select", model.dtype, operands)

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.value == number

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __le__, __gt__, __ge__ = map(_operator, COMPARISONS[:4])

    def __neg__(self) -> "Node":
        return self.to("neg")

    def __abs__(self) -> "Node":
        return self.to("abs")

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)


class Graph:
    def __init__(self) -> None:
        self.root = self.block = Block(self, None, None)
        self.known: dict[Any, Any] = {}
        self._constants: dict[Any, Node] = {}
        self.hot = False  # what is being added runs in every pass of a time loop

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        # Zeros of both signs are equal as keys, and NaN is not equal to itself.
        key = dtype, value if value and value == value else repr(float(value))
        if (node := self._constants.get(key)) is None:
            node = self._constants[key] = Node("constant", dtype, (), self.root, dtype.type(value))
        return node

    def apply(self, op: str, dtype: np.dtype, operands: tuple, value: Any = None) -> Node:
        """Return the node of a pure operation."""
        if op == "mul" and operands[0] is operands[1] and operands[0].op == "sub":
            # (a - b)² is (b - a)², so the distance of each pair is found once.
            twin = self.known.get(("sub", dtype, operands[0].operands[::-1], None))
            square = self.known.get((op, dtype, (twin, twin), None))
            if square is not None and square.block.open:
                return square
        depth, constants = value.block.depth if op == "load" else 0, 0
        for operand in operands:
            depth, constants = max(depth, operand.block.depth), constants + (not operand.operands)
        if op in _COMMUTATIVE and operands[0].op == "constant":
            operands = operands[::-1]
        if (constants or op == "select") and (simpler := self._simplified(op, dtype, operands)):
            return simpler
        node = self.known.get(key := (op, dtype, operands, value))
        if node is None and op in _COMMUTATIVE:
            node = self.known.get((op, dtype, operands[::-1], value))
        if node is None or not node.block.open:
            node = self.known[key] = Node(op, dtype, operands, self.outermost(depth), value)
            node.block.statements.append(node)
        return node

    def outermost(self, depth: int) -> Block:
        """Return the block to hoist to, for operands at `depth`. Code never leaves a branch."""
        block = self.block
        while block.depth > depth and block.repeats and block.parent:
            block = block.parent
        return block

    def _simplified(self, op: str, dtype: np.dtype, operands: tuple) -> Node | None:
        """Simplify by identities that hold for NaN too, and as XLA does x + 0 and x / constant."""
        first, last = operands[0], operands[-1]
        if op == "select":
            if first.op == "constant" or operands[1] is last:
                return operands[1] if first.value else last
            return None
        if last.op != "constant":
            return None
        if first.op == "constant":
            if op in _FOLDS:
                return self.constant(_FOLDS[op](*(x.value for x in operands)), dtype)
            if op == "convert" and (first.dtype.kind != "f" or dtype.kind in "fb"):
                return self.constant(first.value.astype(dtype), dtype)
        if op in ("add", "sub", "or", "xor") and last.value == 0:
            return first
        if op == "mul" and (last.value == 1 or (last.value == 0 and dtype.kind != "f")):
            return first if last.value else last
        if op in ("and", "or") and dtype == BOOL:
            return first if (op == "and") == last.value else last
        if op == "div" and dtype.kind == "f" and np.finfo(dtype).tiny <= abs(1 / last.value):
            return first * (1 / last.value)
        return None

    def state(self, op: str, operands: Sequence = (), value: Any = None, dtype: Any = None) -> Node:
        """Append a statement, which stays where it is."""
        self.block.statements.append(node := Node(op, dtype, operands, self.block, value))
        return node

    def index(self, place: Node | int) -> Node:
        return place if type(place) is Node else self.constant(place, INDEX)

    def new(self, dtype: np.dtype, size: int) -> Buffer:
        return self.state("new", value=Buffer(dtype, size, self.block)).value

    def load(self, buffer: Buffer, place: Node | int) -> Node:
        """Read a buffer that has been filled, and no longer changes."""
        return self.apply("load", buffer.dtype, (self.index(place),), buffer)

    def store(self, buffer: Buffer, place: Node | int, value: Node) -> None:
        self.state("store", (self.index(place), value), buffer)

    def copy(self, source: Buffer, target: Buffer | None = None) -> Buffer:
        target = target or Buffer(source.dtype, source.size, self.block)
        self.state("copy", value=(target, source))
        return target

    @contextlib.contextmanager
    def at(self, block: Block) -> Iterator[None]:
        outer, self.block = self.block, block
        try:
            yield
        finally:
            self.block = outer

    @contextlib.contextmanager
    def inside(self, owner: Node) -> Iterator[Block]:
        owner.blocks = [*owner.blocks, block := Block(self, self.block, owner)]
        try:
            with self.at(block):
                yield block
        finally:
            block.open = False

    def loop(self, start: Sequence[Node | Buffer], body: Callable, how: Any = None) -> list:
        """Repeat `body(loop, variables)`, which emits a "test" and returns the next variables.

        A counted loop has no test, and says `how` it runs. Its variables may start empty, and be
        added by `variable`.
        """
        loop = Node("for" if how else "while", None, (), self.block, how)
        loop.hot, held = self.hot, [self.copy(x) if type(x) is Buffer else x for x in start]
        with self.inside(loop) as block:
            now = [self.variable(loop, x) if isinstance(x, Node) else x for x in held]
            for variable in now:
                variable.block = block
            new = body(loop, now)
            # All are read before any is written, since two may trade places.
            new = [self.copy(x) if type(x) is Buffer else x for x in new]
            for variable, value in zip(now, new, strict=True):
                if type(value) is Buffer:
                    self.copy(value, variable)
                else:
                    variable.operands.append(value)
        self.block.statements.append(loop)
        result = lambda x: self.state("result", (x,), loop, x.dtype)  # noqa: E731
        return [self.copy(x) if type(x) is Buffer else result(x) for x in now]

    @contextlib.contextmanager
    def routine(self) -> Iterator[Node]:
        """Make a block that can be run from anywhere. It may use no node from outside."""
        outer, self.known = self.known, {}
        with (
            self.at(self.root),
            self.inside(routine := Node("routine", None, (), self.root, self.hot)),
        ):
            yield routine
        self.known = outer

    def variable(self, loop: Node, start: Node) -> Node:
        node = Node("variable", start.dtype, [start], self.block)
        loop.carried = [*loop.carried, node]
        return node

    def branch(self, test: Node, taken: Callable, otherwise: Callable, rare: bool) -> list:
        """Return the nodes and buffers of `taken()` if `test` holds, else of `otherwise()`."""
        if test.op == "constant":
            return taken() if test.value else otherwise()
        branch, results = Node("if", None, (test,), self.block, rare), []
        for way in (taken, otherwise):
            with self.inside(branch):
                values = way()
                results = results or [
                    Buffer(x.dtype, x.size, branch.block)
                    if type(x) is Buffer
                    else Node("choice", x.dtype, [], branch.block, branch)
                    for x in values
                ]
                for result, value in zip(results, values, strict=True):
                    if type(result) is Buffer:
                        self.copy(value, result)
                    else:
                        result.operands.append(value)
        branch.carried = [x for x in results if type(x) is Node]
        self.block.statements.append(branch)
        return results
