"""Adaptive steps, and stopping at an event."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import EPS, KEPLER_START, circle, drift, energy, kepler, rotate, squared_norm

import qojax
from qojax import Status, problems

TOLERANCES = 10.0 ** -np.arange(4, 13, 2)


@pytest.mark.parametrize(
    ("name", "method", "projection"),
    [
        ("kepler", "DOP853", None),
        ("rigid_body", "DP75", None),
        ("pendulum", "BS32", None),
        ("henon_heiles", "Tsit5", qojax.Orthogonal()),
        ("nonlinear_oscillator", "Tsit5", qojax.Directional()),
        ("lotka_volterra", "DP75", qojax.Relaxation()),
        ("dissipated_exponential_entropy", None, None),
    ],
)
def test_error_falls_with_the_tolerance(name, method, projection):
    p, times = getattr(problems, name)(), np.linspace(0, 5, 23)
    f = jax.jit(lambda t, y: p.f(t, y, p.args))
    exact = solve_ivp(f, (0, 5), p.y0, "DOP853", times, rtol=3e-14, atol=1e-15).y.T
    options = {"args": p.args, "conserve": p.conserve, "dissipate": p.dissipate, "save_at": times}
    errors = []
    for tol in TOLERANCES:
        solution = qojax.solve(
            p.f, (0, 5), p.y0, method=method, projection=projection, rtol=tol, atol=tol, **options
        )
        errors.append(np.max(np.abs(solution.ys - exact)))
        assert all(drift(g, solution, p.args) < 2e-14 for g in p.conserve)
    assert np.all(errors < 200 * TOLERANCES)
    # Single points may be lucky, and DOP853 does far better than loose tolerances ask.
    assert np.all(np.diff(errors) < 0) and errors[-1] < 1e-5 * errors[0]


def test_f_is_not_called_past_a_tiny_span():
    def f(t, y, args):
        return jnp.where(t <= 1e-6, 1, jnp.nan) * jnp.array([-y[1], y[0]])

    solution = qojax.solve(f, (0, 1e-6), [1, 0], conserve=squared_norm)
    assert solution.stats.rejected == 0
    assert_allclose(solution.y_final, circle(1e-6), atol=EPS)


def test_bad_tries_are_rejected_and_leave_no_trace_in_gradients():
    def f(t, y, args):
        return jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1)])

    def g(t, y, args):
        return jnp.sum(y - jnp.log(y))

    def final(y0):
        solution = qojax.solve(f, (0, 10), y0, conserve=g, dt=5, rtol=1e-9, atol=1e-9)
        return g(0, solution.y_final, None), solution.stats.rejected

    (value, rejected), gradient = jax.value_and_grad(final, has_aux=True)(jnp.array([3.0, 1.0]))
    assert rejected >= 1
    assert value == pytest.approx(4 - np.log(3), abs=4e-15)
    assert_allclose(gradient, [2 / 3, 0], atol=1e-12)


def test_a_long_correction_counts_as_error():
    """Holding a decaying function needs corrections that the embedded estimate cannot see."""
    forced = rotate(1.0, 1e-3, span=(0, 1), rtol=1e-6, atol=1e-6, throw=False)
    assert forced.stats.max_correction < 3e-6
    assert forced.stats.steps > 10 * rotate(span=(0, 1), rtol=1e-6, atol=1e-6).stats.steps


def test_a_false_invariant_does_not_crawl_for_ever():
    solution = rotate(1.0, 0.1, span=(0, 100), rtol=1e-9, atol=1e-9, throw=False)
    assert solution.status == Status.NOT_CONSERVED and solution.stats.steps <= 10_000


def test_blow_up_ends_promptly_with_everything_kept():
    solution = qojax.solve(lambda t, y, _: y**2, (0, 2), 1.0, save_at="steps", throw=False)
    assert solution.status == Status.STEP_TOO_SMALL and solution.stats.steps < 5000
    assert solution.t_final == pytest.approx(1, abs=1e-7) and solution.ts[-1] == solution.t_final
    early = solution.ts < 0.99
    assert_allclose(solution.ys[early], 1 / (1 - solution.ts[early]), rtol=1e-6)


def test_max_steps_is_a_status_and_its_default_is_ample():
    short = rotate(max_steps=10, save_at="steps", throw=False, conserve=None)
    assert short.status == Status.MAX_STEPS
    assert len(short.ts) == short.stats.steps + 1 == 11 - short.stats.rejected
    long = rotate(span=(0, 2e4), save_at="steps", conserve=None)
    assert len(long.ts) > 2**17 and long.ts[-1] == 2e4


def test_atol_shaped_like_the_state():
    def f(t, y, args):
        return {"slow": -y["slow"], "fast": 30 * jnp.array([-y["fast"][1], y["fast"][0]])}

    y0 = {"slow": 1.0, "fast": [1e-9, 0]}
    loose, tight = (
        qojax.solve(f, (0, 1), y0, rtol=1e-8, atol={"slow": 1e-8, "fast": atol})
        for atol in (1e-8, 1e-17)
    )
    assert_allclose(tight.y_final["fast"], 1e-9 * circle(30), atol=1e-15)
    assert tight.stats.steps > 5 * loose.stats.steps


def test_negative_weights_with_dissipate_get_a_warning():
    with (
        pytest.warns(UserWarning, match="negative weight"),
        pytest.raises(ValueError, match="max_steps"),
    ):
        rotate(conserve=None, dissipate=squared_norm, method="Tsit5", max_steps=0)


def _height(t, y, args):
    return y[1]


@pytest.mark.parametrize("options", [{"dt": 0.004}, {"rtol": 1e-11}])
def test_event_at_aphelion(options):
    """The function starts at zero, which is not a sign change."""
    times = [1.0, 3.1415, 4.0]
    solution = qojax.solve(
        kepler, (0, 5), KEPLER_START, conserve=energy, event=_height, save_at=times, **options
    )
    assert solution.status == Status.EVENT and solution.ok
    assert solution.t_final == pytest.approx(np.pi, abs=1e-8)
    assert abs(solution.y_final[1]) < 4 * EPS
    assert energy(0, solution.y_final, None) == pytest.approx(-0.5, abs=4e-15)
    assert_allclose(solution.ts, [1.0, 3.1415, np.nan])


def _abscissa(t, y, args):
    return y[0]


@pytest.mark.parametrize(
    ("t1", "status"), [(10, "EVENT"), (1.58, "EVENT"), (1.56, "SUCCESS"), (-3, "EVENT")]
)
def test_event_with_relaxed_steps(t1, status):
    options = {"projection": qojax.Relaxation(), "max_steps": 30, "save_at": "steps"}
    solution = rotate(span=(0, t1), dt=0.1, event=_abscissa, **options)
    assert solution.status == Status[status]
    assert (
        solution.ts[-1]
        == solution.t_final
        == pytest.approx(np.clip(t1, -np.pi / 2, np.pi / 2), abs=1e-5)
    )
    assert drift(squared_norm, solution) <= 4 * EPS


def test_event_times_have_derivatives_in_a_batch():
    def end(rate):
        return rotate(rate, span=(0, 3), event=_abscissa, rtol=1e-11).t_final

    rates = jnp.array([1.0, 2.0, 0.1])  # the last never gets there
    times, slopes = jax.vmap(jax.value_and_grad(end))(rates)
    assert_allclose(times, [np.pi / 2, np.pi / 4, 3], atol=1e-10)
    assert_allclose(slopes, [-np.pi / 2, -np.pi / 8, 0], atol=1e-9)
