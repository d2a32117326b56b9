"""The tuned route against the plain one, and lowering for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from systems import rotation, squared_norm

import qojax
from qojax._traced import trace, with_literal_indices
from qojax._tuned.one_kernel import as_one_kernel
from qojax._tuned.unroll import unroll

MATRIX = np.array([[3.0, 1, 0], [1, 4, 1], [0, 1, 5]])


@jax.custom_vjp
def _reverse_only(y):
    return y @ y


_reverse_only.defvjp(lambda y: (y @ y, y), lambda y, bar: (2 * bar * y,))


def _unusual_axis(t, y):
    on_host = jax.pure_callback(
        np.cos, jax.ShapeDtypeStruct((3,), y.dtype), y, vmap_method="expand_dims"
    )
    return (
        jnp.linalg.solve(MATRIX + jnp.outer(y, y), y) + jnp.fft.fft(y).real + jnp.sort(y) + on_host
    )


def test_lapack_fft_sort_and_callbacks_inside():
    def f(t, y, args):
        return jnp.cross(_unusual_axis(t, y), y)

    y0s = np.random.default_rng(0).normal(size=(12, 3))
    options = {"conserve": lambda t, y, _: _reverse_only(y), "dt": 0.05}
    plain = qojax.solve_batch(f, (0, 1), y0s, tuned=False, **options).y_final
    assert_allclose(qojax.solve_batch(f, (0, 1), y0s, **options).y_final, plain, atol=1e-12)
    assert_allclose(qojax.solve(f, (0, 1), y0s[0], **options).y_final, plain[0], atol=1e-12)


def test_constant_index_arrays_are_written_into_the_code():
    order, y = np.array([[2, -1], [0, 0]]), jnp.arange(1.0, 4)
    traced = with_literal_indices(trace(lambda y: y[order], y), y)
    assert not traced.constants
    assert_allclose(traced(y), y[order])


def test_a_function_with_a_loop_of_unknown_length():
    def norm(t, y, args):
        return lax.while_loop(
            lambda r: abs(r * r - y @ y) > 1e-15, lambda r: (r + y @ y / r) / 2, 2.0
        )

    y = qojax.solve(rotation, (0, 10), [1, 0], args=(1.0, 0.0), conserve=norm, dt=0.5).y_final
    assert y @ y == pytest.approx(1, abs=1e-14)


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
    jaxpr = jax.make_jaxpr(function)(xs[0], indices[0])

    @jax.jit
    def routes(xs, indices):
        batch = unroll(jaxpr, [xs, indices], [True, True], 5)[0]
        member, one = [xs[2], indices[2]], lambda *x: unroll(jaxpr, x, [False, False], 0)
        alone = (as_one_kernel(one, member) or one(*member))[0]
        return batch, alone, jax.vmap(function)(xs, indices)

    batch, alone, expected = routes(xs, indices)
    assert_allclose(batch, expected, rtol=1e-13)
    assert_allclose(alone, expected[2], rtol=1e-13)


def _spin(t, y, args):
    return args * jnp.roll(y, 1) - args * jnp.roll(y, -1)


ROUTES = {
    "fixed": {"dt": 0.1, "save_at": "steps"},
    "qr": {"dt": 0.1, "projection": qojax.QuasiOrthogonal("qr")},
    "adaptive": {"method": "BS32", "save_at": [0.5], "projection": qojax.Orthogonal()},
    "relaxed to an event": {
        "dt": 0.1,
        "projection": qojax.Relaxation(),
        "event": lambda t, y, _: y[0],
    },
    "implicit": {"dt": 0.1, "method": "ESDIRK324", "projection": qojax.Directional()},
}


@pytest.mark.parametrize("options", ROUTES.values(), ids=ROUTES)
def test_every_route_and_its_gradient_lower_for_cuda(options):
    def loss(rate, y0s):
        solve = lambda y0: qojax.solve(
            _spin, (0, 1), y0, args=rate, conserve=squared_norm, throw=False, **options
        )
        return jnp.sum(jax.vmap(solve)(y0s).ys)

    inputs = jnp.float32(1), jnp.ones((8, 3), jnp.float32)
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        *inputs
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and "xla_cpu" not in text
    assert not [call for call in calls if re.search("callback|lapack|cpu", call)]
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_cpu_gets_one_kernel_unless_it_is_turned_off(monkeypatch):
    def hinted(**options):
        solve = lambda y0: qojax.solve(_spin, (0, 1), y0, args=1.0, dt=0.1, throw=False, **options)
        return "xla_cpu_small_call" in jax.jit(solve).lower(jnp.ones(3)).as_text()

    assert hinted() and not hinted(tuned=False)
    monkeypatch.setenv("QOJAX_TUNED", "0")
    assert not hinted()


def _in_bursts(t, y, end):
    """Slow, but for two bursts whose steps need more iterations; NaN after `end`."""
    rate = 0.1 + 8 * jnp.exp(-((t - 30) ** 2)) + 8 * jnp.exp(-((t - 90) ** 2) / 50)
    return (rate + jnp.sqrt(end - t) / 1e3) * jnp.array([-y[1], y[0]])


@pytest.mark.parametrize("end", [200.0, 57.03])
def test_a_long_run_repeats_the_passes_where_its_hope_fails(end):
    options = {"args": end, "conserve": squared_norm, "dt": 0.1, "throw": False}
    tuned, plain = (
        qojax.solve(_in_bursts, (0, 150), [1.0, 0.0], tuned=tuned, **options)
        for tuned in (True, False)
    )
    assert tuned.status == plain.status and bool(tuned.ok) == (end > 150)
    assert tuned.stats["steps"] == plain.stats["steps"] == min(1500, int(10 * end))
    assert_allclose(tuned.y_final, plain.y_final, atol=1e-12)
    assert_allclose(tuned.stats["max_correction"], plain.stats["max_correction"], rtol=1e-9)
