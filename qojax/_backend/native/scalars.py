"""What each elementwise primitive does to one entry, with XLA's results in the special cases."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from .graph import BOOL, COMPARISONS, Node, Unsupported

# Elementary functions as arithmetic, which vectorises. Each is within 3 units in the last place.
# Other functions call the C library, one lane at a time.


_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525")


def library(name: str, *operands: Node) -> Node:
    return operands[0].block.graph.apply("call", operands[0].dtype, operands, name)


def exp(x: Node) -> Node:
    first, second, rest = _exponential(x)
    return (1 + rest) * first * second


def expm1(x: Node) -> Node:
    first, second, rest = _exponential(x)
    scale = first * second
    return (
        (x > 40)
        .select((1 + rest) * first * second, rest.to("fma", scale, scale - 1))
        .to("copysign", x)
    )


def tanh(x: Node) -> Node:
    less = expm1(-2 * abs(x))
    return (less / (less + 2)).to("copysign", x)


def log(x: Node) -> Node:
    """With x = 2ᵏ m and m near 1, this is k log 2 + 2 artanh((m - 1) / (m + 1))."""
    precision, integers = np.finfo(x.dtype), _integers(x)
    lowest = x.dtype.type(0.5**0.5).view(integers)
    bits = x.astype(integers, "bitcast")
    power = (bits - lowest).to("ashr", precision.nmant)
    excess = (bits - power.to("shl", precision.nmant)).astype(x.dtype, "bitcast") - 1
    s, power = excess / (excess + 2), power.astype(np.int32).astype(x.dtype)
    series = _series([2 / (2 * k + 3) for k in range(_terms(x, 10, 4))], s * s)
    result = power.to("fma", float(_LN2), excess - s * (excess - s * s * series))
    special = x.to("eq", 0).select(-np.inf, (x < 0).select(np.nan, x))
    return ((x > 0) & (x < np.inf)).select(result, special)


def sin(x: Node, quarters: int = 0) -> Node:
    """Return sin(x + quarters · π/2), by Cody and Waite's reduction."""
    turns, count = _nearest(x * (2 / math.pi))
    rest = _range_reduced(x, turns, _HALF_PI, 3)
    square, terms = rest * rest, range(1, _terms(x, 9, 6))
    even, odd = ([(-1) ** k / math.factorial(2 * k + j) for k in terms] for j in (0, 1))
    sine, cosine = rest + rest * square * _series(odd, square), 1 + square * _series(even, square)
    count += quarters
    size = (count & 1).to("eq", 0).select(x.to("eq", 0).select(x, sine), cosine)
    result = (count & 2).to("eq", 0).select(size, -size)
    huge, name = abs(x) > 2.0 ** _terms(x, 40, 16), "cos" if quarters else "sin"
    return x.block.graph.branch(huge, lambda: [library(name, x)], lambda: [result], rare=True)[0]


def integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def power(x: Node, exponent: Node) -> Node:
    if exponent.dtype.kind != "f":
        exponent = exponent.astype(x.dtype)
    if exponent.op != "constant" or not (abs(exponent.value) <= 4 and exponent.value % 0.5 == 0):
        return library("pow", x, exponent)
    whole = int(abs(exponent.value))
    if exponent.value % 1 == 0:
        return integer_power(1 / x if exponent.value < 0 else x, whole)
    x = x.to("eq", -np.inf).select(np.inf, x)  # unlike a root, `pow` takes -0 for 0 and -∞ for ∞
    if exponent.value == -0.5:
        return 1 / abs(x.to("sqrt"))
    x = 1 / (x < 0).select(np.nan, abs(x)) if exponent.value < 0 else x
    return abs(integer_power(x, whole) * x.to("sqrt"))


def _exponential(x: Node) -> tuple[Node, Node, Node]:
    """Return a, b and r with exp(x) = a b (1 + r). Two powers of 2 reach both ends of the range."""
    precision = np.finfo(x.dtype)
    bound = 0.75 * precision.maxexp
    x = (x > bound).select(bound, (x < -bound).select(-bound, x))
    turns, count = _nearest(x * (1 / float(_LN2)))
    rest, half = _range_reduced(x, turns, _LN2, 2), count.to("ashr", 1)
    series = _series([1 / math.factorial(k + 2) for k in range(_terms(x, 12, 6))], rest)
    first, second = (
        (k + (precision.maxexp - 1)).to("shl", precision.nmant).astype(x.dtype, "bitcast")
        for k in (half, count - half)
    )
    return first, second, rest + rest * rest * series


def _nearest(x: Node) -> tuple[Node, Node]:
    """Return the nearest whole number, as a float and as an integer. Adding a large one rounds."""
    shift = x.dtype.type(1.5 * 2.0 ** np.finfo(x.dtype).nmant)
    shifted = x + shift
    return shifted - shift, shifted.astype(_integers(x), "bitcast") - shift.view(_integers(x))


def _range_reduced(x: Node, count: Node, period: Fraction, parts: int) -> Node:
    """Return x - count · period, with the period split into several floats."""
    for _ in range(parts):
        part = float(x.dtype.type(float(period)))
        x, period = count.to("fma", -part, x), period - Fraction(part)
    return x


def _series(terms: Sequence, x: Node) -> Node:
    """Return Σ terms[k] xᵏ by Estrin's scheme, whose products need not wait for each other."""
    pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
    sums = [pair[0] + pair[1] * x if pair[1:] else pair[0] for pair in pairs]
    return _series(sums, x * x) if sums[1:] else sums[0]


def _terms(x: Node, double: int, single: int) -> int:
    return double if x.dtype.itemsize == 8 else single


def _integers(x: Node) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


class Complex:
    def __init__(self, real: Node, imag: Node) -> None:
        self.real, self.imag = real, imag

    def like(self, number: float) -> "Complex":
        return Complex(self.real.like(number), self.real.like(0))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        (a, b), (c, d) = parts(self), parts(other)
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Scaled first, so that no square overflows."""
        unit = 1 / abs(other.real).to("max", abs(other.imag))
        c, d = other.real * unit, other.imag * unit
        shrink = unit / (c * c + d * d)
        return self * Complex(c * shrink, -d * shrink)

    def __rtruediv__(self, number: float) -> "Complex":
        return self.like(number) / self


Scalar = Any  # a `Node` or a `Complex`


def parts(x: Scalar) -> tuple[Node, ...]:
    return (x.real, x.imag) if type(x) is Complex else (x,)


def joined(nodes: Any) -> Scalar:
    return Complex(*nodes) if len(nodes) == 2 else nodes[0]


def real_dtype(dtype: Any) -> np.dtype:
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfdFD":
        raise Unsupported(dtype)
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def convert(x: Scalar, dtype: np.dtype) -> Scalar:
    nodes = [part.astype(real_dtype(dtype)) for part in parts(x)]
    if dtype.kind == "c":
        return Complex(nodes[0], nodes[1] if nodes[1:] else nodes[0].like(0))
    return nodes[0] | nodes[-1] if dtype == BOOL and nodes[1:] else nodes[0]


def select(test: Node, chosen: Scalar, otherwise: Scalar) -> Scalar:
    return joined(
        [test.select(*pair) for pair in zip(parts(chosen), parts(otherwise), strict=True)]
    )


def _select_n(which: Node, result: Scalar, *others: Scalar) -> Scalar:
    for place, case in enumerate(others, 1):
        result = select(which if which.dtype == BOOL else which >= place, case, result)
    return result


def _sign(x: Node) -> Node:
    return (x > 0).select(1, (x < 0).select(-1, x) if x.dtype.kind != "u" else x)


def _divide(op: str, x: Node, y: Node) -> Node:
    """Divide or take the remainder. Integer x / 0 and min / -1 give XLA's results, not a trap."""
    if x.dtype.kind == "f":
        return x / y if op == "div" else library("fmod", x, y)
    zero = traps = y.to("eq", 0)
    if x.dtype.kind == "i":
        traps |= x.to("eq", np.iinfo(x.dtype).min) & y.to("eq", -1)
    return zero.select(~x.like(0) if op == "div" else x, x.to(op, traps.select(1, y)))


def _shift(op: str, x: Node, places: Node) -> Node:
    bits = 8 * x.dtype.itemsize
    within = places.astype(f"u{x.dtype.itemsize}") < bits
    return within.select(x.to(op, places & (bits - 1)), x.to(op, bits - 1) if op == "ashr" else 0)


def _in_total_order(op: str, *pair: Node) -> Node:
    """Compare as sorting does. A negative float's bits rise with its size, so they are flipped."""
    if pair[0].dtype.kind == "f":
        bits = [x.astype(_integers(x), "bitcast") for x in pair]
        last = 8 * pair[0].dtype.itemsize - 1
        pair = tuple(x ^ x.to("ashr", last).to("lshr", 1) for x in bits)
    return pair[0].to(op, pair[1])


def _next_after(x: Node, goal: Node) -> Node:
    bits = x.astype(_integers(x), "bitcast")
    moved = (bits + (x < goal).to("eq", x > 0).select(bits.like(1), -1)).astype(x.dtype, "bitcast")
    least = x.like(np.finfo(x.dtype).smallest_subnormal).to("copysign", goal)
    moved = x.to("eq", 0).select(least, moved)
    return ((x < goal) | (x > goal)).select(moved, x.to("eq", goal).select(goal, np.nan))


def _complex_exp(z: Complex) -> Complex:
    size = exp(z.real)
    imag = z.imag.to("eq", 0).select(z.imag, size * sin(z.imag))
    return Complex(size * sin(z.imag, 1), imag)


def _named(op: str) -> Callable:
    return lambda x, *others: x.to(op, *others)


_ANY_NUMBER = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "add_any": operator.add,
    "square": lambda x: x * x,
    "select_n": _select_n,
}
_IN_THE_LIBRARY = "tan asin acos atan atan2 sinh cosh asinh acosh atanh log1p erf erfc cbrt"
REAL: dict[str, Callable] = {
    **_ANY_NUMBER,
    **{name: _named(name) for name in (*COMPARISONS, "and", "or", "xor", "max", "min")},
    **{name: _named(name) for name in ("abs", "sqrt", "floor", "ceil")},
    **{name: partial(library, name) for name in (*_IN_THE_LIBRARY.split(), "exp2", "log2")},
    **{function.__name__: function for function in (exp, expm1, log, sin, tanh)},
    **{"div": partial(_divide, "div"), "rem": partial(_divide, "rem"), "pow": power},
    **{"not": operator.invert, "sign": _sign, "complex": Complex},
    **{f"{op}_to": partial(_in_total_order, op) for op in ("lt", "le", "eq")},
    "nextafter": _next_after,
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "cos": lambda x: sin(x, 1),
    "rsqrt": lambda x: 1 / x.to("sqrt"),
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "is_finite": lambda x: abs(x) < np.inf,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: x.to("max", low).to("min", high),
}
COMPLEX: dict[str, Callable] = {
    **_ANY_NUMBER,
    **{"div": operator.truediv, "exp": _complex_exp},
    **{name: operator.attrgetter(name) for name in ("real", "imag")},
    "conj": lambda z: Complex(z.real, -z.imag),
    "abs": lambda z: library("hypot", z.real, z.imag),
    "eq": lambda z, w: z.real.to("eq", w.real) & z.imag.to("eq", w.imag),
    "ne": lambda z, w: z.real.to("ne", w.real) | z.imag.to("ne", w.imag),
}
