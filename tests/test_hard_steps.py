"""Steps that are easy to get wrong: hidden round-off, missing roots, unusual operations in `f`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from systems import EPS, central_difference, circle, rotation

import qojax
from qojax._backend.rounding import term_sizes
from qojax._backend.traced import trace


@pytest.mark.parametrize("at_rest", [True, False])
def test_cancellation_inside_a_matrix_product_is_round_off(at_rest):
    """Started with no displacement, the energy has no such cancellation at t0."""
    stiffness = 201**2 * (2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    mode = np.sin(np.pi * np.arange(1, 201) / 201)
    f = lambda t, y, k: (y[1], -k @ y[0])
    y0 = (mode, 0 * mode) if at_rest else (0 * mode, np.pi * mode)
    solution = qojax.solve(f, (0, 2), y0, args=stiffness, conserve=_wave_energy, dt=0.004)
    assert_allclose(solution.y_final, y0, atol=1e-3)
    before, after = (_wave_energy(0, y, stiffness) for y in (y0, solution.y_final))
    assert abs(after / before - 1) < 2e-11


def _wave_energy(t, y, stiffness):
    return y[1] @ y[1] / 2 + y[0] @ stiffness @ y[0] / 2


def _height(q):
    return 1 - jnp.cos(q)


_with_a_rule = jax.custom_jvp(_height)
_with_a_rule.defjvp(lambda q, dq: (_height(q[0]), jnp.sin(q[0]) * dq[0]))
WRAPPED = {
    "checkpoint": jax.checkpoint(_height),
    "cond": lambda q: lax.cond(q < 9, _height, jnp.square, q),
    "custom_jvp": _with_a_rule,
    "scan": lambda q: lax.scan(lambda sum, w: (sum + w * _height(q), None), 0.0, jnp.ones(2) / 2)[
        0
    ],
    "while": lambda q: lax.while_loop(lambda c: c[0] < 1, lambda c: (1, _height(q)), (0, q))[1],
    "linear solve": lambda q: (
        jnp.linalg.solve(jnp.eye(2), jnp.array([1, jnp.cos(q)])) @ jnp.array([1, -1])
    ),
}


@pytest.mark.parametrize("height", WRAPPED.values(), ids=WRAPPED)
def test_round_off_is_found_whatever_it_is_wrapped_in(height):
    f = lambda t, y, _: jnp.array([y[1], -jnp.sin(y[0])])
    energy = lambda t, y, _: y[1] ** 2 / 2 + height(y[0])
    y = qojax.solve(f, (0, 10), [1e-3, 0], conserve=energy, dt=0.1).y_final
    assert_allclose(y, 1e-3 * circle(-10), atol=2e-8)
    assert abs(y[1] ** 2 / 2 + _height(y[0]) - _height(1e-3)) < 8 * EPS


def test_term_sizes_cover_the_noise_of_a_fourier_transform():
    weights, x = np.fft.fftfreq(256, 1 / 256) ** 8, np.arange(256) * 2 * np.pi / 256
    g = lambda t, u: jnp.sum(weights * jnp.abs(jnp.fft.fft(u)) ** 2, keepdims=True)
    u = np.sin(x) + 1e-9 * np.cos(100 * x)
    angles = np.outer(*[np.arange(256)] * 2) % 256 * np.arctan(np.longdouble(1)) / 32
    exact = np.sum(weights * ((np.cos(angles) @ u) ** 2 + (np.sin(angles) @ u) ** 2))
    terms = term_sizes(trace(g, 0.0, u), 0.0, u, reverse=True)[0]
    assert 100 * EPS * exact < abs(float(g(0, u)[0]) - exact) < EPS * float(terms)


def test_a_float32_constant_does_not_loosen_a_float64_invariant():
    f = lambda t, y, k: jnp.stack([y[1], -k * y[0]])
    energy = lambda t, y, k: jnp.sum(y[1] ** 2) / 2 + k / 2 * jnp.sum(y[0] ** 2)
    y0 = np.random.default_rng(0).normal(size=(2, 150))
    y = qojax.solve(f, (0, 10), y0, args=np.float32(2), conserve=energy, dt=0.02).y_final
    assert abs(energy(0, y, 2.0) / energy(0, y0, 2.0) - 1) < 8 * EPS


def test_a_tiny_step_does_not_move_the_derivative_of_a_rotation_matrix():
    def f(t, r, a):
        c, s = a * jnp.cos(t), a * jnp.sin(t)
        return r @ jnp.array([[0, -1, -s], [1, 0, -c], [s, c, 0]])

    def corner(a):
        options = {"args": a, "conserve": lambda t, r, _: r.T @ r}
        return qojax.solve(f, (0, 1), np.eye(3), **options).y_final[2, 2]

    rates = np.linspace(0.1, 2, 96)
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(corner)))(rates), -np.sin(rates), atol=1e-6)


def _pressure(u):
    return 0.4 * (u[2] - u[1] ** 2 / u[0] / 2)


def _euler(t, u, args):
    speed, p = u[1] / u[0], _pressure(u)
    flux = jnp.stack([u[1], u[1] * speed + p, (u[2] + p) * speed])
    fastest = abs(speed) + jnp.sqrt(1.4 * p / u[0])
    fastest, right = jnp.maximum(fastest, jnp.roll(fastest, -1)), jnp.roll(u, -1, 1)
    face = (flux + jnp.roll(flux, -1, 1) - fastest * (right - u)) / 2
    return -400 * (face - jnp.roll(face, 1, 1))


def _entropy(t, u, args):
    return -jnp.sum(u[0] * jnp.log(_pressure(u) / u[0] ** 1.4))


def test_a_step_with_no_root_stands_if_it_lowers_the_entropy():
    pressure = np.where(abs(np.arange(400) - 199.5) < 100, 1000, 0.01)
    u0 = np.stack([np.ones(400), np.zeros(400), pressure / 0.4])
    options = {"dissipate": _entropy, "method": "SSPRK33", "dt": 6e-5, "save_at": "steps"}
    solution = qojax.solve(_euler, (0, 3e-3), u0, **options)
    assert 1 <= solution.stats.released < solution.stats.steps / 2
    assert np.all(np.diff(jax.vmap(_entropy, (0, 0, None))(solution.ts, solution.ys, None)) < 0)
    assert_allclose(solution.y_final.sum(1), u0.sum(1), rtol=1e-14, atol=1e-10)


def test_the_derivative_of_a_function_that_falls_along_a_single_slope():
    @jax.jit
    def final(y0):
        f, g = (
            lambda t, y, _: (y[1] - 2 * y[0]) * jnp.array([1, -1]),
            lambda t, y, _: y @ jnp.log(y * jnp.array([2, 1])) - y.sum(),
        )
        return qojax.solve(f, (0, 0.6), y0, dissipate=g, steps=3, throw=False).y_final

    y0, direction = jnp.array([1.0, 0.3]), jnp.array([0.7, 0.2])
    change = jax.jvp(final, (y0,), (direction,))[1]
    assert_allclose(change, central_difference(final, y0, direction), atol=1e-9)
    assert float(change.sum()) == pytest.approx(0.9, abs=1e-14)


@pytest.mark.parametrize(
    ("f", "y0", "expected"),
    [
        (lambda t, y, _: -y.at[0].apply(jnp.sin), [0.3, 1], 0.11108),
        (lambda t, y, _: -y * (1 + jnp.argmax(jnp.log(y))), [0.3, -1.2, 2], 0.0406),
    ],
)
def test_operations_that_only_look_simple(f, y0, expected):
    assert qojax.solve(f, (0, 1), y0, steps=20).y_final[0] == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize("tuned", [True, False])
def test_a_side_effect_happens_once_for_each_stage(tuned):
    calls = []

    def f(t, y, args):
        lax.cond(t < 9, lambda: jax.debug.callback(calls.append, t), lambda: None)
        return rotation(t, y, (1.0, 0.0))

    qojax.solve(f, (0, 6), [1.0, 0.0], conserve=lambda t, y, _: y @ y, steps=3, tuned=tuned)
    jax.effects_barrier()
    assert len(calls) == 3 * 4 + 6  # the six more look for a false invariant


def test_what_a_solve_cannot_hold_is_refused_with_the_reason():
    def final(f, y0):
        return qojax.solve(f, (0, 1), y0, steps=2).y_final

    with pytest.raises(TypeError, match="`f` communicates over the `vmap` axis 'i'.*one state"):
        jax.vmap(lambda y0: final(lambda t, y, _: lax.pmean(y, "i"), y0), axis_name="i")(
            jnp.ones(2)
        )
    with pytest.raises(TypeError, match="`f` uses a mutable `jax.Ref`"):
        final(lambda t, y, _: jax.new_ref(y)[...], 1.0)
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (sine(x), x), lambda x, bar: (bar * jnp.cos(x),))
    with pytest.raises(TypeError, match="second derivatives.*custom_jvp"):
        jax.grad(jax.grad(lambda y0: final(lambda t, y, _: sine(y), y0)))(1.0)
