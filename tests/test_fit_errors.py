"""A fit keeps its basin and its bounds, and its error bars are SciPy's."""

import copy
import os
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import Bounds, curve_fit

import qojax

TS = np.array([0, 0.25, 0.5, 1, 2, 4, 6, 8, 12, 24])
READINGS = np.array([0.5, 2.1, 4.9, 7.9, 7.4, 6.5, 5.6, 4.9, 3.6, 1.5])  # made up
BEST, ERRORS = [1.68944, 0.081346, 0.448989], [0.30343, 0.013613, 0.033294]
GUESS = np.array([1, 0.1, 0.5])


def dose(t, y, p):
    return jnp.array([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])


def concentration(t, y, p):
    return y[1] / p[2]


def exact(t, a, e, volume, amount=4):
    return amount * a / (volume * (a - e)) * (np.exp(-e * t) - np.exp(-a * t))


def fit_dose(args=GUESS, observed=READINGS, **options):
    options = {"y0": [4.0, 0.0], "observe": concentration, **options}
    return qojax.fit(dose, TS, observed, args=args, **options)


@pytest.mark.parametrize("guess", [[2, 0.1, 0.5], BEST, [5, 0.3, 1], [0.5, 0.01, 0.1]])
def test_a_guess_keeps_its_basin_though_a_twin_minimum_is_as_low(guess):
    fit = fit_dose(np.array(guess))
    assert fit.converged and fit.losses[-1] == fit.loss
    assert_allclose(fit.args, BEST, rtol=1e-5)
    assert_allclose(fit.standard_errors, ERRORS, rtol=1e-4)


@pytest.mark.parametrize("absolute", [False, True])
def test_covariance_and_residuals_agree_with_curve_fit(absolute):
    sigma, observed = 0.1 + READINGS / 10, np.where(TS == 6, np.nan, READINGS)
    noise = {"sigma": sigma[TS != 6], "absolute_sigma": absolute, "ftol": 1e-14}
    best, covariance = curve_fit(exact, TS[TS != 6], READINGS[TS != 6], GUESS, **noise)
    fit = fit_dose(observed=observed, sigma=sigma, absolute_sigma=absolute)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert_allclose(fit.residuals, observed - exact(TS, *best), atol=1e-4)


def test_intervals_cover_the_truth():
    """QOJAX_CASES sets the number of records."""
    count, true = int(os.environ.get("QOJAX_CASES", 200)), np.array([1.7, 0.08, 0.45])
    records = exact(TS, *true) + 0.2 * np.random.default_rng(0).normal(size=(count, 10))
    fits = [fit_dose(observed=record) for record in records]
    scores = np.array([(fit.args - true) / fit.standard_errors for fit in fits])
    covered = np.mean(abs(scores) < stats.t.ppf(0.975, 7), 0)
    assert np.all((covered >= 0.92) & (covered <= 0.98)), covered


@pytest.mark.parametrize(
    "bounds, optimizer",
    [
        ((None, [1.2, None, np.inf]), None),
        (Bounds(0, [1.2, 1, 1]), None),
        ((0, np.array([1.2, 1, 1])), optax.adam(optax.exponential_decay(0.03, 100, 0.5))),
    ],
)
def test_a_bound_is_met_and_never_passed(bounds, optimizer, monkeypatch):
    from qojax._fit.shooting import Shooter

    tried, push = [], Shooter.push
    monkeypatch.setattr(Shooter, "push", lambda *x: tried.append(x[2][0]) or push(*x))
    fit = fit_dose(bounds=bounds, optimizer=optimizer)
    assert fit.converged and "On a bound: args[0]." in fit.message and max(tried) == 1.2
    assert_allclose(fit.args, [1.2, 0.101784, 0.398681], rtol=2e-5)


def test_a_bound_holds_after_rounding_to_float32():
    fit = fit_dose(GUESS.astype(np.float32), bounds=(0, [1.2, 1, 1]), dt=0.05)
    assert fit.converged and 1.2 - 1e-6 < float(fit.args[0]) <= 1.2


def test_bounds_hold_for_many_unknowns():
    true, decay = np.linspace(0.5, 1.5, 120), lambda t, y, rates: -rates * y
    observed = np.exp(-TS[:, None] * true) + 1e-3 * np.random.default_rng(0).normal(size=(10, 120))
    guess = {"args": np.full(120, 0.9), "y0": np.ones(120), "dt": 0.05}
    fit = qojax.fit(decay, TS, observed, bounds=(0.7, 1.2), **guess)
    assert fit.converged and fit.args.min() == 0.7 and fit.args.max() == 1.2
    assert_allclose(fit.args, true.clip(0.7, 1.2), atol=0.01)
    assert fit.covariance.shape == (120, 120)


def test_fixed_entries_and_integers():
    best, covariance = curve_fit(lambda t, *x: exact(t, 2, *x), TS, READINGS, GUESS[1:], ftol=1e-14)
    with pytest.warns(UserWarning, match=r"integer.*args\[0\].*2\.0.*`fixed`"):
        typed = fit_dose([2, 0.1, 0.5])
    listed = fit_dose([2, 0.1, 0.5], fixed=[True, False, False])
    masked = fit_dose(np.array([2, 0.1, 0.5]), fixed=[True, False, False])
    for fit in (typed, listed, masked):
        assert_allclose(fit.args, [2, *best], rtol=1e-5)
        assert_allclose(fit.standard_errors, [0, *np.diag(covariance) ** 0.5], rtol=1e-4)
        assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert str(typed).splitlines()[3].split() == ["args[0]", "2", "fixed"]


def test_what_the_data_do_not_determine_is_named_and_spoils_nothing_else():
    """The dose and the volume only occur as a ratio, and nothing reads the fourth parameter."""
    fit = fit_dose(np.array([1, 0.1, 0.5, 7]), fit_y0=True)
    model = lambda t, a, e, volume, start: exact(t, a, e, volume) + start * np.exp(-e * t)
    _, covariance = curve_fit(model, TS, READINGS, [*GUESS, 0.1], ftol=1e-14)
    assert fit.converged and "not determine args[2], args[3], y0[0]" in fit.message
    assert_allclose(fit.standard_errors, [*np.diag(covariance)[:2] ** 0.5, np.inf, np.inf], 1e-3)
    assert fit.args[3] == 7 and fit.covariance.shape == (6, 6)


def test_predictions_their_band_and_its_picture():
    fit, ts = fit_dose(), np.array([[30, -0.5], [3, 3]])
    best = np.asarray(fit.args)
    assert_allclose(fit.predict(ts), exact(ts, *best), rtol=1e-6)
    assert fit.predict(0).shape == ()

    plt.switch_backend("agg")
    ax, t = qojax.plot.fit(fit, label="dose"), np.linspace(0, 24, 400)
    slopes = np.array([exact(t, *best + h) - exact(t, *best - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    width = stats.t.ppf(0.975, 7) * np.einsum("it,ij,jt->t", slopes, fit.covariance, slopes) ** 0.5
    (curve, data), (band,) = ax.lines, ax.collections
    assert_allclose(data.get_ydata(), READINGS)
    lower = band.get_paths()[0].vertices[1:401, 1]
    assert_allclose(curve.get_ydata() - lower, width, atol=1e-6)
    plt.close("all")


def test_a_fit_is_stored_with_its_functions_or_without():
    named, nameless = fit_dose(), fit_dose(observe=lambda t, y, p: y[1] / p[2])
    assert pickle.loads(pickle.dumps(named)).predict(0) == copy.deepcopy(nameless).predict(0) == 0
    assert jax.tree.structure(named) == jax.tree.structure(fit_dose(2 * GUESS))
    loaded = pickle.loads(pickle.dumps(nameless))
    assert str(loaded) == str(named)
    with pytest.raises(ValueError, match="without its functions"):
        loaded.predict(0)


def test_the_jacobian_of_segments_and_trajectories_is_that_of_finite_differences():
    from qojax._fit.objective import Objective
    from qojax._fit.problem import check_problem

    options = dict.fromkeys(["sigma", "bounds", "fixed"]) | {"observe": concentration}
    options |= {"args": GUESS, "fit_y0": True, "batch": True, "segments": 4}
    problem = check_problem(dose, TS, [READINGS] * 2, np.ones((2, 2)), {"dt": 0.25}, **options)
    for run in (1, 2, 4):
        stage = Objective(problem, True, run=run, gap_factors=np.array([2.0, 3.0]))
        at = lambda x, stage=stage: stage(problem.guess + x).residuals
        central = [(at(h) - at(-h)) / 2e-6 for h in 1e-6 * np.eye(len(problem.guess))[stage.free]]
        assert_allclose(stage(problem.guess).jacobian.T, central, atol=1e-7)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bounds": (1.1, 2)}, r"exclude the guess of args\[0\]"),
        ({"bounds": (2, 0)}, "leave no room"),
        ({"bounds": [(0, 2)] * 3}, r"Give \(lower, upper\)"),
        ({"bounds": ([0, 0], None)}, "`bounds` holds"),
        ({"bounds": (np.nan, None)}, "`bounds` holds"),
        ({"fixed": [0]}, "True or False"),
        ({"fixed": "a"}, "`fixed` holds"),
        ({"args": {"a": 1.0}, "fixed": {"b": True}}, "`fixed` holds"),
        ({"fixed": True}, "nothing to fit"),
        ({"fit_y0": [True] * 3}, "`fit_y0` holds"),
        ({"event": concentration}, "terminal=False"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit_dose(**change)


def test_part_of_the_initial_state_is_fitted():
    fit = fit_dose(np.array([1, 0.1, 0.5, 7]), fit_y0=[False, True])
    assert fit.y0[0] == 4 and fit.y0_standard_errors[0] == 0 and fit.covariance.shape == (5, 5)
    model = lambda t, a, e, volume, start: exact(t, a, e, volume) + start / volume * np.exp(-e * t)
    best, covariance = curve_fit(model, TS, READINGS, [*GUESS, 0.1], ftol=1e-14)
    assert_allclose([*fit.args[:3], fit.y0[1]], best, atol=1e-5)
    assert_allclose(fit.y0_standard_errors[1], covariance[3, 3] ** 0.5, rtol=1e-3)


class Switch(NamedTuple):
    before: float
    after: float
    level: float


@pytest.mark.parametrize("listed", [False, True])
def test_a_jump_that_moves_with_the_unknowns_has_its_derivative(listed):
    def growth(t, before, after, level):
        reached = np.log(level) / before
        return np.exp(before * np.minimum(t, reached) + after * np.maximum(t - reached, 0))

    ts, guess = np.linspace(0, 10, 41), Switch(0.5, 0.2, 8.0)
    observed = growth(ts, 0.6, 0.1, 10) + 0.3 * np.random.default_rng(0).normal(size=41)
    best, covariance = curve_fit(growth, ts, observed, guess, ftol=1e-14)
    f = lambda t, y, p: jnp.where(y < p.level, p.before, p.after) * y
    event = qojax.Event(lambda t, y, p: y - p.level, terminal=False) if listed else None
    fit = qojax.fit(f, ts, observed, args=guess, y0=1, event=event, bounds=({"level": 2}, None))
    assert fit.converged
    assert_allclose(fit.args, best, rtol=1e-6)
    assert_allclose(fit.standard_errors, np.diag(covariance) ** 0.5, rtol=1e-5)


def _reverse_only(t, y, args):
    product = jax.custom_vjp(jnp.multiply)
    product.defvjp(lambda a, b: (a * b, (a, b)), lambda kept, dy: (dy * kept[1], dy * kept[0]))
    return -product(args[0], y)


def _rule_that_reads_args(t, y, args):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], dx[0] * args[1]))
    return -args[0] * same(y)


@pytest.mark.parametrize("f", [_reverse_only, _rule_that_reads_args])
def test_custom_derivatives_and_a_lone_unknown_on_its_bound(f):
    decay = lambda t, rate: 8 * np.exp(-rate * t)
    best, covariance = curve_fit(decay, TS, READINGS, 0.1, ftol=1e-14)
    fit = qojax.fit(f, TS, READINGS, args=(0.1, np.array(True)), y0=8, dt=0.1)
    assert_allclose([fit.args[0], fit.standard_errors[0] ** 2], [*best, *covariance[0]], rtol=1e-4)
    held = qojax.fit(f, TS, READINGS, args=(0.2, np.array(True)), y0=8, dt=0.1, bounds=(0.15, None))
    assert held.converged and held.args[0] == 0.15
