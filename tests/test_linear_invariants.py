"""The default keeps what the plain method keeps, however many other invariants are listed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import bodies
from numpy.testing import assert_allclose, assert_array_equal
from systems import repeat

import qojax
from qojax import problems


def both(f, end, y0, conserve, **options):
    """The last states with the invariants held, with nothing held, and with far shorter steps."""
    solve = lambda **more: qojax.solve(f, (0, end), y0, **options | more).y_final
    return solve(conserve=conserve), solve(), solve(dt=options["dt"] / 8)


def error_ratio(held, plain, exact, units=1):
    return np.linalg.norm((held - exact) / units) / np.linalg.norm((plain - exact) / units)


@pytest.mark.parametrize(
    ("count", "dtype"), [repeat(32, np.float64), (33, np.float64), (330, np.float32)]
)
def test_an_entry_whose_slope_is_zero_never_moves(count, dtype):
    f = lambda t, y, _: jnp.stack([-y[2] * y[1], y[2] * y[0], 0 * y[2]])
    actions = lambda t, y, _: y[2] * (y[0] ** 2 + y[1] ** 2)
    y0 = np.array([np.ones(count), np.zeros(count), np.linspace(1, 2, count)], dtype)
    held, *others = both(f, 100, y0, actions, dt=0.2)
    assert_array_equal(held[2], y0[2])
    assert_allclose(actions(0, held, None), y0[2], rtol=16 * np.finfo(dtype).eps)
    assert error_ratio(held, *others) < 1.1


def precession(t, spins, rates):
    return rates[:, None] * jnp.cross(spins, jnp.roll(spins, 1, 0) + jnp.roll(spins, -1, 0))


def lengths(t, spins, rates):
    return jnp.sum(spins**2, 1)


@pytest.mark.parametrize(
    ("count", "dtype"), [(32, np.float64), (33, np.float64), (1000, np.float64), (33, np.float32)]
)
def test_a_weighted_total(count, dtype):
    """From disordered spins, a long wave, a narrow bump, one flipped spin, and rest."""
    random, x = np.random.default_rng(count), np.arange(count) / count * 2 * np.pi
    tilted = lambda a: np.stack([np.sin(a) * np.cos(x), np.sin(a) * np.sin(x), np.cos(a)], 1)
    bump = np.exp(-((np.arange(count) - 9.0) ** 2) / 4)
    tilts = 0.5 + 0.3 * np.sin(x), bump, 3.0 * (x == 0), 0 * x
    rates, eps = random.uniform(0.5, 1.5, count).astype(dtype), np.finfo(dtype).eps
    for spins in (random.normal(size=(count, 3)), *map(tilted, tilts)):
        y0 = (spins / np.linalg.norm(spins, axis=1, keepdims=True)).astype(dtype)
        held, plain, exact = both(precession, 5, y0, lengths, args=rates, dt=0.1)
        assert_allclose(lengths(0, held, None), 1, rtol=24 * eps)
        assert_allclose((np.float64(held) - y0).T @ (1 / rates), 0, atol=100 * eps * count**0.5)
        assert np.linalg.norm(held - exact) <= 2 * np.linalg.norm(plain - exact) + 1e3 * eps


@pytest.mark.parametrize("count", [8, 40])
def test_a_total_in_each_of_many_cells(count):
    def infection(t, y, _):
        flows = jnp.linspace(1, 3, count) * y[0] * y[1], y[1] / 2
        return jnp.stack([-flows[0], flows[0] - flows[1], flows[1]])

    level = lambda t, y, _: y[0] + y[1] - jnp.log(y[0]) / jnp.linspace(2, 6, count)
    held, *others = both(infection, 6, np.outer([0.9, 0.1, 0], np.ones(count)), level, dt=0.2)
    assert_allclose(held.sum(0), 1, rtol=1e-14)
    assert error_ratio(held, *others) < 2


@pytest.mark.parametrize("wall", [90.0, 99.0])
def test_a_wall_that_nothing_touches_has_no_effect(wall):
    def forces(q):
        return jnp.exp(jnp.roll(q, 1) - q)

    def f(t, y, stiffness):
        push = forces(y[0]) - jnp.roll(forces(y[0]), -1)
        return jnp.stack([y[1], push + stiffness * jnp.maximum(wall - y[0], 0) ** 3])

    def integrals(t, y, _):
        p, a = y[1], forces(y[0])
        return jnp.stack([p @ p / 2 + a.sum(), jnp.sum(p**3) / 3 + a @ (p + jnp.roll(p, 1))])

    y0 = np.random.default_rng(0).normal(0, 0.2, (2, 6))
    y0 += np.array([[100], [0]]) - y0.mean(1, keepdims=True)
    walled, free = (
        qojax.solve(f, (0, 20), y0, args=k, conserve=integrals, dt=0.1).y_final for k in (1.0, 0.0)
    )
    assert_allclose(walled, free, rtol=0, atol=1e-12)
    assert_allclose(walled.mean(1), [100, 0], rtol=0, atol=1e-12)  # the centre of mass too


def test_a_term_that_acts_only_later():
    def f(t, matrix, _):
        return matrix @ jnp.array([[0, -1, -t], [1, 0, -1], [t, 1, 0]]) * jnp.maximum(t - 1, 0) ** 4

    ends = both(f, 2.5, np.eye(3), lambda t, matrix, _: matrix @ matrix.T, dt=0.02)
    assert error_ratio(*ends) < 2


def test_angular_momentum_costs_the_solar_system_little_accuracy_in_any_units():
    p = problems.outer_solar_system()
    state, masses = np.reshape(p.y0, (2, 6, 3)), np.asarray(p.args[1])
    y0 = (state - (masses @ state / masses.sum())[:, None]).ravel()

    def positions(units, count, dt=200.0):
        inside = lambda g: lambda t, y, u: g(t, y / u, p.args)
        f = lambda t, y, u: u * inside(p.f)(t, y, u)
        options = {"conserve": [*map(inside, p.conserve[:count])], "method": "DOP853", "dt": dt}
        end = qojax.solve(f, (0, 3652500), y0 * units, args=units, **options).y_final
        return (end / units)[:18]

    exact = positions(np.ones(36), 1, dt=50.0)
    alone = np.linalg.norm(positions(np.ones(36), 1) - exact)
    for units in ([1, 1], [1, 365.25], [1.5e11, 1.7e6]):
        error = np.linalg.norm(positions(np.repeat(units, 18).astype(float), 2) - exact)
        assert error < 4 * alone < 3e-5


def test_bodies_in_other_units():
    system = bodies(3, 2, seed=0)
    f = lambda t, y, units: units * system.f(t, y / units, 1.0)
    conserve = lambda t, y, units: system.conserve(t, y / units, 1.0)
    for units in np.array([[1, 1e4], [1e4, 1], [1e9, 1e-2]])[..., None, None]:
        ratios = []
        for y0 in (bodies(3, 2, seed).y0 for seed in range(12)):
            ends = both(f, 4, units * y0, conserve, args=units, dt=0.04)
            assert_allclose(system.linear(0, ends[0] / units - y0, 1.0), 0, atol=2e-15)
            ratios.append(error_ratio(*ends, units))
        assert np.median(ratios) < 1.2 and max(ratios) < 6  # a plain error may be small by luck


def test_many_invariants_need_a_derivative_of_f():
    def f(t, spins, _):
        rate = lambda s: np.cross(s, np.roll(s, 1, 0) + np.roll(s, -1, 0))
        return jax.pure_callback(rate, spins, spins)

    with pytest.raises(TypeError, match=r"no reverse-mode derivative.*Orthogonal\(\)"):
        qojax.solve(f, (0, 1), problems.spin_chain(33).y0, conserve=lengths, dt=0.1)
