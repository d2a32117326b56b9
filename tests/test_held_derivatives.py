"""Listing an invariant never spoils a derivative."""

import functools

import diffrax as dx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import repeat

import qojax
from qojax.diffrax import Projected


def pendulums(t, y, args):
    """Angles, then speeds. `args` has each one's torque and damping."""
    return jnp.stack([y[1], args[0] - jnp.sin(y[0]) - args[1] * y[1]])


def energies(t, y, args):
    return y[1] ** 2 / 2 - jnp.cos(y[0]) - args[0] * y[0]


def exact_jacobian(y0, args, end):
    """Of one pendulum's last state, in its first state and its `args`, by SciPy."""

    def variational(t, x):
        (q, v), changes = x[:2], x[2:].reshape(2, 4)
        forced = [-np.cos(q), -args[1]] @ changes + [0, 0, 1, -v]
        return [v, args[0] - np.sin(q) - args[1] * v, *changes[1], *forced]

    start = [*y0, *np.eye(2, 4).ravel()]
    run = solve_ivp(variational, (0, end), start, "DOP853", rtol=1e-13, atol=1e-15)
    return run.y[2:, -1].reshape(2, 4)


@functools.cache
def compiled(mode, kind, count, adaptive, projection=None):
    """The Jacobian of the first of `count` pendulums, while the others swing."""

    def last(x, end):
        y0 = jnp.linspace(0.5, 1.5, count, dtype=x.dtype) * np.array([[1], [0]], x.dtype)
        args = jnp.zeros_like(y0).at[:, 0].set(x[2:])
        options = {"args": args, "projection": projection, "throw": False}
        options |= ({} if adaptive else {"dt": 0.05}) | ({kind: energies} if kind else {})
        solution = qojax.solve(pendulums, (0, end), y0.at[:, 0].set(x[:2]), **options)
        return solution.y_final[:, 0], solution.ok

    return jax.jit(mode(last, has_aux=True))


def draw(seed, kind):
    """At rest or near it, at either equilibrium, which floats cannot hold; or a whole swing."""
    random = np.random.default_rng(seed)
    torque = random.choice([0, random.uniform(-0.5, 0.5)])
    settles = kind == "dissipate" and random.random() < 0.7
    top = not settles and random.random() < 0.5
    rest = np.pi - np.arcsin(torque) if top else np.arcsin(torque)
    away = random.choice([0, 0.5, *10 ** random.uniform(-16, -1, 3)]) * random.uniform(-1, 1, 2)
    return np.array([rest + away[0], away[1], torque, 1.0 * settles]), 100.0 if settles else 3.0


SETUPS = [
    (jax.jacfwd, "conserve", 1, False, np.float64),
    (jax.jacrev, "conserve", 1, True, np.float64),
    (jax.jacrev, "dissipate", 1, False, np.float64),
    (jax.jacfwd, "dissipate", 1, True, np.float32),
    (jax.jacfwd, "conserve", 1, False, np.float32),
    (jax.jacfwd, "conserve", 3, False, np.float64),
    repeat(jax.jacfwd, "conserve", 32, False, np.float64),
    (jax.jacrev, "conserve", 33, False, np.float64),
]


@pytest.mark.parametrize(("mode", "kind", "count", "adaptive", "dtype"), SETUPS)
def test_the_error_is_that_with_nothing_listed(mode, kind, count, adaptive, dtype):
    """The last column is in the damping, which breaks a conserved energy."""
    for seed in range(40 if count < 32 else 12):
        x, end = draw(seed, kind)
        x = x.astype(dtype)
        exact = exact_jacobian(np.float64(x[:2]), np.float64(x[2:]), end)
        held, ok = compiled(mode, kind, count, adaptive)(x, end)
        plain = compiled(jax.jacfwd, None, count, adaptive)(x, end)[0]
        noise = 100 * np.finfo(dtype).eps * abs(exact).max()
        assert ok and abs(held - exact).max() <= 4 * abs(plain - exact).max() + noise, (seed, x)


def test_known_values():
    settled = compiled(jax.jacrev, "dissipate", 1, False)(np.array([0, 0, 0.5, 1]), 100.0)[0]
    assert settled[0, 2] == pytest.approx(0.75**-0.5, rel=1e-12)
    for projection in (None, qojax.Orthogonal()):
        jacobian = compiled(jax.jacfwd, "conserve", 1, False, projection)
        c, s = np.cosh(3), np.sinh(3)
        assert_allclose(jacobian(np.array([np.pi, 0, 0, 0]), 3.0)[0][:, :2], [[c, s], [s, c]], 1e-6)
    by_damping = compiled(jax.jacrev, "conserve", 1, True)(np.array([1.0, 0, 0, 0]), 3.0)[0][:, 3]
    assert_allclose(by_damping, [1.6033, 0.6072], atol=5e-5)


def test_a_function_with_no_gradient_at_rest():
    def last(y0):
        length = lambda t, y, _: jnp.linalg.norm(y)
        rotation = lambda t, y, _: jnp.array([-y[1], y[0]])
        return qojax.solve(rotation, (0, 1), y0, conserve=length, dt=0.05).y_final[0]

    assert_allclose(jax.grad(last)(jnp.zeros(2)), [np.cos(1), -np.sin(1)], rtol=1e-6)


def test_in_diffrax_between_the_steps():
    def row(x):
        solver, saveat = Projected(dx.Tsit5(), conserve=energies), dx.SaveAt(ts=[2.95])
        options = {"saveat": saveat, "adjoint": dx.ForwardMode()}
        return dx.diffeqsolve(dx.ODETerm(pendulums), solver, 0, 3, 0.1, x[:2], x[2:], **options).ys

    jacobian = jax.jit(jax.jacfwd(row))
    for x in np.array([[1, 0, 0, 0], [np.pi, 0, 0, 0]]):
        assert_allclose(jacobian(x)[0], exact_jacobian(x[:2], x[2:], 2.95), atol=1e-5)


def test_a_fit_of_a_spring_that_settles():
    f = lambda t, y, p: jnp.array([y[1], 9.81 - p[0] * y[0] - p[1] * y[1]])
    energy = lambda t, y, p: y[1] ** 2 / 2 + p[0] * y[0] ** 2 / 2 - 9.81 * y[0]
    ts, true = np.linspace(0, 60, 61), np.array([3.0, 1.5])
    observed = solve_ivp(f, (0, 60), [0, 0], t_eval=ts, args=(true,), rtol=1e-10).y.T
    observed += 0.01 * np.random.default_rng(0).normal(size=observed.shape)
    held, plain = (
        qojax.fit(f, ts, observed, args=true * 1.01, y0=[0.0, 0], dissipate=g)
        for g in (energy, None)
    )
    assert held.converged and held.args[0] == pytest.approx(3, abs=4e-3)
    assert_allclose([held.args, held.standard_errors], [plain.args, plain.standard_errors], 1e-4)


def test_a_fit_that_round_off_decides_has_not_converged():
    def lorenz(t, y, rho):
        return jnp.array(
            [10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    ts, options = np.linspace(0, 100, 41), {"y0": [1.0, 1, 20], "dt": 0.02}
    observed = qojax.solve(lorenz, (0, 100), args=28.0, save_at=ts, **options).ys
    fit = qojax.fit(lorenz, ts, observed, args=27.0, **options)
    assert not fit.converged and "round-off" in fit.message
