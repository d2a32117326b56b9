"""The tuned route's rewriting of programs, against JAX's own evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from qojax._jax.primitives import ELEMENTWISE, has_known_parameters
from qojax._jax.route import hot_loop
from qojax._jax.summing import sums
from qojax._jax.traced import keyed, trace
from qojax._jax.tuned import arrays, rules
from qojax._jax.tuned.one_kernel import NEEDS_HINT
from qojax._jax.tuned.unroll import unroll

MATRIX = np.array([[3.0, 1, 0], [1, 4, 1], [0, 1, 5]])


def _routes(function, *batches, state_size=4):
    """`function` in a hot loop: for a batch, for its third member alone, and under `vmap`."""

    def looped(*x):
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *x))
        return hot_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, function(*x)), (0, blank))[1]

    third = [batch[2] for batch in batches]
    jaxpr, count = jax.make_jaxpr(looped)(*third), len(batches)
    return (
        jax.jit(lambda *x: unroll(jaxpr, x, [True] * count, len(x[0]), state_size))(*batches),
        jax.jit(lambda *x: unroll(jaxpr, x, [False] * count, 0, state_size, NEEDS_HINT))(*third),
        jax.tree.leaves(jax.jit(jax.vmap(function))(*batches)),
    )


OPERATIONS = {
    "rearranging": lambda x, i: jnp.concatenate(
        [
            jnp.roll(x, 1),
            jnp.tile(x[::-2], 2),
            lax.pad(x, 7.0, [(-1, 2, 1)]),
            jnp.outer(x, x[:2]).T.ravel(),
        ]
    ),
    "indexing": lambda x, i: x[np.array([3, 0, 0])].at[np.array([1, 1])].add(x[:2]).at[0].set(x[i]),
    "dynamic": lambda x, i: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, [i], [2]) * 3, [2 - i]
    ),
    "out of bounds": lambda x, i: (
        x.at[np.array([1, 9])].get(mode="fill", fill_value=5.0) + x.at[9].get()
    ),
    "scatter": lambda x, i: (
        jnp.zeros(4).at[jnp.array([i, 1, i])].add(x[:3]).at[np.array([0, 2])].max(x[:2])
    ),
    "products": lambda x, i: jnp.einsum("ab,cb,a->ac", x.reshape(2, 2), MATRIX[:, :2], x[1:3]),
    "reductions": lambda x, i: jnp.array(
        [x.max(), x.prod(), x.argmax(), x.argmin(), (x > 0).sum(), x.cumsum()[2]]
    ),
    "pairs": lambda x, i: (lambda d: d / (d**2 + d * d + abs(d) + 1) + d**3)(x[:, None] - x),
    "powers": lambda x, i: (
        abs(x) ** -1.5 + x**3 + x**-2 + abs(x) ** 0.3 + lax.rsqrt(x * x) + x**i + x**0
    ),
    "complex": lambda x, i: jnp.abs(jnp.exp(1j * x) * (x + 2j) ** 2 / (1 + 1j * x[::-1]).conj()),
    "integers": lambda x, i: (
        x * (i // 2 + i % 2 + (i << 1) + jnp.arange(4) // 3) + jnp.floor(x).astype(int)
    ),
    "branches": lambda x, i: (
        lax.switch(i, [jnp.sin, jnp.tanh, lambda x: x / 2], x) + jnp.clip(x, 0, 1)
    ),
    "loops": lambda x, i: (
        lax.fori_loop(0, i, lambda k, x: jnp.cos(x) + k, x)
        + lax.scan(lambda c, v: (c / 2 + v, c), 1.0, x, reverse=True)[1]
    ),
    "counted loops": lambda x, i: lax.fori_loop(
        0, 3, lambda k, a: jnp.cos(a) * a[k] + i, jnp.outer(x, x)
    )[0],
    "long arrays": lambda x, i: (
        jnp.tanh(jnp.outer(np.linspace(0, 1, 40), x)).sum(0)
        + jnp.interp(x, np.arange(30.0), np.arange(30.0) ** 2)
    ),
    "random": lambda x, i: x + jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (4,)),
    "empty": lambda x, i: jnp.concatenate([x[:0], x]) + x[:0].sum(),
}


@pytest.mark.parametrize("function", OPERATIONS.values(), ids=OPERATIONS)
def test_unrolling_keeps_the_meaning(function):
    xs, indices = np.random.default_rng(1).normal(size=(5, 4)), np.array([0, 1, 2, 1, 0])
    (batch,), (alone,), (expected,) = _routes(function, xs, indices)
    assert_allclose(batch, expected, rtol=1e-13)
    assert_allclose(alone, expected[2], rtol=1e-13)


def _primitive(name):
    return lambda *x: getattr(lax, name)(*x[: 2 if name in _BINARY else 1])


_BINARY = "add sub mul div rem atan2 pow max min eq ne lt le gt ge complex".split()  # noqa: SIM905
_UNARY = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p
logistic rsqrt sin sinh sqrt square tan tanh is_finite""".split()  # noqa: SIM905
# Each maps three vectors of four entries and an index to another such vector, without rounding.
EXACT = [
    *map(_primitive, ("abs", "neg", "sign", "ceil", "floor", "round", "stop_gradient")),
    lambda a, b, c, i: jnp.where((a < b) & ~(b >= c) | ((a == 0) ^ (c > 0)), a, c),
    lambda a, b, c, i: lax.select_n(jnp.arange(4) % 3, a, b, c),
    lambda a, b, c, i: lax.complex(a, b).conj().imag,
    lambda a, b, c, i: lax.complex(a, b).real,
    lambda a, b, c, i: jnp.concatenate([a[1:3], b[::-2]]),
    lambda a, b, c, i: jnp.stack([a, b]).T.reshape(2, 1, 4)[1].squeeze(0),
    lambda a, b, c, i: jnp.stack(jnp.unstack(a)[::-1]).copy(),
    lambda a, b, c, i: jnp.tile(jnp.split(a, 2)[1], 2),
    lambda a, b, c, i: lax.pad(a, b[0], [(-1, -2, 1)]),
    lambda a, b, c, i: jnp.broadcast_to(lax.dynamic_slice(a, [i], [2]), (2, 2)).ravel(),
    lambda a, b, c, i: a[np.array([3, 0, 0, 2])],
    lambda a, b, c, i: a.at[np.array([2, 0])].set(b[:2]),
    lambda a, b, c, i: a.at[1].apply(jnp.negative),
    lambda a, b, c, i: lax.optimization_barrier((a, b))[1],
    lambda a, b, c, i: a.astype(np.float32).astype(float),
]
ROUNDED = [
    *map(_primitive, _UNARY + _BINARY),
    *(lambda a, *_, p=p: a**p for p in (0, 2, 3, -1, -4, 0.5, -0.5, 1.5, -1.5, 2.0, -3.0, 0.3)),
    *(lambda a, *_, k=k: (a * k, k * a, a / k, k / a, k - a) for k in (0.0, -0.0, 1.0, np.inf)),
    lambda a, b, c, i: (lax.clamp(a, b, c), jnp.log2(a), jax.grad(lambda x: jnp.arcsin(x[0]))(a)),
    lambda a, b, c, i: (a.prod(), (a > b).all(), (a > b).any(), a.argmax()),
]
# XLA reduces in any order, with or without the initial value, so a zero may have either sign.
SUMS = [
    lambda a, b, c, i: (a.max(), a.min(), a.sum(), a @ b, jnp.outer(a, b).sum(0), a + 0.0, a - 0.0),
    lambda a, b, c, i: lax.reduce((a, b), (0.0, 0.0), lambda x, y: (x[0] + y[0], x[1] + y[1]), [0]),
    lambda a, b, c, i: a.at[np.array([1, 1])].add(b[:2]),
    lambda a, b, c, i: jax.grad(lambda x: x[0] * b[0] + x[0] * c[0])(a),
]
SPECIAL = np.array([np.nan, 0.0, -0.0, np.inf, -np.inf, 1, -1, 0.5, -2.5, 3, 0.25, -0.75])


def _random_program(seed):
    def program(*inputs):
        random, (*pool, index) = np.random.default_rng(seed), inputs

        def drawn(operations):
            for choice in random.permutation(len(operations)):
                yield operations[choice](
                    *(pool[k] for k in random.choice(len(pool), 3, False)), index
                )

        pool.extend(drawn(EXACT))
        return [*pool, *drawn(ROUNDED)], list(drawn(SUMS))

    return program


def _primitives(jaxpr):
    inner = (_primitives(sub) for sub in jax.extend.core.subjaxprs(jaxpr))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


def test_random_programs_use_every_rule():
    used = _primitives(jax.make_jaxpr(_random_program(0))(*np.ones((3, 4)), 1).jaxpr)
    others = {"add_any", "iota", "dot_general", "reduce", "gather", "scatter", "scatter-add"}
    ruled = {*ELEMENTWISE, *rules._REARRANGEMENTS, *rules._REDUCTIONS, *others, "dynamic_slice"}
    newer = set() if hasattr(lax, "log2") else {"log2", "one_minus_square"}
    assert ruled - used <= newer


@pytest.mark.parametrize(("seed", "state_size"), [(0, 4), (1, 4), (2, 4), (3, 40)])
def test_random_programs(seed, state_size):
    random, program = np.random.default_rng(seed), _random_program(seed)
    inputs = *random.choice(SPECIAL, (3, 64, 4)), random.integers(-1, 5, 64)
    signed = len(jax.tree.leaves(jax.eval_shape(program, *(x[0] for x in inputs))[0]))
    for place, results in enumerate(
        zip(*_routes(program, *inputs, state_size=state_size), strict=True)
    ):
        batch, alone, expected = map(np.asarray, results)
        for found, right in ((batch, expected), (alone, expected[2])):
            assert_allclose(found, right, rtol=1e-13, atol=1e-15, err_msg=f"result {place}")
            if place < signed and right.dtype.kind == "f":
                signs = (np.signbit(x) & (right == 0) for x in (found, right))
                assert_array_equal(*signs, err_msg=f"result {place}")


@pytest.mark.parametrize("size", [18, 30, 64, 131])
def test_long_sums_and_rows_at_each_members_own_place(size):
    def function(rows, x, i):
        totals = [*sums([x, x * rows[0], jnp.arange(size, dtype=float)]), rows.sum()]
        written = lax.dynamic_update_index_in_dim(rows, x, i, 0)
        return jnp.stack(totals), rows.sum(1), (rows[:, :, None] * x[:2]).sum((1, 2)), written

    random = np.random.default_rng(size)
    rows, x = (random.integers(-99, 99, (5, *shape)) * 1.0 for shape in ((3, size), (size,)))
    results = _routes(function, rows, x, np.array([0, 2, 1, 7, -1]), state_size=size)
    for batch, alone, expected in zip(*results, strict=True):
        assert_array_equal(batch, expected)
        assert_array_equal(alone, expected[2])


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_products_of_matrices_that_stay_whole(unit):
    def function(a, b):
        return a @ b, jnp.einsum("ij,ik->ijk", a, b), jnp.einsum("ji,ji->i", a, b), a @ b[0]

    a, b = unit * np.random.default_rng(0).integers(-9, 9, (2, 5, 6, 6))
    for batch, alone, expected in zip(*_routes(function, a, b, state_size=36), strict=True):
        assert_array_equal(batch, expected)
        assert_array_equal(alone, expected[2])


def test_sums_and_products_over_the_components_of_many_vectors():
    def function(x, turn):
        return x.sum(1), x.T.sum(0), (x > 0).sum(1), x @ turn, jnp.einsum("ij,ij->i", x, x[::-1])

    x, turn = (np.random.default_rng(0).integers(-9, 9, (3, n, 3)) * 1.0 for n in (1500, 3))
    for batch, alone, expected in zip(*_routes(function, x, turn, state_size=4500), strict=True):
        assert_array_equal(batch, expected)
        assert_array_equal(alone, expected[2])


def test_stencils_and_transcendental_functions_on_a_grid():
    def function(u):
        jump = u - jnp.roll(u, 1, 1)
        names = sorted(name for name in arrays._TRANSCENDENTAL - {"pow"} if hasattr(lax, name))
        values = [getattr(lax, name)(abs(jump)).ravel() for name in names]
        powers = abs(jump) ** 1.4, 2.0**jump, abs(u) ** u[0, 0]
        return values, powers, jnp.sum(jump[1:] * u[:-1]), jnp.exp(1j * jump).T.reshape(2, -1)

    u = np.random.default_rng(0).normal(size=(3, 6, 7))
    for batch, alone, expected in zip(*_routes(function, u, state_size=42), strict=True):
        assert_allclose(batch, expected, rtol=1e-13)
        assert_allclose(alone, expected[2], rtol=1e-13)


def _angles(random):
    sizes = random.choice([-1, 1], 4000) * 10 ** random.uniform(-9, 5, 4000)
    return np.concatenate([sizes, np.arange(-500, 500) * np.pi / 4])


@pytest.mark.parametrize("shape", [(-1, 4), (5, -1)], ids=["scalars", "arrays"])
def test_sines_and_cosines_are_within_three_roundings(shape):
    far = np.geomspace(1e5, 1e300, 1000)
    x = np.concatenate([_angles(np.random.default_rng(0)), far]).reshape(shape)
    batch, _, expected = _routes(lambda x: (jnp.sin(x), jnp.cos(x)), x)
    assert not np.array_equal(batch, expected), "the route no longer has its own"
    for found, right in zip(batch, (np.sin(x), np.cos(x)), strict=True):
        allowed = np.where(x < 1e5, 3 * np.spacing(abs(right)), 2 * np.spacing(x))
        assert (abs(found - right) <= allowed).all()
    assert_allclose(np.hypot(*batch), 1, rtol=1e-15)


def test_offsets_between_all_pairs_of_many_bodies():
    def function(q, weights):
        apart = q[:, None] - q[None]
        squares = jnp.sum(apart**2, -1) + 1
        turned = apart[..., ::-1] * np.array([1, -1, 2]) + (apart > 0)
        return (
            jnp.sum(apart * squares[..., None] ** -1.5 * weights[:, None], 1),
            jax.grad(lambda q: jnp.sum(jnp.linalg.norm(q[:, None] - q + 0.5, axis=-1)))(q),
            (turned.sum(), turned.sum((0, 1)), turned.sum((0, 2)), turned[::-1].max(0)),
            (
                turned[..., 1],
                turned[2::3, :5, ::2],
                turned[..., :0],
                apart[..., None] * weights[:2],
            ),
            jnp.sin(apart) + jnp.outer(squares, q[0]).reshape(apart.shape),
        )

    random = np.random.default_rng(0)
    results = _routes(
        function, random.normal(size=(3, 40, 3)), random.random((3, 40)), state_size=120
    )
    for batch, alone, expected in zip(*results, strict=True):
        assert_allclose(batch, expected, rtol=1e-12, atol=1e-12)
        assert_allclose(alone, expected[2], rtol=1e-12, atol=1e-12)


def test_an_unknown_parameter_is_not_guessed_at():
    (equation,) = jax.make_jaxpr(lambda x: lax.rev(x, [0]))(jnp.ones(3)).eqns
    strange = equation.replace(params=equation.params | {"shifted": 1})
    assert has_known_parameters(equation) and not has_known_parameters(strange)
    assert rules.unrolled(None, strange, [np.empty(3, object)]) is None


def test_constant_index_arrays_are_written_into_the_code():
    order, y = np.array([[2, -1], [0, 0]]), jnp.arange(1.0, 4)
    traced = keyed(trace(lambda y: y[order], y))
    assert not traced.constants
    assert_allclose(traced(y), y[order])
