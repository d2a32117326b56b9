"""JAX's strict modes, meshes with explicit axes, and export."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import squared_norm

import qojax

Y0S = np.linspace(0.5, 2, 8).reshape(4, 2)


def turning(t, y, rate):
    return rate * jnp.stack([-y[1], y[0]])


def exact(y0s, rate=1.0):
    return y0s @ jnp.array([[jnp.cos(rate), jnp.sin(rate)], [-jnp.sin(rate), jnp.cos(rate)]])


def solved(y0, rate=1.0, solve=qojax.solve, **options):
    return solve(turning, (0, 1), y0, args=rate, **{"conserve": squared_norm} | options)


def test_strict_modes_raise_no_false_alarm(request):
    gc.freeze()  # leak checking collects garbage after every trace
    request.addfinalizer(gc.unfreeze)
    y0, ts = jnp.asarray(Y0S[0]), np.array([0, 0.5, 1])
    expected, slope = exact(y0), jax.grad(lambda a: exact(y0, a).sum())(1.0)
    data = np.array([exact(y0, t) for t in ts])
    crossing = qojax.Event(lambda t, y, _: y[0], terminal=False)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        with jax.debug_nans(True), jax.transfer_guard("disallow"):
            end = solved(y0, save_at="steps", dense=True, event=crossing).evaluate(1.0)
        assert_allclose(end, expected, rtol=1e-7)
        assert_allclose(jax.grad(lambda a: solved(y0, a).y_final.sum())(1.0), slope, rtol=1e-7)
        assert_allclose(qojax.fit(turning, ts, data, y0=y0, args=0.8).args, 1, rtol=1e-7)


def test_strict_modes_still_apply_to_f():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        qojax.solve(lambda t, y, _: y * y[0], (0, 1), Y0S)


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="Equinox fails with this flag there")
def test_a_custom_vjp_in_its_new_form(request):
    before = jax.config.jax_custom_vjp3
    request.addfinalizer(lambda: jax.config.update("jax_custom_vjp3", before))
    jax.config.update("jax_custom_vjp3", True)
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, change: (change,))
    end = lambda a: qojax.solve(lambda t, y, a: -a * same(y), (0, 1), 1.0, args=a).y_final
    assert_allclose(jax.grad(end)(1.0), -np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize("entered", [False, True], ids=["sharded", "set_mesh"])
def test_a_batch_on_explicit_axes_stays_there(entered):
    mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))
    y0s = jax.device_put(Y0S, rows := jax.NamedSharding(mesh, jax.P("x")))
    total = lambda y0s, a: jax.vmap(lambda y0: solved(y0, a, dt=0.01).y_final)(y0s).sum()
    with jax.set_mesh(mesh) if entered else contextlib.nullcontext():
        ends = solved(y0s, solve=qojax.solve_batch, dt=0.01).y_final
        slopes = jax.jit(jax.grad(total, (0, 1)))(y0s, 1.0)
    assert_allclose(ends, exact(Y0S), rtol=1e-8)
    expected = jax.grad(lambda *x: exact(*x).sum(), (0, 1))(Y0S, 1.0)
    for found, wanted in zip(slopes, expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-8)
    assert all(x.sharding.is_equivalent_to(rows, 2) for x in (ends, slopes[0]))


def test_a_batch_keeps_to_the_default_device():
    with jax.default_device(device := jax.devices()[1]):
        assert solved(Y0S, solve=qojax.solve_batch, dt=0.1).y_final.devices() == {device}


def test_export_for_any_size_of_batch():
    ends = jax.jit(jax.vmap(lambda y0: solved(y0, dt=0.01, throw=False).y_final))
    exported = jax.export.export(ends)(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    )
    assert_allclose(exported.call(Y0S[:3]), exact(Y0S[:3]), rtol=1e-8)


def test_products_in_an_invariant_have_full_precision_on_a_gpu():
    form = lambda t, y, _: y @ np.eye(2, dtype=np.float32) @ y
    end = jax.jit(lambda y0: solved(y0, dt=0.1, conserve=form, throw=False).y_final)
    text = jax.export.export(end, platforms=["cuda"])(jnp.ones(2, np.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_qojax_s_own_problems_have_full_precision_on_a_gpu():
    for p in (qojax.problems.attitude(), qojax.problems.propagator(3)):
        text = (
            jax.jit(lambda y, p=p: (p.f(0.0, y, p.args), p.invariants(0.0, y)))
            .lower(p.y0)
            .as_text()
        )
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("jitted", [False, True], ids=["eager", "jit"])
@pytest.mark.parametrize("spread", [False, True], ids=["one device", "automatic axes"])
def test_a_batch_stays_where_it_is_committed(jitted, spread):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[::-1]), "x")
    y0s = jax.device_put(Y0S, jax.NamedSharding(mesh, jax.P("x")) if spread else jax.devices()[1])
    ends = lambda y0s: solved(y0s, solve=qojax.solve_batch, dt=0.01, conserve=None).y_final
    found = (jax.jit(ends) if jitted else ends)(y0s)
    assert found.sharding.is_equivalent_to(y0s.sharding, 2)
    assert_allclose(found, exact(Y0S), rtol=1e-8)


def test_a_whole_batch_is_exported_for_any_size_and_serialised():
    event = qojax.Event(lambda t, y, _: y[0], terminal=False)
    batch = lambda y0s: solved(y0s, solve=qojax.solve_batch, dt=0.01, conserve=None, event=event)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    solution = jax.export.deserialize(jax.export.export(jax.jit(batch))(shape).serialize()).call(
        Y0S
    )
    assert_allclose(solution.y_final, exact(Y0S), rtol=1e-8)
    assert solution.ok.all() and solution.events[0].count.tolist() == [1] * 4
    assert np.all(solution.stats.steps >= 100)


def test_f_sees_numbers_without_jit():
    seen = []

    def f(t, y, rate):
        if not isinstance(y, jax.core.Tracer):
            seen.append(float(t))
        return -rate * y

    with jax.disable_jit():
        end = qojax.solve(f, (0, 0.2), 1.0, args=1.0, steps=2).y_final
    assert end == pytest.approx(np.exp(-0.2), rel=1e-6)
    assert sorted(set(seen)) == pytest.approx([0, 0.05, 0.1, 0.15, 0.2])


_UPGRADES = [f"jax_{name}" for name in ("scan3", "remat3", "custom_jvp3", "enable_custom_prng")]


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="the flags are those of a later JAX")
@pytest.mark.parametrize("flag", [*_UPGRADES, "jax_custom_vjp3"])
def test_values_derivatives_and_fits_under_the_flags_of_the_next_jax(flag, request):
    before = getattr(jax.config, flag)
    request.addfinalizer(lambda: (jax.config.update(flag, before), jax.clear_caches()))
    jax.config.update(flag, True)
    y0, ts = Y0S[0], np.array([0, 0.5, 1])
    end = lambda a: solved(y0, a, event=lambda t, y, _: y[0], rtol=1e-9).t_final
    quarter = np.arctan2(*y0)  # the angle that is left
    assert_allclose(jax.value_and_grad(end)(1.0), (quarter, -quarter), rtol=1e-6)
    data = np.array([exact(y0, t) for t in ts])
    options = {"y0": y0, "args": 0.8, "conserve": squared_norm, "dt": 0.01}
    assert_allclose(qojax.fit(turning, ts, data, **options).args, 1, rtol=1e-7)
