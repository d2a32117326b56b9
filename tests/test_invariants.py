"""Invariants that are many, dependent, linear, degenerate or badly scaled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import (
    EPS,
    KEPLER_START,
    ROTATED,
    about_diagonal,
    drift,
    energy,
    kepler,
    momentum,
    rotate,
    rotation,
    runge_lenz,
    squared_norm,
    total,
)

import qojax
from qojax import Status, problems

ORBITS = {"t_span": (0, 40 * np.pi), "dt": 2 * np.pi / 100, "save_at": "steps"}


def test_kepler_energy_holds_at_every_step():
    held = qojax.solve(kepler, y0=KEPLER_START, conserve=energy, **ORBITS)
    plain = qojax.solve(kepler, y0=KEPLER_START, **ORBITS)
    assert drift(energy, held) < 1e-14
    assert np.linalg.norm(held.y_final - KEPLER_START) == pytest.approx(1.21e-3, abs=5e-6)
    assert np.linalg.norm(plain.y_final - KEPLER_START) == pytest.approx(0.257, abs=5e-4)

    def of_dict(function):
        return lambda t, y, args: function(t, jnp.concatenate([y["q"], y["p"]]), args)

    def f(t, y, args):
        return dict(zip("qp", jnp.split(of_dict(kepler)(t, y, args), 2), strict=True))

    y0 = {"q": [0.5, 0], "p": [0, np.sqrt(3)]}
    named = qojax.solve(f, y0=y0, conserve=of_dict(energy), **ORBITS)
    assert_allclose(np.hstack([named.ys["q"], named.ys["p"]]), held.ys, atol=1e-10)


def test_no_drift_in_a_million_steps():
    both = [energy, momentum]
    y = qojax.solve(kepler, (0, 2e4 * np.pi), KEPLER_START, conserve=both, steps=10**6).y_final
    for g in both:
        assert abs(g(0, y, None) - g(0, KEPLER_START, None)) < 2e-14


def test_four_functions_of_rank_three():
    functions = [energy, momentum, runge_lenz]
    solution = qojax.solve(kepler, y0=KEPLER_START, conserve=functions, **ORBITS)
    assert max(drift(g, solution) for g in functions) < 1e-14
    assert np.linalg.norm(solution.y_final - KEPLER_START) == pytest.approx(7.3e-4, abs=5e-6)


@pytest.mark.parametrize("eccentricity", [0, 1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("dt", [0.01, 2 * np.pi / 100, 0.3])
def test_circular_orbits_have_a_double_root(eccentricity, dt):
    orbit, both = problems.kepler(eccentricity), [energy, momentum]
    y0 = np.asarray(orbit.y0)
    solution = qojax.solve(kepler, (0, 200 * dt), y0, conserve=both, steps=200, save_at="steps")
    assert max(drift(g, solution) for g in both) < 1e-13
    assert_allclose(solution.y_final, orbit.exact(200 * dt), atol=10 * dt**4)


def _two_body_energy(t, y, masses):
    q, p = y
    return jnp.sum(p**2 / masses[:, None]) / 2 - jnp.prod(masses) / jnp.linalg.norm(q[0] - q[1])


def _two_body_momentum(t, y, masses):
    return jnp.sum(y[0][:, 0] * y[1][:, 1] - y[0][:, 1] * y[1][:, 0])


def _two_bodies(t, y, masses):
    by_q, by_p = jax.grad(_two_body_energy, 1)(t, y, masses)
    return by_p, -by_q


@pytest.mark.parametrize("dt", [0.1, 0.3])
def test_a_double_root_leaves_linear_invariants_alone(dt):
    y0 = np.array([[0.3, 0], [-1, 0]]) / 1.3, np.array([[0, 0.3], [0, -0.3]]) / 1.3**0.5
    options = {"args": np.array([1, 0.3]), "conserve": [_two_body_energy, _two_body_momentum]}
    solution = qojax.solve(_two_bodies, (0, 500 * dt), y0, steps=500, **options)
    assert_allclose(solution.y_final[1].sum(axis=0), 0, atol=1e-13)


def _mixed(t, y, args):
    g, (size, shift, square, copy) = y @ y, args[2]
    return jnp.array([size * g - shift, square * g**2 + copy * g])


@pytest.mark.parametrize(
    "mix", [(1, 0, 0, 1), (1, 0, 1, 0), (1, 0, 0, 0), (1e12, 0, 0, 1e-12), (1, 1, 0, 0)]
)
def test_dependent_functions_change_nothing(mix):
    args = 1.0, 0.0, np.array(mix, float)
    solution = qojax.solve(rotation, (0, 10), [1, 0], args=args, conserve=_mixed, dt=0.5)
    assert_allclose(solution.y_final, rotate(dt=0.5).y_final, atol=1e-14)


def _rescaled(t, y, args):
    return args[2] * (y @ y) - args[3]


@pytest.mark.parametrize(
    ("size", "shift"), [(1e12, 0), (1e-12, 0), (1, 1), (1e-200, 0), (1e200, 0)]
)
def test_the_size_of_a_function_changes_nothing(size, shift):
    args = 1.0, 0.0, float(size), float(shift)
    solution = qojax.solve(rotation, (0, 10), [1, 0], args=args, conserve=_rescaled, dt=0.5)
    assert_allclose(solution.y_final, rotate(dt=0.5).y_final, atol=1e-14)


def test_rotation_saved_at_every_step():
    solution = rotate(dt=0.5, save_at="steps")
    assert_allclose(solution.ts, np.arange(21) / 2)
    assert drift(squared_norm, solution) <= 4 * EPS
    assert_allclose(solution.ys[-1], ROTATED, atol=5e-9)
    assert solution.stats["steps"] == solution.stats.steps == 20


def test_complex_scalar():
    solution = qojax.solve(lambda t, z, _: 1j * z, (0, 10), 1 + 0j, conserve=squared_norm, dt=0.5)
    assert solution.y_final.shape == ()
    assert_allclose(solution.y_final, complex(*ROTATED), atol=1e-8)


@pytest.mark.parametrize(
    ("basis", "conserve"),
    [("qr", squared_norm), ("gram-schmidt", squared_norm), ("auto", [squared_norm, total])],
)
def test_dependent_slopes_keep_a_linear_invariant(basis, conserve):
    strategy = qojax.QuasiOrthogonal(basis)
    options = {"conserve": conserve, "projection": strategy, "save_at": "steps"}
    solution = qojax.solve(about_diagonal, (0, 1000), [1, 0, 0], dt=0.1, **options)
    assert drift(total, solution) < 100 * EPS  # a random walk of 10,000 roundings
    assert drift(squared_norm, solution) <= 8 * EPS
    assert_allclose(solution.ys[10], [0.22630, 0.95671, -0.18301], atol=2e-5)


def test_the_bases_agree_where_slopes_fade_into_round_off():
    burgers = problems.burgers()
    ends = []
    for basis in ("qr", "gram-schmidt"):
        options = {"method": "SSPRK104", "projection": qojax.QuasiOrthogonal(basis), "dt": 0.012}
        solution = qojax.solve(
            burgers.f, (0, 0.6), burgers.y0, args=burgers.args, conserve=burgers.conserve, **options
        )
        assert abs(jnp.sum(solution.y_final) - jnp.sum(burgers.y0)) < 2e-14
        ends.append(solution.y_final)
    assert_allclose(*ends, atol=1e-11)


def test_a_large_state_is_corrected_only_when_it_needs_it():
    burgers = problems.burgers(400)
    for cfl, corrected in ((0.5, True), (0.001, False)):
        span, options = (0, 20 * cfl * burgers.args), {"args": burgers.args, "save_at": "steps"}
        solution = qojax.solve(
            burgers.f, span, burgers.y0, conserve=squared_norm, steps=20, **options
        )
        assert drift(squared_norm, solution) < 8 * EPS * squared_norm(0, burgers.y0, None)
        assert drift(total, solution) < 8 * EPS * jnp.sum(burgers.y0)
        assert (solution.stats.max_correction > 1e-14) == corrected


def test_equilibria_stay_put():
    assert_allclose(rotate(y0=(0.0, 0.0), dt=0.5).y_final, [0, 0], atol=0)
    assert_allclose(rotate(0.0, dt=0.5).y_final, [1, 0], atol=0)


def test_duffing_stays_in_its_well():
    duffing = problems.duffing()
    options = {"conserve": duffing.conserve, "dt": 0.5, "save_at": "steps"}
    solution = qojax.solve(duffing.f, (0, 500), [1.4142, 0], args=duffing.args, **options)
    assert np.all(solution.ys[:, 0] > 0)
    assert drift(duffing.conserve[0], solution, duffing.args) < 1e-14  # 4 eps times its terms


def _pendulum(t, y, args):
    return jnp.array([y[1], -jnp.sin(y[0])])


def _pendulum_energy(t, y, args):
    return y[1] ** 2 / 2 + 1 - jnp.cos(y[0])


@pytest.mark.parametrize("amplitude", [1e-5, 1e-7, 1e-8, 1e-12])
def test_round_off_hidden_inside_a_function_is_not_chased(amplitude):
    solution = qojax.solve(_pendulum, (0, 10), [amplitude, 0], conserve=_pendulum_energy, dt=0.05)
    assert_allclose(solution.y_final / amplitude, [np.cos(10), -np.sin(10)], atol=1e-5)


def test_dissipation():
    options = {"conserve": None, "dissipate": squared_norm, "steps": 1}
    forward = rotate(1.0, 0.1, span=(0, 0.5), **options)
    assert squared_norm(0, forward.y_final, None) == pytest.approx(0.90495632, abs=5e-9)
    assert squared_norm(0, rotate(1.0, 0.1, span=(0.5, 0), **options).y_final, None) > 1


def test_decay_through_underflow_in_float32():
    options = {"conserve": None, "dissipate": squared_norm, "dt": 0.25, "save_at": "steps"}
    solution = rotate(1.0, 1.0, span=(0, 120), y0=np.float32([1, 0]), **options)
    assert solution.ys.dtype == np.float32
    assert np.all(np.diff(np.linalg.norm(np.float64(solution.ys[:300]), axis=1)) < 0)


def test_conserved_dissipated_and_time_dependent_together():
    def f(t, y, args):
        return jnp.array([-y[1], y[0], -(y[2] ** 3), y[3]])

    conserve = [lambda t, y, _: y[0] ** 2 + y[1] ** 2, lambda t, y, _: y[3] * jnp.exp(-t)]
    options = {"dissipate": lambda t, y, _: y[2] ** 2, "method": "BSRK85", "save_at": "steps"}
    solution = qojax.solve(f, (0, 2), [1, 0, 1, 1], conserve=conserve, dt=0.1, **options)
    assert max(drift(g, solution) for g in conserve) < 8 * EPS
    assert np.all(np.diff(solution.ys[:, 2]) < 0)
    assert_allclose(solution.y_final, [np.cos(2), np.sin(2), 5**-0.5, np.exp(2)], atol=1e-8)


def test_no_root_is_a_failure_that_keeps_what_came_before():
    midpoint = qojax.Tableau(a=[[0, 0], [0.5, 0]], b=[0, 1])
    problem = lambda t, y, _: jnp.array([4 * y[1], -y[0]]), (0, 4), [1, 0.5]
    options = {"conserve": lambda t, y, _: y[0] ** 2 + 4 * y[1] ** 2, "method": midpoint, "dt": 2}
    with pytest.raises(
        qojax.SolveError, match="PROJECTION_FAILED at t = 0.*smaller `dt`"
    ) as raised:
        qojax.solve(*problem, **options)
    solution = raised.value.solution
    assert solution.status == Status.PROJECTION_FAILED and not solution.ok
    assert np.isnan(solution.ys).all()
    assert_allclose(solution.y_final, [1, 0.5])


def test_too_few_stages_counts_independent_nonlinear_functions():
    body = problems.rigid_body()
    named = {"method": "SSPRK22", "projection": qojax.QuasiOrthogonal(), "dt": 0.1}
    with pytest.raises(ValueError, match="too few stages"):
        qojax.solve(body.f, (0, 1), body.y0, args=body.args, conserve=body.conserve, **named)
    conserve = [squared_norm, total, squared_norm]
    assert qojax.solve(about_diagonal, (0, 1), [1, 0, 0], conserve=conserve, **named).ok


def test_no_slope_is_carried_over_from_the_last_step():
    def spin(t, q, args):
        return jnp.array([-q[3], q[2], -q[1], q[0]]) / 2

    options = {"conserve": squared_norm, "method": "DP75", "dt": 1}
    q = start = np.array([0.5, 0.5, 0.5, 0.5])
    for t in range(10):
        q = qojax.solve(spin, (t, t + 1), q, **options).y_final
    assert_allclose(qojax.solve(spin, (0, 10), start, **options).y_final, q, atol=1e-14)
