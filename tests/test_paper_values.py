"""The paper's experiments with all its methods, against a separate 60-digit implementation.

The claims that are made for every method are here too, as they reuse these compilations.
"""

from decimal import Decimal

import numpy as np
import pytest
from paper_runs import drift, final_error, observed_order, paper_solver
from scipy.integrate import solve_ivp

from qojax import Status, problems

EPS = np.finfo(float).eps
ORDERS = {"SSPRK22": 2, "RK33": 3, "Heun33": 3, "RK44": 4, "DP75": 5, "BSRK85": 5}
COMPARED = ("relaxation", "directional", "quasi-orthogonal")


def digits(text, round_off=0.0):
    """Equal to within half a unit of the last digit, and what double precision adds."""
    half = 10.0 ** Decimal(text).as_tuple().exponent / 2
    return pytest.approx(float(text), rel=0, abs=half + round_off)


def first_step(problem, method, strategy, dt):
    return paper_solver(problem, method, strategy)(dt, 3 * dt)


# dt: the change in |q|² without projection and with it.
LINEAR = {
    0.5: ("0.0025604678", "-0.007514562"),
    0.7: ("0.016537683", "-0.048410877"),
    0.88: ("0.059959192", "-0.20540357"),
    1.1: ("0.22416616", "-0.95471751"),
    1.12: ("0.25027253", None),
}


@pytest.mark.parametrize("dt", LINEAR)
def test_linear_system_energy_after_one_step(dt):
    for strategy, change in zip(("plain", "quasi-orthogonal"), LINEAR[dt], strict=True):
        sol = first_step("linear_dissipative", "RK44", strategy, dt)
        if change is None:
            assert (sol.status, sol.t_final) == (Status.PROJECTION_FAILED, 0)
        else:
            assert sol.ts[1] == dt
            assert np.sum(sol.ys[1] ** 2) - 1 == digits(change)


@pytest.mark.parametrize(
    ("dt", "change", "advance"),
    [
        (0.5, "-0.0066104436", "0.43984224"),
        (0.7, "-0.029303725", "0.42371899"),
        (0.88, "-0.0068774902", "0.029464879"),
    ],
)
def test_linear_system_after_one_relaxed_step(dt, change, advance):
    sol = first_step("linear_dissipative", "RK44", "relaxation", dt)
    assert np.sum(sol.ys[1] ** 2) - 1 == digits(change)
    assert sol.ts[1] == digits(advance)
    assert sol.stats["gamma"][0] * dt == digits(advance)


def test_relaxation_works_until_gamma_reaches_zero():
    sol = first_step("linear_dissipative", "RK44", "relaxation", 0.8875)
    assert 0 < sol.stats["gamma"][0] < 1e-3
    for dt in (0.887553, 0.8876, 0.9, 1.0, 1.1, 1.12):
        sol = first_step("linear_dissipative", "RK44", "relaxation", dt)
        assert (sol.status, sol.t_final) == (Status.PROJECTION_FAILED, 0), dt
        np.testing.assert_array_equal(sol.y_final, problems.linear_dissipative().y0)


# Plain with n and 2n steps, then quasi-orthogonal with as many.
OSCILLATOR_ERRORS = {
    "SSPRK22": ("4.5258e-2", "9.8690e-3", "3.3133e-2", "8.3208e-3"),
    "RK33": ("6.9079e-3", "8.6947e-4", "4.0616e-5", "2.5443e-6"),
    "Heun33": ("1.3836e-3", "1.7379e-4", "3.7022e-6", "2.3146e-7"),
    "RK44": ("3.2696e-5", "1.9318e-6", "2.9188e-5", "1.8233e-6"),
    "DP75": ("1.0209e-7", "6.7349e-9", "7.4049e-8", "1.1600e-9"),
    "BSRK85": ("1.2359e-8", "4.1070e-10", "1.4172e-9", "2.2142e-11"),
}
RIGID_BODY_ERRORS = {
    "RK33": ("1.8737e-4", "2.3621e-5", "1.1680e-5", "1.8678e-6"),
    "Heun33": ("1.9856e-4", "2.4995e-5", "3.1680e-5", "4.3185e-6"),
    "RK44": ("3.5580e-6", "2.1954e-7", "2.3639e-6", "1.4726e-7"),
    "DP75": ("1.6450e-8", "4.5799e-10", "1.4982e-9", "5.7130e-11"),
    "BSRK85": ("3.3899e-10", "8.1247e-12", "1.6976e-10", "3.0341e-12"),
}


def check_errors(name, method, expected, steps, t1):
    exact = getattr(problems, name)().exact(t1)
    runs = [(s, n) for s in ("plain", "quasi-orthogonal") for n in (steps, 2 * steps)]
    for (strategy, n), text in zip(runs, expected, strict=True):
        error = final_error(paper_solver(name, method, strategy), n, t1, exact)
        assert error == digits(text, round_off=n * EPS / 2), (strategy, n)


@pytest.mark.parametrize("method", OSCILLATOR_ERRORS)
def test_oscillator_errors(method):
    check_errors("nonlinear_oscillator", method, OSCILLATOR_ERRORS[method], 100, 10.0)


@pytest.mark.parametrize("method", RIGID_BODY_ERRORS)
def test_rigid_body_errors(method):
    check_errors("rigid_body", method, RIGID_BODY_ERRORS[method], 50, 5.0)


OSCILLATOR_CORRECTIONS = {
    "SSPRK22": ("1.5811e-1", "6.0660e-2", "6.0660e-2"),
    "RK33": ("9.9454e-2", "5.9095e-2", "4.6442e-2"),
    "Heun33": ("2.5994e-2", "1.5973e-2", "1.2423e-2"),
    "RK44": ("1.6561e-2", "9.4468e-3", "7.7478e-3"),
    "DP75": ("1.3438e-2", "8.1935e-3", "6.4563e-3"),
    "BSRK85": ("1.4905e-5", "9.1053e-6", "7.1466e-6"),
}


@pytest.mark.parametrize("method", OSCILLATOR_CORRECTIONS)
def test_oscillator_first_correction(method):
    base = first_step("nonlinear_oscillator", method, "plain", 1.0).ys[1]
    for strategy, text in zip(COMPARED, OSCILLATOR_CORRECTIONS[method], strict=True):
        sol = first_step("nonlinear_oscillator", method, strategy, 1.0)
        assert sol.stats["correction"][0] == digits(text), strategy
        assert np.linalg.norm(sol.ys[1] - base) == digits(text), strategy


BURGERS_ANGLES = {
    "SSPRK22": ("88.922", "73.069", "72.926"),
    "RK33": ("88.930", "73.004", "72.923"),
    "Heun33": ("88.930", "73.008", "72.922"),
    "RK44": ("88.928", "72.978", "68.974"),
    "DP75": ("88.928", "72.978", "63.750"),
    "BSRK85": ("88.928", "72.978", "61.872"),
}


@pytest.mark.parametrize("strategy", COMPARED)
@pytest.mark.parametrize("method", BURGERS_ANGLES)
def test_burgers_first_angle(method, strategy):
    stats = first_step("burgers", method, strategy, 0.012).stats
    # The angle is that of the move made, which for BSRK85 is only 8e-12 long.
    blur = np.degrees(EPS / stats["correction"][0])
    assert stats["angle"][0] == digits(BURGERS_ANGLES[method][COMPARED.index(strategy)], blur)


def test_relaxation_agrees_with_arkode():
    """SUNDIALS ARKODE's example ark_conserved_exp_entropy."""
    sol = paper_solver("exponential_entropy", "RK44", "relaxation")(0.1, 1.0)
    table = {
        1: ("9.999382e-02", "8.121005e-01", "7.487561e-01"),
        2: ("1.999992e-01", "5.769249e-01", "9.502857e-01"),
        5: ("5.000560e-01", "-3.799263e-01", "1.303752e+00"),
    }
    for step, row in table.items():
        assert [sol.ts[step], *sol.ys[step]] == [digits(text) for text in row]


@pytest.mark.parametrize("strategy", COMPARED)
@pytest.mark.parametrize("method", ORDERS)
def test_oscillator_keeps_its_energy_and_the_order(method, strategy):
    problem = problems.nonlinear_oscillator()
    run = paper_solver(problem.name, method, strategy)
    assert drift(problem, run(0.1, 100.0)) <= 8 * EPS
    assert observed_order(run, [50, 100, 200], 10.0, problem.exact(10.0)) > ORDERS[method] - 0.3


@pytest.mark.parametrize("method", ORDERS)
def test_plain_methods_raise_the_oscillators_energy(method):
    sol = paper_solver("nonlinear_oscillator", method, "plain")(0.1, 10.0)
    assert np.all(np.diff(np.sum(sol.ys**2, axis=1)) > 0)


@pytest.mark.parametrize("strategy", COMPARED)
@pytest.mark.parametrize("method", ORDERS)
def test_burgers_keeps_its_energy_its_mass_and_the_order(method, strategy):
    problem, run = problems.burgers(), paper_solver("burgers", method, strategy)
    sol = run(0.012, 2.0)
    assert sol.ok
    assert drift(problem, sol) <= 8 * EPS * np.sum(sol.ys[0] ** 2)
    assert np.ptp(sol.ys.sum(axis=1)) <= 16 * EPS * sol.ys[0].sum()

    def rate(t, q):
        flux = (q**2 + q * np.roll(q, -1) + np.roll(q, -1) ** 2) / 6
        return -25 * (flux - np.roll(flux, 1))

    exact = solve_ivp(rate, (0, 0.2), sol.ys[0], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    assert observed_order(run, [17, 34, 68], 0.2, exact) > ORDERS[method] - 0.3


@pytest.mark.parametrize("method", ORDERS)
def test_the_quasi_orthogonal_correction_is_the_shortest(method):
    for problem, steps in [("nonlinear_oscillator", (0.3, 0.6, 1.0)), ("burgers", (0.012, 0.03))]:
        for dt in steps:
            relaxed, directional, ours = (
                first_step(problem, method, s, dt).stats["correction"][0] for s in COMPARED
            )
            assert 0 < ours <= directional + 4 * EPS < relaxed, (problem, dt)


@pytest.mark.parametrize("method", RIGID_BODY_ERRORS)
def test_rigid_body_keeps_both_invariants_and_the_order(method):
    problem, run = problems.rigid_body(), paper_solver("rigid_body", method, "quasi-orthogonal")
    sol = run(0.04 if ORDERS[method] == 3 else 0.1, 50.0)
    assert sol.ok
    assert drift(problem, sol) <= 16 * EPS
    counts = [100, 200, 400] if ORDERS[method] < 5 else [50, 100]
    assert observed_order(run, counts, 5.0, problem.exact(5.0)) > ORDERS[method] - 0.3
