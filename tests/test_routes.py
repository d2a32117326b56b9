"""Whole solves, native against XLA, and lowering for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from systems import repeats, rotation, squared_norm

import qojax
from qojax._backend import program
from qojax._backend.compat import Target, equations
from qojax._backend.sweeps import run_loops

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


def test_a_function_with_a_loop_of_unknown_length():
    def norm(t, y, args):
        return lax.while_loop(
            lambda r: abs(r * r - y @ y) > 1e-15, lambda r: (r + y @ y / r) / 2, 2.0
        )

    y = qojax.solve(rotation, (0, 10), [1, 0], args=(1.0, 0.0), conserve=norm, dt=0.5).y_final
    assert y @ y == pytest.approx(1, abs=1e-14)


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


@pytest.mark.parametrize("name", repeats(ROUTES, "qr"))
def test_every_route_and_its_gradient_lower_for_cuda(name):
    options = ROUTES[name]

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
    assert "stablehlo.while" in text and "qojax_solve" not in calls
    assert not [call for call in calls if re.search("callback|lapack|cpu", call)]
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"steps": 100}, 1550), ({"rtol": 1e-6, "save_at": [0.3, 0.5]}, 2850)],
    ids=["fixed", "adaptive"],
)
def test_the_traced_program_stays_small(options, most):
    def solve(y0):
        return qojax.solve(
            _spin, (0, 1), y0, args=1.0, conserve=squared_norm, throw=False, **options
        )

    (call,) = (x for x in equations(jax.make_jaxpr(solve)(jnp.ones(6))) if "program" in x.params)
    own = call.params["program"]
    whole = jax.make_jaxpr(lambda *x: run_loops(own.traced[0], x))(*own.operands)
    distinct = {id(equation): equation for equation in equations(whole)}.values()
    names = [equation.primitive.name for equation in distinct]
    assert len(names) < most and names.count("qr") == 1
    lengths = [x.params["length"] for x in distinct if x.primitive.name == "scan"]
    assert (100 in lengths) == ("steps" in options)


def _in_bursts(t, y, args):
    """Slow, but for two bursts whose steps only the robust projection can take; NaN after `end`."""
    end, height = args
    rate = 0.1 + height * (jnp.exp(-((t - 3) ** 2)) + jnp.exp(-((t - 9) ** 2) / 5))
    return (rate + jnp.sqrt(end - t) / 1e3) * jnp.array([-y[1], y[0]])


def _bursts(heights, **options):
    """The gradient of a batch with easy, hard and failing members, and the batch."""

    def loss(heights):
        def solve(end, height):
            options.update(
                conserve=squared_norm, dt=0.1, save_at=[2.95, 3.33, 9.01, 14], throw=False
            )
            return qojax.solve(_in_bursts, (0, 15), [1.0, 0], args=(end, height), **options)

        solution = jax.vmap(solve)(jnp.array([20, 20, 20, 20, 9.53, 20]), heights)
        return jnp.sum(solution.ys[:, :3, 0]), solution

    return jax.jit(jax.grad(loss, has_aux=True))(heights)


HEIGHTS = np.array([1, 19, 20, 0.5, 19.5, 18])


@pytest.fixture(scope="module")
def all_robust():
    return _bursts(HEIGHTS, projection=qojax.QuasiOrthogonal("qr"), tuned=False)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_hard_steps_of_hard_members_are_the_robust_ones(platform, all_robust, monkeypatch):
    if platform == "accelerator":  # its code, run on the CPU
        run = program.route.run
        monkeypatch.setattr(program.route, "run", lambda job, _, *x: run(job, Target(), *x))
    gradient, solution = _bursts(HEIGHTS, checkpoints=40)

    expected_gradient, expected = all_robust
    assert np.array_equal(solution.status, [0, 0, 0, 0, qojax.Status.NON_FINITE, 0])
    assert np.array_equal(solution.stats.steps, expected.stats.steps)
    assert_allclose(solution.ys, expected.ys, atol=1e-12)
    assert_allclose(solution.stats.max_correction, expected.stats.max_correction, rtol=1e-6)
    assert_allclose(gradient, expected_gradient, atol=1e-11)


def test_a_table_lookup_and_a_root_finder_inside():
    """From JAX 0.12 on these are high-level primitives, which are lowered apart."""
    grid = np.linspace(-2, 2, 5)

    def f(t, y, rate):
        rate = lax.custom_root(
            lambda x: 2 * x - rate, rate, lambda *_: rate / 2, lambda g, b: b / g(1.0)
        )
        return jnp.interp(t, grid, 4 * grid) * rate * jnp.array([-y[1], y[0]])

    def end(rate):
        norm = lambda t, y, _: jnp.interp(y @ y, grid, grid)
        starts = np.tile([1.0, 0.0], (12, 1))
        return qojax.solve_batch(f, (0, 1), starts, args=rate, conserve=norm, dt=0.02).y_final[0, 1]

    assert_allclose(jax.value_and_grad(end)(1.0), (np.sin(1), np.cos(1)), atol=1e-6)


def test_long_members_go_in_turn_and_a_failure_stays_its_own():
    def f(t, u, end):
        flux = u * u + u * jnp.roll(u, -1) + jnp.roll(u, -1) ** 2
        return jnp.sqrt(end - t) * (jnp.roll(flux, 1) - flux) / 6

    def batch(tuned):
        options = {"conserve": squared_norm, "dt": 0.1, "throw": False, "tuned": tuned}
        return jax.jit(jax.vmap(lambda u, end: qojax.solve(f, (0, 1), u, args=end, **options)))

    starts, ends = np.random.default_rng(0).normal(size=(6, 80)), np.array([2, 3, 0.52, 2, 1.5, 4])
    found, expected = (batch(tuned)(starts, ends) for tuned in (True, False))
    assert np.array_equal(found.status, [0, 0, qojax.Status.NON_FINITE, 0, 0, 0])
    assert np.array_equal(found.stats.steps, expected.stats.steps)
    assert_allclose(found.y_final, expected.y_final, atol=1e-13)
