"""Numbers in `args`, and programs that are known by what they compute."""

import gc
import math
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from systems import compilations

import qojax
from qojax._backend import cache

RATE = 1.0


def slope(f, args=None, **options):
    """`f` at y = 1, by one Euler step."""
    euler = qojax.Tableau([[0]], [1])
    return qojax.solve(f, (0, 1), 1.0, args=args, steps=1, method=euler, **options).y_final - 1


def test_python_integers_neither_wrap_nor_truncate():
    assert slope(lambda t, y, n: y / (1 + 2**-n), 1) == pytest.approx(2 / 3)
    assert slope(lambda t, y, r: y * (4e20 / r**3), 7_000_000) == pytest.approx(4 / 3.43)
    with pytest.raises(OverflowError, match="`args` as floats"):
        slope(lambda t, y, r: y * 4e20 / r**3, 7_000_000)


def test_a_list_of_integers_for_the_members():
    def ends(f):
        return qojax.solve_batch(f, (0, 1), np.zeros(2), args=[1, 2], args_axes=0, steps=1).y_final

    assert_allclose(ends(lambda t, y, n: 2**-n), [0.5, 0.25])
    assert_allclose(ends(lambda t, y, n: jnp.array([3.0, 4, 5])[n]), [4, 5])


def test_numbers_in_args_may_steer_python():
    def f(t, y, args):
        return y * math.sqrt(args["rate"]) * len(range(args["n"])) * {"once": 1}[args["mode"]]

    assert slope(f, {"rate": 4.0, "n": 2, "mode": "once"}) == 4


def test_new_floats_arrays_and_lambdas_do_not_compile_again():
    counts = []
    for rate, end, tolerance in ((1.0, 1, 1e-6), (2.5, 3.0, 1e-9), (0.5, 2, 1e-7)):
        gain = np.full(1, rate)
        f = lambda t, y, args, gain=gain: eqx.error_if(-args["rate"] * (y * gain)[0], y > 9, "big")
        y = qojax.solve(f, (0, end), rate, args={"rate": rate}, rtol=tolerance).y_final
        assert float(y) == pytest.approx(rate * np.exp(-(rate**2) * end), rel=1e-5)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]


class _Model:
    rate = 1.0

    def __call__(self, t, y, args):
        return self.rate * y

    def through_a_global(self, t, y, args):
        return self._rate() * y

    def _rate(self):
        return RATE


def _ways_to_change():
    table, array, module = pd.Series({"k": 1.0}), np.ones(2000), types.ModuleType("settings")
    edited, module.rate, model = lambda t, y, _: y, 1.0, _Model()
    return {
        "class attribute": (_Model(), lambda patch: patch.setattr(_Model, "rate", 2.0)),
        "attribute": (model, lambda _: setattr(model, "rate", 2.0)),
        "global": (_Model().through_a_global, lambda patch: patch.setitem(globals(), "RATE", 2.0)),
        "series": (lambda t, y, _: table["k"] * y, lambda _: table.update({"k": 2.0})),
        "array": (lambda t, y, _: jnp.mean(array * y), lambda _: array.fill(2)),
        "module": (lambda t, y, _: module.rate * y, lambda _: setattr(module, "rate", 2.0)),
        "body": (edited, lambda _: setattr(edited, "__code__", (lambda t, y, _: 2 * y).__code__)),
    }


@pytest.mark.parametrize("way", _ways_to_change())
def test_no_change_is_missed(way, monkeypatch):
    f, change = _ways_to_change()[way]
    assert slope(f) == 1
    change(monkeypatch)
    assert slope(f) == 2


def test_a_changed_custom_derivative_is_not_missed():
    @jax.custom_jvp
    def same(x):
        return x

    gain = [1.0]
    same.defjvp(lambda x, dx: (x[0], gain[0] * dx[0]))
    for gain[0] in (1.0, 3.0):
        assert jax.grad(lambda a: slope(lambda t, y, a: same(a), a))(1.0) == gain[0]


def test_a_custom_derivative_may_close_over_args():
    def norm(t, y, k):
        value = jax.custom_jvp(lambda y: k * y @ y)
        value.defjvp(lambda y, dy: (value(*y), 2 * k * y[0] @ dy[0]))
        return value(y)

    f = lambda t, y, _: jnp.array([-y[1], y[0]])
    y = qojax.solve(f, (0, 1), [1.0, 0], args=2.0, conserve=norm, dt=0.1).y_final
    assert y @ y == pytest.approx(1, abs=1e-15)


def test_callbacks_with_the_same_code_keep_their_own_state():
    def recording(seen):
        return lambda t, y, _: (jax.debug.callback(lambda t: seen.append(t), t), y)[1]

    first, second = [], []
    for seen in (first, second):
        jax.block_until_ready(slope(recording(seen)))
        jax.effects_barrier()
    assert len(first) == len(second) > 0


def test_a_strategy_that_reads_a_changed_variable():
    axis = [0]

    class AlongAnAxis(qojax.Projection):
        def directions(self, step):
            return jnp.eye(2)[axis[0]]

    f, options = (
        lambda t, y, _: jnp.array([-y[1], y[0]]),
        {"t_span": (0, 0.3), "y0": [1.0, 1], "steps": 1},
    )
    plain = qojax.solve(f, **options).y_final
    for axis[0] in (0, 1):
        y = qojax.solve(
            f, conserve=lambda t, y, _: y @ y, projection=AlongAnAxis(), **options
        ).y_final
        assert np.argmax(abs(y - plain)) == axis[0]


def test_a_second_fit_sees_a_changed_variable():
    ts, model = np.linspace(0, 1, 5), _Model()
    for model.rate in (1.0, 2.0):
        fit = qojax.fit(lambda t, y, k: k * model.rate, ts, 3 * ts, args=1.0, y0=0.0, steps=1)
        assert fit.args == pytest.approx(3 / model.rate)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_cache_holds_no_array_and_empties(wrap):
    def solve_once():
        array = jnp.arange(100.0)
        assert slope(wrap(lambda t, y, _: jnp.sum(array * y))) == 4950
        return weakref.ref(array)

    array = solve_once()
    gc.collect()
    assert array() is None
    assert 0 < cache._program.cache_info().currsize <= cache._program.cache_info().maxsize
    if wrap is jax.jit:
        jax.clear_caches()
        assert cache._program.cache_info().currsize == 0


def test_scipys_args_and_a_key_in_the_state():
    with pytest.raises(TypeError, match=r"`args` is a tuple .* args=a in place of"):
        slope(lambda t, y, a: a * y, (-1,))
    with pytest.raises(TypeError, match="`y0` holds a PRNG key.* in `args`"):
        qojax.solve(lambda t, y, _: y, (0, 1), (1.0, jax.random.key(0)))
