"""Write LLVM's assembly language. A scalar that meets a vector is spread over its lanes."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import BOOL, COMPARISONS, INDEX

POINTER = np.dtype(object)
_TYPES = {
    **{np.dtype(f"{kind}{n}"): f"i{8 * n}" for kind in "iu" for n in (1, 2, 4, 8)},
    **{BOOL: "i1", np.dtype("f4"): "float", np.dtype("f8"): "double", POINTER: "ptr"},
}
# For floats, signed integers, and unsigned ones. A name that starts with @ is an intrinsic.
_INSTRUCTIONS = {
    **{op: (f"f{op} contract", op, op) for op in ("add", "sub", "mul")},
    **{op: (op,) * 3 for op in ("and", "or", "xor", "shl", "lshr", "ashr")},
    **{op: (f"fcmp o{op}", f"icmp s{op}", f"icmp u{op}") for op in COMPARISONS[:4]},
    **{op: (f"@{op}imum", f"@s{op}", f"@u{op}") for op in ("max", "min")},
    **{op: (f"@{op}",) for op in ("sqrt", "floor", "ceil", "round", "roundeven", "fma")},
    **{"eq": ("fcmp oeq", "icmp eq", "icmp eq"), "ne": ("fcmp une", "icmp ne", "icmp ne")},
    **{"div": ("fdiv", "sdiv", "udiv"), "rem": ("frem", "srem", "urem")},
    **{"abs": ("@fabs",), "neg": ("fneg",), "copysign": ("@copysign",)},
}


@functools.cache
def type_of(dtype: np.dtype, width: int) -> str:
    return f"<{width} x {_TYPES[dtype]}>" if width > 1 else _TYPES[dtype]


class Value(NamedTuple):
    name: str
    dtype: np.dtype
    width: int = 1

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    @property
    def suffix(self) -> str:
        """The type's suffix in the name of an overloaded intrinsic, such as `v4f64`."""
        own = {"f": f"f{8 * self.dtype.itemsize}", "O": "p0"}.get(self.dtype.kind)
        return f"v{self.width}" * (self.width > 1) + (own or _TYPES[self.dtype])

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.width)} {self.name}"


def literal(number: Any, dtype: np.dtype = INDEX) -> Value:
    if dtype.kind == "f":
        return Value(f"0x{struct.pack('>d', number).hex()}", dtype)
    return Value(str(int(number)), dtype)


def ramp(width: int, step: int = 1, start: int = 0, dtype: np.dtype = INDEX) -> Value:
    entries = (f"{_TYPES[dtype]} {start + step * lane}" for lane in range(width))
    return Value(f"<{', '.join(entries)}>" if width > 1 else str(start), dtype, width)


def _listed(items: Any) -> str:
    return ", ".join(map(str, items))


class Function:
    """One function of a `module`, which maps each global name to its text."""

    def __init__(self, module: dict[str, str], numbers: Any) -> None:
        self.module, self.numbers, self.label = module, numbers, "entry"
        self.lines: list[str] = []
        self.spread: dict[tuple, Value] = {}

    def define(self, name: str, parameters: Sequence, results: Sequence[Value]) -> None:
        """Add the finished function to the module. A jump to the label `stop` returns at once."""
        kind, all_ = f"{{{_listed(x.type for x in results)}}}", "zeroinitializer"
        for place, x in enumerate(results):
            all_ = self.line(f"insertvalue {kind} {all_}, {x}, {place}", POINTER).name
        head = f"define {kind} @{name}({_listed(parameters)}) nounwind {{\nentry:"
        end = f"ret {kind} {all_}\nstop:\nret {kind} zeroinitializer\n}}"
        self.module[name] = "\n".join([head, *self.lines, end])

    def line(self, text: str, dtype: np.dtype, width: int = 1) -> Value:
        self.lines.append(f"{(name := f'%v{next(self.numbers)}')} = {text}")
        return Value(name, dtype, width)

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self.spread = label, {}

    def jump(
        self, label: str, test: Value | None = None, other: str = "", rare: bool = False
    ) -> None:
        where = f"{test}, label %{label}, label %{other}" if test else f"label %{label}"
        self.lines.append(f"br {where}" + ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare)

    def phi(self, *sources: tuple[Value, str]) -> Value:
        first, pairs = sources[0][0], _listed(f"[{x.name}, %{label}]" for x, label in sources)
        return self.line(f"phi {first.type} {pairs}", first.dtype, first.width)

    def begin_loop(self, label: str, starts: Sequence[Value]) -> tuple[list[Value], Callable]:
        """Open a loop. Return its variables, and a function to call with their next values."""
        before, first = self.label, len(self.lines) + 2
        self.jump(label)
        self.start(label)

        def close(values: Sequence[Value]) -> None:
            for place, x in enumerate(values, first):
                self.lines[place] += f", [{x.name}, %{self.label}]"

        return [self.phi((x, before)) for x in starts], close

    def widened(self, x: Value, width: int) -> Value:
        if x.width == width:
            return x
        if x.name[0] != "%":
            return Value(f"splat ({x})", x.dtype, width)
        if (x.name, width) not in self.spread:
            one = self.line(
                f"insertelement {type_of(x.dtype, width)} poison, {x}, i32 0", x.dtype, width
            )
            self.spread[x.name, width] = self.lanes(one, ramp(width, 0, dtype=np.dtype("i4")))
        return self.spread[x.name, width]._replace(dtype=x.dtype)

    def lanes(self, x: Value, places: Value) -> Value:
        if places.width == 1:
            return self.line(f"extractelement {x}, {places}", x.dtype)
        return self.line(f"shufflevector {x}, {x.type} poison, {places}", x.dtype, places.width)

    def apply(self, op: str, *values: Value) -> Value:
        width, dtype = max([x.width for x in values]), values[-1].dtype
        if op == "select":  # a scalar may choose between vectors
            chosen, otherwise = (self.widened(x, width) for x in values[1:])
            return self.line(f"select {values[0]}, {chosen}, {otherwise}", dtype, width)
        if op in ("neg", "abs") and dtype.kind != "f":
            negated = self.apply("sub", literal(0, dtype), *values)
            return negated if op == "neg" else self.apply("max", negated, *values)
        if width > 1:
            values = tuple(self.widened(x, width) for x in values)
        name = _INSTRUCTIONS[op]["fiu".find(dtype.kind)]
        if name[0] == "@":
            return self.call(f"llvm.{name[1:]}.{values[0].suffix}", values[0], values)
        text = f"{name} {values[0]}, {values[1].name}" if values[1:] else f"{name} {values[0]}"
        return self.line(text, BOOL if op in COMPARISONS else dtype, width)

    def convert(self, x: Value, new: np.dtype, how: str = "") -> Value:
        old, result = x.dtype, x._replace(dtype=new)
        if new == BOOL != old:
            return self.apply("ne", x, literal(0, old))
        if x.type == result.type:
            return result
        if old.kind == "f" != new.kind and not how:  # it saturates, as in XLA
            name = f"llvm.fpto{'us'[new.kind == 'i']}i.sat.{result.suffix}.{x.suffix}"
            return self.call(name, result, [x])
        longer = {"f": "fpext", "i": "sext"}.get(old.kind, "zext")
        resized = "fp" * (old.kind == "f") + "trunc" if new.itemsize < old.itemsize else longer
        how = how or ("us"[old.kind == "i"] + "itofp" if new.kind == "f" != old.kind else resized)
        return self.line(f"{how} {x} to {result.type}", new, x.width)

    def any(self, mask: Value) -> Value:
        bits = self.line(f"bitcast {mask} to i{mask.width}", INDEX).name
        return self.line(f"icmp ne i{mask.width} {bits}, 0", BOOL)

    def fold(self, op: str, x: Value) -> Value:
        while half := x.width // 2:
            x = self.apply(
                op, *(self.lanes(x, ramp(half, 1, k, np.dtype("i4"))) for k in (0, half))
            )
        return x

    def offset(self, base: Value, size: int, index: Value) -> Value:
        """Return the address of an item of so many bytes."""
        return self.line(f"getelementptr [{size} x i8], {base}, {index}", POINTER, index.width)

    def call(self, name: str, like: Any, arguments: Sequence[Value]) -> Any:
        """Emit a call. `like` gives the result's type: a value, a list of values, or None."""
        several = isinstance(like, list)
        kind = f"{{{_listed(x.type for x in like)}}}" if several else like.type if like else "void"
        self.module.setdefault(
            name, f"declare {kind} @{name}({_listed(x.type for x in arguments)})"
        )
        text = f"call {kind} @{name}({_listed(arguments)})"
        if not isinstance(like, list):
            return self.line(text, like.dtype, like.width) if like else self.lines.append(text)
        all_ = self.line(text, POINTER).name
        return [self.line(f"extractvalue {kind} {all_}, {k}", *x[1:]) for k, x in enumerate(like)]

    def library(self, name: str, values: Sequence[Value]) -> Value:
        """Call the C library. For a vector, a separate function makes the call for each lane."""
        width, dtype = max(x.width for x in values), values[0].dtype
        name, values = name + "f" * (dtype.itemsize == 4), [self.widened(x, width) for x in values]
        if width == 1:
            return self.call(name, values[0], values)
        if (own := f"{name}.{width}") not in self.module:
            inner, result = Function(self.module, self.numbers), Value("poison", dtype, width)
            given = [Value(f"%x{k}", dtype, width) for k in range(len(values))]
            for lane in map(literal, range(width)):
                one = inner.call(name, literal(0, dtype), [inner.lanes(x, lane) for x in given])
                result = inner.line(f"insertelement {result}, {one}, {lane}", dtype, width)
            inner.define(own, given, [result])
            self.module[own] = self.module[own].replace("define", "define internal")
        return self.call(own, values[:1], values)[0]
