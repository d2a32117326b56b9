"""Default tolerances and step bounds, saved rows, and the derivatives of adaptive solves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import qojax
from qojax import Status


def linear(t, y, matrix):
    return matrix @ y


def box(t, y, args):
    start, end, decay = args
    return jnp.where((t >= start) & (t < end), 1.0, 0) - decay * y


TURNING = np.array([[0, 0, 0], [0, 0, 1.0], [0, -1, 0]])


@pytest.mark.parametrize("sizes", [(1.5e11, 1), (1e30, 1), (1, 1e-30), (1e150, 1e-150)])
def test_an_entry_is_controlled_beside_a_larger_one(sizes):
    y = qojax.solve(linear, (0, 20), [*sizes, 0], args=TURNING).y_final
    assert_allclose(y[1:] / sizes[1], [np.cos(20), -np.sin(20)], rtol=2e-7)


def test_a_decay_is_followed_and_then_let_go():
    short, long = (qojax.solve(linear, (0, t), np.ones(3), args=-np.eye(3)) for t in (40, 1000))
    assert_allclose(short.y_final, np.exp(-40), rtol=2e-7)
    assert long.stats.steps < 1000 and abs(long.y_final).max() < 1e-28


def test_entries_that_rise_from_zero_at_high_order_do_not_crawl():
    solution = qojax.solve(linear, (0, 5), np.eye(10)[0], args=np.eye(10, k=-1) - np.eye(10))
    assert_allclose(
        solution.y_final, [np.exp(-5) * 5**k / math.factorial(k) for k in range(10)], rtol=1e-7
    )
    assert solution.stats.steps + solution.stats.rejected < 400


def test_an_entry_of_pure_round_off_does_not_crawl():
    def f(t, y, args):
        force = jnp.cross(y[:3], jnp.array([0.3, 0.4, 1.1]))
        return jnp.append(force, y[:3] @ force)  # a magnetic field does no work

    solution = qojax.solve(f, (0, 50), [1, 0.2, 0.3, 0])
    assert solution.stats.steps < 1000 and abs(solution.y_final[3]) < 1e-13


def test_the_tails_of_a_field_do_not_set_the_step():
    cells = np.arange(-200, 200)
    heat = lambda t, u, _: jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u
    solution = qojax.solve(heat, (0, 100), 1.0 * (cells == 0))
    assert_allclose(solution.y_final, scipy.special.ive(cells, 200), rtol=1e-6, atol=1e-12)
    assert solution.stats.steps < 300


@pytest.mark.parametrize("y0", [0.0, 1e-10, 1e-200, np.float32(0)])
def test_a_switch_lifts_an_entry_from_nearly_nothing(y0):
    y = qojax.solve(box, (0, 10), y0, args=(1.0, np.inf, 1.0)).y_final
    assert y == pytest.approx(1 - np.exp(-9), rel=1e-7 if y.dtype == float else 1e-4)


@pytest.mark.parametrize("f", [lambda t, y, _: y * y, lambda t, y, _: 1 / abs(1 - t)])
def test_a_pole_still_ends_the_solve(f):
    solution = qojax.solve(f, (0, 2), 1.0, throw=False)
    assert solution.status == Status.STEP_TOO_SMALL and solution.t_final == pytest.approx(1)


def _late(start, end, **options):
    return qojax.solve(
        box, (0, 24), 1.0, args=(start, end, 0.0), save_at=np.arange(25.0), **options
    )


def test_a_feature_one_percent_wide_is_found_wherever_it_is():
    assert_allclose(_late(8.0, 9.0).ys, 1.0 + (np.arange(25) >= 9), rtol=1e-5)
    for start in np.linspace(0.1, 23.7, 40).tolist():
        assert _late(start, start + 0.24).y_final == pytest.approx(1.24, rel=1e-5)


def test_a_row_inside_a_missed_feature_is_a_failure_at_its_time():
    solution = _late(7.999, 8.001, max_dt=np.inf, throw=False)
    assert solution.status == Status.ROW_INACCURATE and solution.t_final == 24
    assert np.flatnonzero(np.isnan(solution.ys)).tolist() == [8]
    assert "at t = 8." in solution.message and "max_dt" in solution.message
    assert _late(7.999, 8.001, max_dt=0.002).y_final == pytest.approx(1.002, rel=1e-5)


def test_max_dt_bounds_every_step_and_an_autonomous_solve_has_no_bound():
    options = {"args": 0 * TURNING, "save_at": "steps"}
    assert qojax.solve(linear, (0, 1), np.ones(3), **options).stats.steps < 10
    for end in (1, -1.0005):
        ts = qojax.solve(linear, (0, end), np.ones(3), max_dt=0.1, dt=1, rtol=1e-6, **options).ts
        assert abs(np.diff(ts)).max() < 0.1 + 1e-14 and len(ts) == 11 + (end < 0)


def test_an_event_that_comes_and_goes_is_found():
    falling = np.array([[0, 1.0, 0], [0, 0, 1], [0, 0, 0]])
    event = lambda t, y, _: y[0] - 5
    solution = qojax.solve(linear, (0, 10), [1, 10, -9.81], args=falling, event=event)
    assert solution.t_final == pytest.approx((10 - np.sqrt(100 - 8 * 9.81)) / 9.81)


def test_a_solve_that_fits_in_max_steps_without_the_default_bound_succeeds():
    def end(rate, **options):
        solution = qojax.solve(lambda t, y, a: jnp.cos(a * t), (0, 1), 0.0, args=rate, **options)
        return solution.y_final, solution.stats.steps + solution.stats.rejected

    (y, tries), slope = jax.value_and_grad(end, has_aux=True)(1.0, max_steps=60)
    assert_allclose([y, slope], [np.sin(1), np.cos(1) - np.sin(1)], rtol=1e-7)
    assert tries <= 60


@pytest.mark.parametrize(
    ("options", "words"),
    [({"max_dt": 0}, "`max_dt` is 0"), ({"max_dt": 1, "steps": 3}, "`max_dt` bounds adaptive")],
)
def test_a_bad_max_dt(options, words):
    with pytest.raises(ValueError, match=words):
        qojax.solve(linear, (0, 1), np.ones(3), args=TURNING, **options)


@jax.custom_vjp
def _reverse_only(x):
    return x


_reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@pytest.mark.parametrize(
    ("derivative", "inside", "options"),
    [
        (jax.grad, _reverse_only, {"atol": 1e-8}),
        (jax.jacfwd, jnp.asarray, {"method": "ESDIRK324"}),
        (jax.grad, jnp.asarray, {}),
    ],
)
def test_derivatives_at_a_steady_state_and_of_an_unexcited_mode(derivative, inside, options):
    def f(t, y, p):
        return inside(jnp.array([p[0] - y[0], -0.1 * y[1], -50 * y[2] + p[1] * y[1]]))

    def end(p):
        return qojax.solve_batch(f, (0, 10), [[1.0, 1, 0]], args=p, **options).y_final[0, ::2].sum()

    assert_allclose(
        derivative(end)(jnp.array([1.0, 0])), [1 - np.exp(-10), np.exp(-1) / 49.9], rtol=1e-6
    )


def test_a_derivative_that_does_not_exist_leaves_the_value():
    end = lambda y0: qojax.solve(lambda t, y, _: -jnp.sqrt(y) * y[1], (0, 1), y0).y_final[1]
    assert jax.jvp(end, (jnp.array([0.0, 1]),), (jnp.ones(2),))[0] == pytest.approx(1 / 1.5**2)


def test_a_distant_span_is_right_or_refused():
    span, y0 = (1.7e9, 1.7e9 + 10), np.float32([0, 1, 0])
    with jax.enable_x64(False):
        solution = qojax.solve(linear, span, y0, args=np.float32(TURNING), save_at=[1.7e9 + 3])
        assert_allclose([solution.ys[0, 1], solution.y_final[1]], np.cos([3, 10]), atol=1e-4)
        assert solution.t_final == np.float32(span[1])
        for times, options in ((span, {}), ((1e6, 1e6 + 1), {"steps": 100})):
            with pytest.raises(ValueError, match="`t_span` .* too coarse .*jax_enable_x64"):
                qojax.solve(box, times, np.float32(1), args=(0.0, 1.0, 1.0), **options)
    y = qojax.solve(lambda t, y, _: jnp.cos(t), span, 0.0).y_final
    assert y == pytest.approx(np.sin(span[1]) - np.sin(span[0]), abs=1e-6)


def test_a_constraint_is_no_false_invariant():
    def f(t, y, damping):
        q, v = y[:2], y[2:]
        tension = (v @ v - 9.81 * q[1]) / (q @ q)
        return jnp.concatenate([v, -tension * q - jnp.array([0, 9.81]) - damping * v])

    options = {"t_span": (0, 20), "y0": [1.0, 0, 0, 0], "dt": 0.02}
    solution = qojax.solve(f, args=0.0, conserve=lambda t, y, _: y[:2] @ y[:2], **options)
    assert solution.stats.defect == 0
    energy = lambda t, y, _: y[2:] @ y[2:] / 2 + 9.81 * y[1]
    damped = qojax.solve(f, args=0.1, conserve=energy, throw=False, **options)
    assert damped.status == Status.NOT_CONSERVED


def test_an_entry_that_symmetry_keeps_at_zero_does_not_crawl():
    def f(t, y, args):
        apart = y[0][None] - y[0][:, None]
        cubes = (jnp.sum(apart**2, -1) + jnp.eye(4)) ** 1.5
        return jnp.stack([y[1], jnp.sum(apart / cubes[..., None], 1)])

    ring = np.append(np.exp(2j * np.pi * np.arange(3) / 3), 0)  # around a body at rest
    y0 = np.stack([ring, 1.2j * ring]).view(float).reshape(2, 4, 2)
    solution = qojax.solve(f, (0, 5), y0)
    assert solution.stats.steps < 1000 and abs(solution.y_final[:, 3]).max() < 1e-6


def test_the_derivative_of_an_entry_that_stays_zero_does_not_crawl():
    def f(t, matrix, a):
        c, s = a * jnp.cos(t), a * jnp.sin(t)
        return matrix @ jnp.array([[0, -1, -s], [1, 0, -c], [s, c, 0]])

    corner = lambda a: qojax.solve(f, (0, 1), np.eye(3), args=a, max_steps=1000).y_final[2, 2]
    assert jax.jvp(corner, (0.7,), (1.0,))[1] == pytest.approx(-np.sin(0.7), rel=1e-6)


def test_a_gradient_ends_when_steps_and_checkpoints_both_run_out():
    def end(rate):
        options = {"max_steps": 40, "checkpoints": 3, "throw": False}
        solution = qojax.solve(linear, (0, 100), [0, 1.0, 0], args=rate * TURNING, **options)
        return solution.y_final[1], solution

    slope, solution = jax.grad(end, has_aux=True)(1.0)
    assert solution.status == Status.MAX_STEPS
    reached = float(solution.t_final)
    assert slope == pytest.approx(-reached * np.sin(reached), abs=1e-6)
