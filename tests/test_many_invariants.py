"""Order and accuracy when several invariants are held at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import qojax
from qojax import problems


def rotations(t, y, args):
    return jnp.array([-y[1], y[0], -2 * y[3], 2 * y[2]])


def radii(t, y, args):
    return jnp.array([y[0] ** 2 + y[1] ** 2, y[2] ** 2 + y[3] ** 2])


def orders(extra_slopes):
    """The errors at t = 1 for dt = 1/40 and 1/80, their order, and that of `max_correction`."""

    @jax.jit
    def run(dt):
        return qojax.solve(
            *(rotations, (0, 1), [1.0, 0.0, 1.0, 0.0]),
            conserve=radii,
            method="Heun33",
            projection=qojax.QuasiOrthogonal(extra_slopes=extra_slopes),
            dt=dt,
        )

    runs = [run(1 / 40), run(1 / 80)]
    for sol in runs:
        np.testing.assert_allclose(radii(1, sol.y_final, None), 1, rtol=0, atol=2e-15)
    exact = np.array([np.cos(1), np.sin(1), np.cos(2), np.sin(2)])
    errors = [np.linalg.norm(sol.y_final - exact) for sol in runs]
    corrections = [sol.stats.max_correction for sol in runs]
    return errors, np.log2(errors[0] / errors[1]), np.log2(corrections[0] / corrections[1])


def test_two_rotations_cost_three_stages_an_order_and_the_correction_shows_it():
    with pytest.warns(UserWarning, match="`projection` is losing accuracy"):
        errors, order, of_correction = orders(0)
    assert errors[1] * 80**2 == pytest.approx(0.1118, rel=2e-3)
    assert (order, of_correction) == pytest.approx((2, 3), abs=0.05)


def test_one_extra_slope_restores_the_order():
    _, order, of_correction = orders(1)
    assert (order, of_correction) == pytest.approx((4, 4), abs=0.1)


def test_outer_solar_system():
    p = problems.outer_solar_system()
    f = jax.jit(lambda t, y: p.f(t, y, p.args))
    exact = solve_ivp(f, p.t_span, p.y0, "DOP853", rtol=1e-10, atol=1e-10 * np.asarray(p.scale))
    common = {"args": p.args, "method": "DP75", "dt": 200, "save_at": "steps"}
    plain = qojax.solve(p.f, p.t_span, p.y0, **common)
    projection = qojax.QuasiOrthogonal(scale=p.scale)
    held = qojax.solve(p.f, p.t_span, p.y0, conserve=p.conserve, projection=projection, **common)

    values = np.asarray(jax.jit(jax.vmap(p.invariants))(held.ts, held.ys))
    assert np.abs(values[:, 0] / values[0, 0] - 1).max() < 1e-14
    assert np.abs(values[:, 1:] - values[0, 1:]).max() < 4e-15 * np.linalg.norm(values[0, 1:])
    momentum = np.asarray(p.args[1]) @ np.asarray(held.ys).reshape(-1, 2, 6, 3)[:, 1]
    assert np.abs(momentum - momentum[0]).max() < 1e-13 * np.linalg.norm(momentum[0])
    errors = [np.linalg.norm((sol.y_final - exact.y[:, -1])[:18]) for sol in (plain, held)]
    assert errors[1] < errors[0] / 10


def test_an_electron_in_a_magnetic_mirror_needs_no_scale_in_si_units():
    """Positions of 1e-3 beside speeds of 1e7."""
    gyration, length = -1.76e10, 0.05

    def f(t, y, args):
        (x, v), z = y, y[0][2] / length
        field = jnp.array([-x[0] * z / length, -x[1] * z / length, 1 + z**2])
        return v, gyration * jnp.cross(v, field)

    def invariants(t, y, args):
        x, v = y
        potential = gyration * (x[0] ** 2 + x[1] ** 2) * (1 + (x[2] / length) ** 2) / 2
        return jnp.array([v @ v, jnp.cross(x, v)[2] + potential])

    y0 = np.array([1e-3, 0, 0]), np.array([0, 1e7, 5e6])
    options = {"conserve": invariants, "method": "Tsit5"}
    solution = qojax.solve(f, (0, 5e-8), y0, steps=10_000, **options)
    assert_allclose(invariants(0, solution.y_final, None), invariants(0, y0, None), rtol=1e-13)
