"""How the strategies behave beyond the paper's experiments."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paper_runs import RIGID_BODY_NOISE, STRATEGIES, drift, observed_order, solver

import qojax
from qojax import Directional, Relaxation, Status, problems
from qojax._projection.embedded import embedded_weights

EPS = np.finfo(float).eps
EXPLICIT = [
    method
    for method in vars(qojax).values()
    if isinstance(method, qojax.Tableau) and method.is_explicit
]


def rotation(t, y, args):
    return jnp.array([-y[1], y[0]])


def norm(t, y, args):
    return jnp.sum(y**2)


def circle(t):
    return np.stack([np.cos(t), np.sin(t)], axis=-1)


ROTATION = problems.Problem(f=rotation, t_span=(0, 10), y0=np.array([1.0, 0.0]), conserve=(norm,))


@functools.cache
def rotate(strategy):
    return solver(ROTATION, "RK44", STRATEGIES[strategy])


def test_relaxation_reports_the_true_times_and_ends_on_t1():
    sol = rotate("relaxation")(0.5, 10.0)
    gamma = sol.stats["gamma"]
    assert sol.ok
    np.testing.assert_allclose(gamma[:-1], 1.00085956, rtol=0, atol=5e-9)
    np.testing.assert_allclose(np.diff(sol.ts)[:-1], 0.5 * gamma[:-1], rtol=1e-13)
    assert sol.ts[-1] == sol.t_final == 10
    assert gamma[-1] == 1
    assert drift(ROTATION, sol) <= 4 * EPS


@pytest.mark.parametrize("t1", [0.1, 0.5, 0.5002, 0.50043, 0.6, 1.0, 1.0008596, -0.5, -3.3])
def test_relaxation_lands_on_any_end(t1):
    """A relaxed step of 0.5 ends at 0.50042978: before, about on, or past these ends."""
    sol = rotate("relaxation")(0.5, t1)
    assert sol.ok
    assert sol.ts[-1] == t1
    assert np.all(np.diff(sol.ts) * t1 > 0)
    assert drift(ROTATION, sol) <= 4 * EPS
    assert np.linalg.norm(sol.y_final - circle(t1)) < 1e-3 * abs(t1)


def test_relaxation_without_rescaled_time_keeps_the_grid_and_loses_an_order():
    # A rotation's symmetry would hide the loss.
    problem, counts = problems.exponential_entropy(), [40, 80, 160]
    orders = {}
    for strategy in ("relaxation", "incremental"):
        run = solver(problem, "RK44", STRATEGIES[strategy])
        orders[strategy] = observed_order(run, counts, 0.5, problem.exact(0.5))
    assert orders == pytest.approx({"relaxation": 4, "incremental": 3}, abs=0.3)
    sol = run(0.125, 1.0)
    np.testing.assert_array_equal(sol.ts, np.arange(9) / 8)
    assert np.all(sol.stats["gamma"] != 1)
    assert drift(problem, sol) <= 32 * EPS


@pytest.mark.parametrize(("strategy", "order"), [("relaxation", 4), ("incremental", 3)])
def test_relaxation_saves_at_given_times(strategy, order):
    problem, times = problems.exponential_entropy(), np.array([0, 0.013, 0.25, 0.25, 0.377, 0.5])
    run = solver(problem, "RK44", STRATEGIES[strategy], diagnostics=False, save_at=times)
    errors = []
    for dt in (1 / 80, 1 / 160):
        sol = run(dt, 0.5)
        assert sol.ok
        np.testing.assert_array_equal(sol.ts, times)
        assert drift(problem, sol) <= 32 * EPS
        errors.append(np.linalg.norm(sol.ys - problem.exact(times)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@functools.cache
def decay(strategy):
    return solver(problems.linear_dissipative(), "RK44", STRATEGIES[strategy])


@pytest.mark.parametrize(
    ("strategy", "order"),
    [("orthogonal", 4), ("directional", 4), ("relaxation", 4), ("incremental", 3)],
)
def test_a_dissipated_function_falls_at_every_step(strategy, order):
    sol = decay(strategy)(0.5, 5.0)
    assert sol.ok
    assert np.all(np.diff(np.sum(sol.ys**2, axis=1)) < 0)
    exact = problems.linear_dissipative().exact(1.0)
    assert observed_order(decay(strategy), [40, 80, 160], 1.0, exact) > order - 0.3


@pytest.mark.parametrize("strategy", ["relaxation", "incremental"])
def test_gamma_that_is_not_positive_is_a_failure(strategy):
    for dt in (0.89, 1.0):
        sol = decay(strategy)(dt, 5.0)
        assert (sol.status, sol.t_final) == (Status.PROJECTION_FAILED, 0)
        assert "smaller `dt`" in sol.message


def runge_lenz(t, y, args):
    q, p = y[:2], y[2:]
    return (q[0] * p[1] - q[1] * p[0]) * jnp.array([p[1], -p[0]]) - q / jnp.linalg.norm(q)


@pytest.mark.parametrize("strategy", ["orthogonal", "directional", "relaxation"])
def test_four_invariants_of_rank_three(strategy):
    kepler = problems.kepler()
    kepler = dataclasses.replace(kepler, conserve=(*kepler.conserve, runge_lenz))
    sol = solver(kepler, "RK44", STRATEGIES[strategy])(2 * np.pi / 200, 4 * np.pi)
    assert sol.ok, sol.message
    assert drift(kepler, sol) < 2e-14
    assert np.linalg.norm(sol.y_final - kepler.y0) < 1e-3


@pytest.mark.parametrize("euler_first", [True, False], ids=["directional", "relaxation"])
@pytest.mark.parametrize("method", EXPLICIT, ids=lambda method: method.name)
def test_default_weights_are_consistent_and_independent(method, euler_first):
    rows = embedded_weights(None, method, euler_first)
    np.testing.assert_allclose(rows.sum(axis=1), 1, rtol=0, atol=1e-14)
    assert np.linalg.matrix_rank(np.vstack([method.b, rows])) == len(rows) + 1 == method.stages
    if euler_first:
        np.testing.assert_array_equal(rows[0], np.eye(method.stages)[0])
    if method.stages > 2:
        second = rows[1 if euler_first else 0]
        assert second @ method.c == pytest.approx(1 / 2, abs=1e-13)
        if method.b_embedded is not None:
            np.testing.assert_array_equal(second, method.b_embedded)


@pytest.mark.parametrize(
    ("method", "strategy"), [(qojax.RK33, "relaxation"), (qojax.SSPRK104, "directional")]
)
def test_weights_that_nobody_published_hold_two_invariants(method, strategy):
    problem = problems.rigid_body()
    run = solver(problem, method, STRATEGIES[strategy])
    sol = run(0.1, 50.0)
    assert sol.ok
    assert drift(problem, sol) <= RIGID_BODY_NOISE
    # With three stages the rate is ragged: a few steps pass close to a singular point.
    assert observed_order(run, [200, 400, 800], 5.0, problem.exact(5.0)) > method.order - 0.5


def test_a_users_weights_set_the_direction():
    problem, dt, midpoint = problems.nonlinear_oscillator(), 0.7, [0, 1, 0, 0]
    y = solver(problem, "RK44", Directional(midpoint))(dt, dt).y_final
    slopes = np.zeros((4, 2))
    for i, row in enumerate(qojax.RK44.a):
        slopes[i] = problem.f(0, problem.y0 + dt * row @ slopes, None)
    base, d = problem.y0 + dt * qojax.RK44.b @ slopes, (qojax.RK44.b - midpoint) @ slopes
    length = min(np.roots([d @ d, 2 * base @ d, base @ base - 1]), key=abs)
    np.testing.assert_allclose(y, base + length * d, rtol=0, atol=1e-14)


@pytest.mark.parametrize("strategy", [Directional, Relaxation])
@pytest.mark.parametrize(
    ("weights", "complaint"),
    [
        ([1, 1, 0, 0], "sum to 1"),
        ([np.nan, 1, 0, 0], "sum to 1"),
        ("euler", "sum to 1"),
        ([], "sum to 1"),
        ([[1, 0, 0, 0], [1, 0]], "sum to 1"),
        ([1, 0, 0], "one weight for each stage"),
        (qojax.RK44.b, "linearly dependent"),
        ([[1, 0, 0, 0], [0, 1, 0, 0], [0.5, 0.5, 0, 0]], "linearly dependent"),
        (np.eye(4), "at most 3"),
    ],
)
def test_bad_weights_are_refused(strategy, weights, complaint):
    with pytest.raises(ValueError, match=f"`embedded`.*{complaint}"):
        qojax.solve(rotation, (0, 1), [1, 0], conserve=norm, dt=0.1, projection=strategy(weights))


def rigid_body(**options):
    p = problems.rigid_body()
    return qojax.solve(p.f, p.t_span, p.y0, args=p.args, conserve=p.conserve, dt=0.1, **options)


@pytest.mark.parametrize(
    ("method", "projection"),
    [("SSPRK22", Directional()), ("SSPRK22", Relaxation()), ("Heun33", Directional([1, 0, 0]))],
    ids=["directional", "relaxation", "one row"],
)
def test_too_few_stages_or_weights_are_refused(method, projection):
    with pytest.raises(ValueError, match=r"too few stages.*`embedded`.*can hold 1"):
        rigid_body(method=method, projection=projection)


def test_orthogonal_projection_needs_no_stages():
    sol = rigid_body(method="SSPRK22", projection=qojax.Orthogonal(), save_at="steps")
    assert drift(problems.rigid_body(), sol) <= 16 * EPS


@pytest.mark.parametrize("x64", [True, False], ids=["x64", "x32"])
@pytest.mark.parametrize("strategy", [name for name in STRATEGIES if name != "plain"])
def test_single_precision(strategy, x64):
    with jax.enable_x64(x64):
        sol = qojax.solve(
            rotation,
            (0, 100),
            np.float32([1, 0]),
            conserve=norm,
            dt=0.01,
            projection=STRATEGIES[strategy],
            save_at="steps",
        )
    ys = np.asarray(sol.ys)
    assert ys.dtype == np.float32
    assert sol.t_final == 100
    # Relaxation's direction is nearly tangent, so it leaves 4 eps times G's terms (about 4).
    allowed = (16 if isinstance(STRATEGIES[strategy], Relaxation) else 6) * np.finfo(np.float32).eps
    assert np.abs(np.sum(ys.astype(float) ** 2, axis=1) - 1).max() <= allowed
    assert np.linalg.norm(ys[-1] - circle(100)) < 2e-3


class Radial(qojax.Projection):
    def directions(self, step):
        return step.y[None]


class Secant(qojax.Projection):
    """Relaxation, from the public interface alone."""

    def directions(self, step):
        return (step.y - step.start)[None]

    def stretches(self, step):
        return jnp.ones(1, step.y.dtype)


def test_a_strategy_from_outside_the_package():
    sol = solver(ROTATION, "RK44", Radial())(0.5, 10.0)
    growth = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], 0.5j)
    np.testing.assert_allclose(sol.ys, circle(np.arange(21) * np.angle(growth)), atol=1e-14, rtol=0)
    np.testing.assert_allclose(sol.stats["correction"], 1 - abs(growth), rtol=1e-10)
    assert np.all(sol.stats["angle"] < 1e-4)
    assert np.all(sol.stats["newton_iterations"] >= 1)


def test_a_relaxing_strategy_from_outside_the_package():
    own, built_in = solver(ROTATION, "RK44", Secant())(0.5, 10.0), rotate("relaxation")(0.5, 10.0)
    np.testing.assert_allclose(own.ts, built_in.ts, rtol=0, atol=1e-13)
    np.testing.assert_allclose(own.ys, built_in.ys, rtol=0, atol=1e-13)


def test_directions_of_the_wrong_shape_are_refused():
    class Short(qojax.Projection):
        def directions(self, step):
            return step.y[None, 1:]

    with pytest.raises(ValueError, match=r"directions\(\) returned shape \(1, 1\)"):
        qojax.solve(rotation, (0, 1), [1, 0], conserve=norm, dt=0.1, projection=Short())
