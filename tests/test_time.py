"""The grid of fixed steps, saved times and failures along the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import EPS, circle, rotate, squared_norm

import qojax
from qojax import Status


@pytest.mark.parametrize(
    ("span", "dt", "steps"),
    [((0, 1), 0.3, 4), ((1, 0), 0.3, 4), ((0, 0.07), 0.01, 7), ((1e6, 1e6 + 0.07), 0.01, 7)],
)
def test_the_last_step_ends_on_t1(span, dt, steps):
    solution = rotate(span=span, dt=dt, save_at="steps", conserve=None)
    assert len(solution.ts) == steps + 1 and solution.ts[-1] == span[1] == solution.t_final
    assert_allclose(solution.ts[:-1], span[0] + np.sign(span[1] - span[0]) * dt * np.arange(steps))
    assert_allclose(solution.y_final, circle(span[1] - span[0]), atol=1e-4)


def test_an_entry_whose_slope_is_a_constant_zero_in_single_precision():
    f = lambda t, y, _: jnp.array([0, y[2], -y[1]])
    y = qojax.solve(f, (0, 10), np.float32([0, 1, 0])).y_final
    assert_allclose(y, [0, np.cos(10), -np.sin(10)], atol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_the_unit_of_time_changes_nothing(unit):
    fixed, adaptive = (rotate(1 / unit, span=(0, unit), **o) for o in ({"steps": 100}, {}))
    assert_allclose(fixed.y_final, circle(1), atol=1e-10)
    assert_allclose(adaptive.y_final, circle(1), atol=1e-8)
    assert adaptive.stats.steps == rotate(span=(0, 1)).stats.steps


def test_an_empty_span_returns_y0():
    def saved(y0):
        solution = rotate(span=(3, 3), y0=y0, dt=0.1, save_at=(3, 3))
        return solution.ys, solution

    jacobian, solution = jax.jacfwd(saved, has_aux=True)(jnp.array([1.0, 0.0]))
    assert_array_equal(solution.ys, [[1, 0], [1, 0]])
    assert solution.stats.steps == 0
    assert_allclose(jacobian, [np.eye(2)] * 2, atol=EPS)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {}])
def test_backward_and_only_inside_the_span(options):
    def f(t, y, args):
        return jnp.where((t >= 0) & (t <= 1), 2 * t, jnp.nan) * jnp.array([-y[1], y[0]])

    times = [1, 0.5, 0]
    solution = qojax.solve(f, (1, 0), circle(1), conserve=squared_norm, save_at=times, **options)
    assert_array_equal(solution.ts, times)
    assert_allclose(solution.ys, circle(np.square(times)), atol=1e-7)


def test_saved_times_are_on_the_manifold_and_leave_the_steps_alone():
    times = np.concatenate([[0, 0.01, 0.01, 0.02], np.arange(0.25, 10, 0.5), [10]])
    solution = rotate(dt=0.5, save_at=times)
    assert_allclose(np.sum(solution.ys**2, axis=1), 1, atol=4 * EPS, rtol=0)
    assert_allclose(solution.y_final, rotate(dt=0.5).y_final, atol=4 * EPS)
    assert_allclose(solution.ys, circle(times), atol=5e-3)


def test_saved_times_have_the_order_of_the_method_and_dt_may_be_traced():
    times = np.array([0.123, 0.777, 1.001])

    def error(dt):
        ys = rotate(span=(0, 2), dt=dt, save_at=times, method="DP75", conserve=None).ys
        return jnp.max(jnp.abs(ys - circle(times)))

    coarse, fine = jax.vmap(error)(jnp.array([0.1, 0.05]))
    assert np.log2(coarse / fine) > 4.7


def _undefined_after(t, y, args):
    return jnp.where(t <= args, 1, jnp.nan) * jnp.array([-y[1], y[0]])


def test_a_failed_solve_keeps_what_it_computed():
    problem, options = (_undefined_after, (0, 1), [1, 0]), {"args": 0.52, "dt": 0.1, "throw": False}
    steps = qojax.solve(*problem, save_at="steps", **options)
    assert steps.status == Status.NON_FINITE and "NON_FINITE at t = 0.5" in steps.message
    assert_allclose(steps.ys, circle(np.arange(6) / 10), atol=1e-6)
    times = qojax.solve(*problem, save_at=[0.25, 0.5, 0.75], **options)
    assert_allclose(times.ts, [0.25, 0.5, np.nan])
    assert_allclose(times.ys, circle(times.ts), atol=1e-6)


def test_failure_under_jit_is_a_runtime_error(capfd):
    solve = jax.jit(lambda end: qojax.solve(_undefined_after, (0, 1), [1, 0], args=end, dt=0.1).ys)
    assert np.isfinite(solve(2.0)).all()
    with pytest.raises((RuntimeError, ValueError), match="NON_FINITE.*throw=False"):
        solve(0.5).block_until_ready()


def test_bad_traced_numbers_end_in_a_status():
    @jax.jit
    def status(t1, dt, times):
        return rotate(span=(0, t1), dt=dt, save_at=times, conserve=None, throw=False).status

    good = np.array([0.1, 0.2])
    assert status(1.0, 0.1, good) == Status.SUCCESS
    for case in ((np.nan, 0.1, good), (1.0, 0.0, good), (1.0, 0.1, good[::-1]), (0.15, 0.1, good)):
        assert status(*case) == Status.BAD_INPUT


def test_memory_follows_the_output_and_not_the_steps():
    def working_bytes(steps):
        solve = lambda y0: (
            qojax.solve(lambda t, y, _: -y, (0, 1), y0, steps=steps, save_at=[0.5]).ys
        )
        return jax.jit(solve).lower(jnp.ones(1000)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(10**6) == working_bytes(100)


def test_progress(capsys):
    quiet, shown = (rotate(steps=500, conserve=None, progress=flag) for flag in (False, True))
    assert "100%" in capsys.readouterr().err
    assert_allclose(shown.ys, quiet.ys, atol=1e-14)
