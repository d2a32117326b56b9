"""What the paper says of its method. See test_paper_values.py for claims about every tableau."""

import numpy as np
import pytest
from paper_runs import RIGID_BODY_NOISE, drift, observed_order, paper_solver, solver
from systems import repeat

import qojax
from qojax import problems

EPS = np.finfo(float).eps


def rk44_step(problem, dt):
    """The slopes and the result of the first step, in NumPy."""
    y, slopes = np.asarray(problem.y0), []
    for c in (0, 0.5, 0.5, 1):
        stage = y + c * dt * slopes[-1] if slopes else y
        slopes.append(np.asarray(problem.f(c * dt, stage, problem.args)))
    return np.array(slopes), y + dt * np.array([1, 2, 2, 1]) / 6 @ slopes


@pytest.mark.parametrize("name", ["nonlinear_oscillator", "rigid_body"])
def test_quasi_orthogonal_is_orthogonal_when_the_slopes_fill_the_space(name):
    problem = getattr(problems, name)()
    # "qr" always builds the projector, where "auto" may notice that it is the identity.
    ours = solver(problem, "RK44", qojax.QuasiOrthogonal(basis="qr"))(0.5, 10.0)
    orthogonal = paper_solver(name, "RK44", "orthogonal")(0.5, 10.0)
    assert ours.ok and orthogonal.ok
    assert ours.stats["correction"].min() > 1e-6
    np.testing.assert_allclose(ours.ys, orthogonal.ys, rtol=0, atol=1e-13)
    assert drift(problem, orthogonal) <= 16 * EPS


def test_orthogonal_projection_moves_the_mass_that_the_others_keep():
    moved = {}
    for strategy in ("orthogonal", "quasi-orthogonal", "directional", "relaxation"):
        sol = paper_solver("burgers", "RK44", strategy)(0.012, 2.0)
        assert sol.ok
        assert drift(problems.burgers(), sol) <= 8 * EPS * np.sum(sol.ys[0] ** 2)
        moved[strategy] = np.ptp(sol.ys.sum(axis=1)) / sol.ys[0].sum()
    assert moved.pop("orthogonal") > 1e-6
    assert max(moved.values()) <= 16 * EPS


def test_no_direction_among_the_slopes_gives_a_shorter_correction():
    problem, dt = problems.burgers(), 0.03
    slopes, base = rk44_step(problem, dt)
    basis = np.linalg.svd(slopes, full_matrices=False)[2]
    ours, orthogonal = (
        paper_solver("burgers", "RK44", s)(dt, dt).ys[1] - base
        for s in ("quasi-orthogonal", "orthogonal")
    )
    length = np.linalg.norm(ours)
    assert np.linalg.norm(ours - basis.T @ (basis @ ours)) < 1e-14
    assert np.linalg.norm(orthogonal) < length

    rng = np.random.default_rng(0)
    others = ours / length + np.logspace(-2, 1, 200)[:, None] * rng.normal(size=(200, 4)) @ basis
    for d in others / np.linalg.norm(others, axis=1, keepdims=True):
        roots = np.roots([1, 2 * base @ d, base @ base - np.sum(np.asarray(problem.y0) ** 2)])
        assert np.abs(roots).min() > length


def test_projection_restores_monotonicity_and_keeps_the_order():
    problem = problems.linear_dissipative()
    run = paper_solver(problem.name, "RK44", "quasi-orthogonal")
    for dt in (0.5, 0.7):
        assert np.sum(rk44_step(problem, dt)[1] ** 2) > 1
        sol = run(dt, 5.0)
        assert sol.ok
        assert np.all(np.diff(np.sum(sol.ys**2, axis=1)) < 0)
        np.testing.assert_allclose(np.diff(sol.ts)[:-1], dt, rtol=1e-14)
    assert observed_order(run, [20, 40, 80], 1.0, problem.exact(1.0)) > 3.7


def test_the_dissipative_target_has_the_weights_that_the_paper_leaves_out():
    problem, dt = problems.linear_dissipative(), 0.1
    slopes, base = rk44_step(problem, dt)
    stages = (
        np.asarray(problem.y0) + dt * np.array([0, 0.5, 0.5, 1])[:, None] * slopes[[0, 0, 1, 2]]
    )
    rates = 2 * np.sum(stages * slopes, axis=1)
    weighted, as_printed = 1 + dt * qojax.RK44.b @ rates, 1 + dt * rates.sum()

    y = paper_solver(problem.name, "RK44", "quasi-orthogonal")(dt, dt).y_final
    stretch = np.sqrt(weighted / (base @ base))
    np.testing.assert_allclose(y, stretch * base, rtol=0, atol=1e-14)
    exact = np.sum(problem.exact(dt) ** 2)
    assert abs(as_printed - exact) > 100 * abs(weighted - exact)


@pytest.mark.filterwarnings("ignore:`projection` is losing accuracy")  # the strategies are named
@pytest.mark.parametrize("strategy", ["directional", "relaxation"])
@pytest.mark.parametrize(
    "method", [repeat(qojax.Heun33), qojax.RK44, repeat(qojax.DP75)], ids=lambda m: m.name
)
def test_the_other_strategies_hold_both_invariants_of_the_rigid_body(method, strategy):
    problem, run = problems.rigid_body(), paper_solver("rigid_body", method.name, strategy)
    sol = run(0.04, 5.0)
    assert sol.ok
    assert drift(problem, sol) <= RIGID_BODY_NOISE
    # Convergence is ragged at long steps, as the paper reports; DP75 soon meets round-off.
    counts = [25, 50, 100, 200] if method.order == 5 else [200, 400, 800]
    assert observed_order(run, counts, 5.0, problem.exact(5.0)) > method.order - 0.3
