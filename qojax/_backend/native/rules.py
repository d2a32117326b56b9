"""What each array primitive does, as a formula for an entry of its result."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import scalars
from .arrays import Array, Arrays, Shape, flat, indices, is_below
from .graph import INDEX, Node, Unsupported

_LARGEST_PRODUCT = 2**24, 2**18  # multiplications outside and inside a time loop; then XLA wins
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_COSTLY = "div", "sqrt", "rsqrt", "exp", "expm1", "log", "sin", "cos", "tanh", "logistic"

# Each takes the arrays' maker, the type of the first result, the operands and the parameters.
RULES: dict[str, Callable] = {}


def _rule(*names: str) -> Callable:
    def register(function: Callable) -> Callable:
        RULES.update((name, function) for name in names)
        return function

    return register


def elementwise(make: Arrays, out: Any, function: Callable, operands: list, cost: int = 1) -> Array:
    shape = out.shape
    spread = [_spread(make, out, x) for x in operands]
    if all(x.entries for x in spread) and make.is_small(shape):
        return make.written_out(
            shape, out.dtype, list(map(function, *(x.entries or () for x in spread)))
        )
    at = lambda i: function(*(x.at(i) for x in spread))  # noqa: E731
    return make.make(shape, out.dtype, at, cost + sum(x.cost for x in spread))


def _spread(make: Arrays, out: Any, x: Array) -> Array:
    return x if x.shape == out.shape else _broadcast(make, out, x, range(len(x.shape)))


def _in_a_loop(make: Arrays, function: Callable, rows: list[tuple]) -> list[Node]:
    """Apply a costly function to many scalars in a loop, whose vectorising repays storing them."""
    shape, dtype = (len(rows),), rows[0][0].dtype
    columns = [make.written_out(shape, dtype, list(x)) for x in zip(*rows, strict=True)]
    (buffer,) = make.buffers(Array(shape, dtype, lambda i: function(*(x.at(i) for x in columns))))
    return [make.graph.load(buffer, k) for k in range(len(rows))]


def _arithmetic(name: str) -> Callable:
    def rule(make: Arrays, out: Any, *operands: Array, **params: Any) -> Array:
        kind = operands[-1].dtype.kind if name == "select_n" else operands[0].dtype.kind
        function = (scalars.COMPLEX if kind == "c" else scalars.REAL).get(name)
        if function is None or any(x is not None for x in params.values()):
            raise Unsupported(name)
        spread = [_spread(make, out, x) for x in operands]
        if name in _COSTLY[3 * make.in_lanes :] and kind == "f" and all(x.entries for x in spread):
            rows = list(zip(*(x.entries or () for x in spread), strict=True))
            distinct = [row for row in dict.fromkeys(rows) if row[-1].op != "constant"]
            if len(distinct) >= 12:
                found = dict(zip(distinct, _in_a_loop(make, function, distinct), strict=True))
                return make.written_out(
                    out.shape, out.dtype, [found.get(x) or function(*x) for x in rows]
                )
        return elementwise(make, out, function, spread, 1 + 11 * (name in _COSTLY[3:]))

    return rule


RULES |= {name: _arithmetic(name) for name in (*scalars.REAL, *scalars.COMPLEX)}


@_rule("conj")
def _conjugate(make: Arrays, out: Any, x: Array, **_: Any) -> Array:
    return _arithmetic("conj")(make, out, _convert(make, out, x))


@_rule("convert_element_type")
def _convert(make: Arrays, out: Any, x: Array, **_: Any) -> Array:
    function = lambda entry: scalars.convert(entry, out.dtype)  # noqa: E731
    return x if x.dtype == out.dtype else elementwise(make, out, function, [x])


@_rule("bitcast_convert_type")
def _bitcast(make: Arrays, out: Any, x: Array, new_dtype: Any) -> Array:
    if x.dtype.itemsize != scalars.real_dtype(new_dtype).itemsize:
        raise Unsupported(new_dtype)
    return elementwise(make, out, lambda entry: entry.astype(new_dtype, "bitcast"), [x])


@_rule("integer_pow")
def _integer_pow(make: Arrays, out: Any, x: Array, y: int) -> Array:
    return elementwise(make, out, lambda entry: scalars.integer_power(entry, y), [x])


@_rule("round")
def _round(make: Arrays, out: Any, x: Array, rounding_method: Any) -> Array:
    op = "roundeven" if rounding_method.name == "TO_NEAREST_EVEN" else "round"
    return elementwise(make, out, lambda entry: entry.to(op), [x])


@_rule("iota")
def _iota(make: Arrays, out: Any, dimension: int, **_: Any) -> Array:
    at = lambda i: scalars.convert(make.graph.index(i[dimension]), out.dtype)  # noqa: E731
    return make.make(out.shape, out.dtype, at)


@_rule("empty", "empty2")
def _empty(make: Arrays, out: Any, **_: Any) -> Array:
    if not make.is_small(out.shape):
        return make.in_memory(out.shape, out.dtype, make.new(out.shape, out.dtype))
    return _broadcast(make, out, make.constant(0, out.dtype), broadcast_dimensions=())


def _view(make: Arrays, shape: Shape, x: Array, source: Callable) -> Array:
    return make.make(shape, x.dtype, lambda i: x.at(tuple(source(i))), x.cost)


@_rule("broadcast_in_dim")
def _broadcast(make: Arrays, out: Any, x: Array, broadcast_dimensions: Any, **_: Any) -> Array:
    if x.entries and len(x.entries) == 1 and make.is_small(out.shape):
        return make.written_out(out.shape, x.dtype, x.entries * out.size)
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    x = make.stored(x) if out.size > math.prod(x.shape) else x
    return _view(make, out.shape, x, lambda i: [i[axis] if n > 1 else 0 for axis, n in pairs])


@_rule("reshape", "squeeze")
def _reshape(make: Arrays, out: Any, x: Array, dimensions: Any = None, **params: Any) -> Array:
    shape = out.shape
    if params and dimensions is not None:
        x = _transpose(make, None, x, dimensions)
    if x.entries is not None:
        return make.written_out(shape, x.dtype, x.entries)
    long = [axis for axis, n in enumerate(shape) if n > 1]
    if x.buffers is None and [shape[k] for k in long] == [n for n in x.shape if n > 1]:
        places = iter(long)
        axes = [next(places) if n > 1 else None for n in x.shape]
        return _view(make, shape, x, lambda i: [0 if k is None else i[k] for k in axes])
    if x.buffers is None and len(x.shape) == 1 and not x.cost:
        return _view(make, shape, x, lambda i: [flat(i, shape)])
    return make.in_memory(shape, x.dtype, make.buffers(x))


@_rule("transpose")
def _transpose(make: Arrays, out: Any, x: Array, permutation: Sequence[int]) -> Array:
    back, shape = np.argsort(permutation).tolist(), tuple(x.shape[k] for k in permutation)
    return _view(make, shape, x, lambda i: [i[k] for k in back])


@_rule("rev")
def _reverse(make: Arrays, out: Any, x: Array, dimensions: Sequence[int]) -> Array:
    ends = [(-1, n - 1) if axis in dimensions else (1, 0) for axis, n in enumerate(x.shape)]
    return _strided(make, x.shape, x, *zip(*ends, strict=True)) if ends else x


def _strided(make: Arrays, shape: Shape, x: Array, steps: Sequence, starts: Sequence) -> Array:
    triples = lambda i: zip(i, steps, starts, strict=True)  # noqa: E731
    return _view(make, shape, x, lambda i: [k * step + start for k, step, start in triples(i)])


@_rule("slice")
def _slice(make: Arrays, out: Any, x: Array, start_indices: Any, strides: Any, **_: Any) -> Array:
    return _strided(make, out.shape, x, strides or [1] * len(x.shape), start_indices)


@_rule("split")
def _split(make: Arrays, out: Any, x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    ones, zeros, sizes = [1] * len(x.shape), [0] * len(x.shape), list(map(int, sizes))
    pairs = zip(sizes, itertools.accumulate(sizes, initial=0), strict=False)
    return [
        _strided(make, _with(x.shape, axis, n), x, ones, _with(zeros, axis, k)) for n, k in pairs
    ]


@_rule("unstack")
def _unstack(make: Arrays, out: Any, x: Array, axis: int) -> list[Array]:
    row = lambda k: _view(make, out.shape, x, lambda i: (*i[:axis], k, *i[axis:]))  # noqa: E731
    return list(map(row, range(x.shape[axis])))


def _with(values: Sequence, place: int, value: Any) -> tuple:
    return *values[:place], value, *values[place + 1 :]


@_rule("concatenate")
def _concatenate(make: Arrays, out: Any, *xs: Array, dimension: int) -> Array:
    def at(index: tuple) -> scalars.Scalar:
        i = index[dimension]
        for x in xs:
            if is_below(i, x.shape[dimension]):
                return x.at(_with(index, dimension, i))
            i -= x.shape[dimension]

    return make.make(out.shape, out.dtype, at, 2 * len(xs) - 2 + max(x.cost for x in xs))


@_rule("stack")
def _stack(make: Arrays, out: Any, *xs: Array, axis: int) -> Array:
    shape, source = _with(out.shape, axis, 1), lambda i: (*i[:axis], *i[axis + 1 :])
    rows = [Array(shape, x.dtype, lambda i, x=x: x.at(source(i)), x.cost) for x in xs]
    return _concatenate(make, out, *rows, dimension=axis)


@_rule("tile")
def _tile(make: Arrays, out: Any, x: Array, reps: Any) -> Array:
    x = make.stored(x)
    wrapped = lambda i, n: i.to("rem", n) if type(i) is Node else i % n  # noqa: E731
    return _view(make, out.shape, x, lambda i: map(wrapped, i, x.shape))


@_rule("pad")
def _pad(make: Arrays, out: Any, x: Array, filler: Array, padding_config: Any) -> Array:
    lows, _, gaps = ([int(row[k]) for row in padding_config] for k in range(3))
    if any(gaps):
        shape = tuple(max(n + gap * (n - 1), 0) for n, gap in zip(x.shape, gaps, strict=True))
        blank = _view(make, shape, filler, lambda _: ())
        spread = lambda i: (tuple(k * (gap + 1) for k, gap in zip(i, gaps, strict=True)), None)  # noqa: E731
        x = _updated(make, blank, x, spread, [])

    def at(index: tuple) -> scalars.Scalar:
        index = tuple(i - low for i, low in zip(index, lows, strict=True))
        inside = (
            not is_below(i, 0) and is_below(i, n) for i, n in zip(index, x.shape, strict=True)
        )
        return x.at(index) if all(inside) else filler.at(())

    return make.make(out.shape, out.dtype, at, x.cost + 2)


def _start(node: Node, highest: int) -> tuple[Node, Node]:
    """Return an index clamped to its range, and whether it was already in range."""
    clamped = node.astype(INDEX).to("max", 0).to("min", highest)
    return clamped, clamped.to("eq", node.astype(INDEX))


def _corner(starts: Sequence[Array], whole: Shape, part: Shape) -> Callable:
    triples = zip(starts, whole, part, strict=True)
    corner = [_start(x.at(()), n - size)[0] if n > size else 0 for x, n, size in triples]
    return lambda index: tuple(i + start for i, start in zip(index, corner, strict=True))


@_rule("dynamic_slice")
def _dynamic_slice(make: Arrays, out: Any, x: Array, *starts: Array, **_: Any) -> Array:
    return _view(make, out.shape, make.stored(x), _corner(starts, x.shape, out.shape))


@_rule("dynamic_update_slice")
def _dynamic_update(make: Arrays, out: Any, x: Array, update: Array, *starts: Array) -> Array:
    place = _corner(starts, x.shape, update.shape)
    return _updated(make, x, update, lambda i: (place(i), None), starts)


def _updated(
    make: Arrays, x: Array, new: Array, place: Callable, causes: Sequence, join: Any = None
) -> Array:
    """Put each entry of `new` at `place(index)[0]` in x, unless `place(index)[1]` is false."""

    def result(index: tuple, valid: Node | None, old: scalars.Scalar) -> scalars.Scalar:
        value = join(old, new.at(index)) if join else new.at(index)
        return value if valid is None else scalars.select(valid, value, old)

    known = all(y.entries and all(n.op == "constant" for n in y.entries) for y in causes)
    if known and make.is_small(x.shape) and make.is_small(new.shape):
        entries = list(map(x.at, indices(x.shape)))
        for index in indices(new.shape):
            target, valid = place(index)
            entries[flat(target, x.shape)] = result(index, valid, entries[flat(target, x.shape)])
        return make.written_out(x.shape, x.dtype, entries)
    graph, buffers = make.graph, [make.graph.copy(buffer) for buffer in make.buffers(x)]

    def visit(index: tuple) -> None:
        target, valid = place(index)
        at = graph.index(flat(target, x.shape))
        old = scalars.joined([graph.state("load", (at,), y, y.dtype) for y in buffers])
        make.write(buffers, at, result(index, valid, old))

    make.sweep(new.shape, visit, parallel=not any(y.shape for y in causes))
    return make.in_memory(x.shape, x.dtype, buffers)


def _windows(x: Array, starts: Array, sizes: Sequence[int], numbers: Sequence) -> Callable:
    """For a gather or a scatter, map an index of the windows to one of x, and whether it is in x.

    `numbers` are the dimension numbers, which have the same order for both.
    """
    window_axes, dropped, started, batched, batched_starts = numbers
    kept = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *batched)]

    def place(index: tuple) -> tuple[tuple, Node | None]:
        batch = [i for axis, i in enumerate(index) if axis not in window_axes]
        target, valid = [0] * len(x.shape), None
        for axis, own in zip(kept, window_axes, strict=True):
            target[axis] = index[own]
        for axis, own in zip(batched, batched_starts, strict=True):
            target[axis] = batch[own]
        for k, axis in enumerate(started):
            start, inside = _start(starts.at((*batch, k)), x.shape[axis] - sizes[axis])
            target[axis], valid = start + target[axis], inside if valid is None else valid & inside
        return tuple(target), valid

    return place


@_rule("gather")
def _gather(make: Arrays, out: Any, x: Array, starts: Array, **params: Any) -> Array:
    x, fills = make.stored(x), params["mode"].name == "FILL_OR_DROP"
    place = _windows(x, starts, params["slice_sizes"], params["dimension_numbers"])
    filler = make.constant(params["fill_value"], x.dtype).at(()) if fills else None

    def at(index: tuple) -> scalars.Scalar:
        source, valid = place(index)
        return scalars.select(valid, x.at(source), filler) if fills and valid else x.at(source)

    return make.make(out.shape, out.dtype, at, 3 + starts.cost)


def _scatter(op: str | None) -> Callable:
    def rule(make: Arrays, out: Any, x: Array, starts: Array, new: Array, **params: Any) -> Array:
        if op is None and params["update_jaxpr"] is not None:
            raise Unsupported("x.at[i].apply")
        numbers = params["dimension_numbers"]
        own, dropped = iter(numbers[0]), (*numbers[1], *numbers[3])
        sizes = [1 if axis in dropped else new.shape[next(own)] for axis in range(len(x.shape))]
        place, clips = _windows(x, starts, sizes, numbers), params["mode"].name == "CLIP"
        target = (lambda i: (place(i)[0], None)) if clips else place
        return _updated(make, x, new, target, [starts], op and scalars.REAL[op])

    return rule


RULES |= {f"scatter-{op}": _scatter(op) for op in ("add", "sub", "mul", "min", "max")}
RULES["scatter"] = _scatter(None)


def _merger(*groups: Sequence[int]) -> Callable:
    """Return a function that joins one index for each group of axes into an index of all."""
    order = np.argsort([axis for group in groups for axis in group]).tolist()
    return lambda joined: tuple([joined[k] for k in order])


def _reduction(fold: str) -> Callable:
    def rule(make: Arrays, out: Any, x: Array, axes: Sequence[int], **_: Any) -> Array:
        if x.dtype.kind != "b" if fold in ("and", "or") else x.dtype.kind == "c" and fold != "add":
            raise Unsupported(fold)
        axes, long = sorted(axes), [axis for axis, n in enumerate(x.shape) if n > 4]
        merged = _merger([axis for axis in range(len(x.shape)) if axis not in axes], axes)
        term, over = lambda i, j: x.at(merged(i + j)), tuple(x.shape[axis] for axis in axes)
        return make.reduce(fold, out.shape, x.dtype, over, term, x.cost, set(long[-1:]) <= {*axes})

    return rule


RULES |= {f"reduce_{name}": _reduction(fold) for name, fold in _FOLDS.items()}


def _arg_reduction(fold: str) -> Callable:
    def rule(make: Arrays, out: Any, x: Array, axes: Sequence[int], index_dtype: Any) -> Array:
        x, (axis,) = make.stored(x), axes
        best = make.stored(_reduction(fold)(make, out, x, axes))

        def at(index: tuple) -> Node:
            entry, place = x.at(index), make.graph.index(index[axis]).astype(index_dtype)
            found = entry.to("eq", best.at((*index[:axis], *index[axis + 1 :])))
            return found.to("or", entry.to("ne", entry)).select(place, x.shape[axis])

        return _reduction("min")(make, out, Array(x.shape, np.dtype(index_dtype), at, 3), axes)

    return rule


RULES |= {"argmax": _arg_reduction("max"), "argmin": _arg_reduction("min")}


@_rule("dot_general")
def _product(make: Arrays, out: Any, *factors: Array, dimension_numbers: Any, **_: Any) -> Array:
    summed, batch = dimension_numbers
    over = tuple(factors[0].shape[axis] for axis in summed[0])
    work, arrays = math.prod(over) * out.size, [math.prod(x.shape) for x in (*factors, out)]
    if work > max(_LARGEST_PRODUCT[make.graph.hot], 16 * max(arrays)):
        raise Unsupported("a large matrix product")
    readers, used = [], len(batch[0])
    for side, x in enumerate(factors):
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed[side], *batch[side])]
        x = make.stored(x) if math.prod(x.shape) < work else x
        readers.append((x, _merger(batch[side], free, summed[side]), used, used + len(free)))
        used += len(free)
    largest = int(math.prod(factors[1].shape) >= math.prod(factors[0].shape))
    last = len(factors[largest].shape) - 1 in summed[largest]

    def term(i: tuple, j: tuple) -> scalars.Scalar:
        left, right = (x.at(at(i[: len(batch[0])] + i[a:b] + j)) for x, at, a, b in readers)
        return scalars.convert(left, out.dtype) * scalars.convert(right, out.dtype)

    cost = sum(x.cost for x, *_ in readers)
    return make.reduce("add", out.shape, out.dtype, over, term, cost, last)
