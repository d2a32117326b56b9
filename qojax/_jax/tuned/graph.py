"""A lazy graph of scalar operations: constants fold, repeats merge, unused nodes cost nothing."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

_FOLDABLE = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg},
    **{"eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le},
    **{"gt": operator.gt, "ge": operator.ge, "and": operator.and_, "or": operator.or_},
    **{"not": np.invert},
}
_COMMUTATIVE = {"add", "mul", "and", "or", "eq", "ne"}


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """A scalar, or a whole array that some `Operation` takes or gives.

    `value` is a NumPy scalar for a constant, and a JAX value once the node is emitted. A node that
    is `varying` differs between the members of a batch, and its value has the batch axis last.
    """

    number: int
    dtype: Any
    varying: bool = False
    level: int = 0  # how many operations must run, one after another, before it
    value: Any = None
    primitive: core.Primitive | None = None
    operands: tuple["Node", ...] = ()
    params: dict = dataclasses.field(default_factory=dict)

    @property
    def constant(self) -> bool:
        return isinstance(self.value, np.generic)

    def equals(self, number: float) -> bool:
        return self.constant and self.value == number


@dataclasses.dataclass(eq=False)
class Operation:
    """Anything that is not scalar arithmetic: a loop, a branch, a call on whole arrays."""

    function: Callable[[list], list]
    operands: list[Node]
    results: list[Node]
    level: int
    effectful: bool


class Graph:
    """The nodes of one stretch of code: a function, or the body of one loop."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._known: dict[Any, Node] = {}
        self._count = 0

    def leaf(self, value: Any, dtype: Any, varying: bool = False, level: int = 0) -> Node:
        if isinstance(value, np.generic):
            return self.constant(value, dtype)
        self._count += 1
        return Node(self._count, dtype, varying, level, value)

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)[()]
        key = value.dtype, value.tobytes()
        if key not in self._known:
            self._known[key] = self.leaf(None, value.dtype)
            self._known[key].value = value
        return self._known[key]

    def operate(
        self,
        function: Callable,
        operands: list[Node],
        results: list[tuple],
        effectful: bool = False,
    ) -> list[Node]:
        """Nodes for `function(values of operands)`; `results` holds their (dtype, varying)."""
        level = max((node.level for node in operands), default=0)
        if effectful:
            level = max([level, *(other.level for other in self.operations if other.effectful)])
        nodes = [self.leaf(None, dtype, varying, level + 1) for dtype, varying in results]
        self.operations.append(Operation(function, operands, nodes, level, effectful))
        return nodes

    def apply(self, primitive: core.Primitive, dtype: Any, *operands: Node, **params: Any) -> Node:
        if primitive.name == "abs" or (primitive.name == "mul" and operands[0] is operands[1]):
            operands = (self._up_to_sign(operands[0]),) * len(operands)
        if primitive.name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda node: (node.constant, node.number)))
        if (simpler := self._simplify(primitive.name, dtype, operands, params)) is not None:
            return simpler
        key = primitive, operands, tuple(item for item in params.items() if item[1] is not None)
        if key not in self._known:
            varying, level = any(n.varying for n in operands), max(n.level for n in operands)
            node = self._known[key] = self.leaf(None, np.dtype(dtype), varying, level)
            node.primitive, node.operands, node.params = primitive, operands, params
        return self._known[key]

    def needed_for(self, results: list[Node]) -> tuple[set[Node], list[Operation]]:
        """The nodes and the operations that `results`, or any effect, depend on."""
        makers = {node: operation for operation in self.operations for node in operation.results}
        operations = {operation for operation in self.operations if operation.effectful}
        needed: set[Node] = set()
        stack = [*results, *(node for operation in operations for node in operation.operands)]
        while stack:
            node = stack.pop()
            if node not in needed:
                needed.add(node)
                stack.extend(node.operands)
                if node in makers and makers[node] not in operations:
                    operations.add(makers[node])
                    stack.extend(makers[node].operands)
        return needed, [operation for operation in self.operations if operation in operations]

    def add(self, left: Node, right: Node) -> Node:
        return self.apply(lax.add_p, left.dtype, left, right)

    def multiply(self, left: Node, right: Node) -> Node:
        return self.apply(lax.mul_p, left.dtype, left, right)

    def select(self, condition: Node, chosen: Node, otherwise: Node) -> Node:
        return self.apply(lax.select_n_p, chosen.dtype, condition, otherwise, chosen)

    def convert(self, node: Node, dtype: Any) -> Node:
        params = {"new_dtype": np.dtype(dtype), "weak_type": False, "sharding": None}
        return self.apply(lax.convert_element_type_p, dtype, node, **params)

    def _up_to_sign(self, node: Node) -> Node:
        """One node for a - b and b - a, so that each distance of a pair is found once."""
        if node.primitive is not lax.sub_p or node.dtype.kind != "f":
            return node
        opposite = self._known.get((lax.sub_p, node.operands[::-1], ()), node)
        return min(node, opposite, key=lambda node: node.number)

    def _simplify(self, name: str, dtype: Any, operands: tuple, params: dict) -> Node | None:
        first, last = operands[0], operands[-1]
        if name == "convert_element_type" and first.dtype == dtype:
            return first
        if name == "select_n" and (first.constant or len(set(operands[1:])) == 1):
            return operands[1 + (int(first.value) if first.constant else 0)]
        if name == "eq" and first is last and first.dtype == bool:
            return self.constant(True, bool)
        if all(node.constant for node in operands):
            with np.errstate(all="ignore"):
                if name in _FOLDABLE and first.dtype.kind != "c":
                    return self.constant(_FOLDABLE[name](*(n.value for n in operands)), dtype)
                if name == "convert_element_type" and np.can_cast(first.dtype, dtype, "same_kind"):
                    return self.constant(first.value, dtype)
        # Only what holds for NaN and for either zero, and XLA's own x + 0 = x.
        if first.dtype.kind == "c":
            return None
        if name in ("add", "sub", "or") and last.equals(0):
            return first
        if name in ("mul", "div") and last.equals(1):
            return first
        if name in ("and", "or") and first.dtype == bool and last.constant:
            return first if (name == "and") == last.value else last
        exponent = params.get("y", 2)
        if first.dtype.kind != "f" or name not in ("square", "integer_pow") or abs(exponent) > 4:
            return None
        one = self.constant(1, dtype)
        power = functools.reduce(self.multiply, [first] * abs(exponent), one)
        return self.apply(lax.div_p, dtype, one, power) if exponent < 0 else power
