"""`fit` recovers known parameters. Tests share functions and shapes, and so compilations."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import qojax

TS = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 6, 40)))
TRUE, GUESS, Y0 = np.array([2.0, 0.1]), np.array([1.6, 0.2]), np.array([1.0, 0.0])


def spiral(t, y, args):
    rate, decay = args
    return rate * jnp.array([-y[1], y[0]]) - decay * y


def exact(args, ts=TS, y0=Y0):
    z = complex(*y0) * np.exp((1j * args[0] - args[1]) * ts)
    return np.stack([z.real, z.imag], -1)


def fit_spiral(observed=None, ts=TS, **options):
    observed = exact(TRUE) if observed is None else observed
    return qojax.fit(spiral, ts, observed, **{"args": GUESS, "y0": Y0, "dt": 0.005, **options})


def reference(f, ts, y0, args):
    rate = jax.jit(f)
    options = {"t_eval": ts, "rtol": 1e-11, "atol": 1e-11, "method": "DOP853"}
    return solve_ivp(lambda t, y: rate(t, y, args), ts[[0, -1]], y0, **options).y.T


POPULATIONS = qojax.problems.lotka_volterra()


def leaky(t, y, args):
    """Lotka-Volterra, whose invariant is lost unless the fixed integer `leak` is 0."""
    rates, leak = args
    return POPULATIONS.f(t, y, rates) - leak * y / 100


def first_integral(t, y, args):
    return POPULATIONS.conserve[0](t, y, args[0])


@pytest.mark.parametrize(
    "true, y0, end, chosen",
    [((1, 1, 1, 1), (3.0, 1.0), 10, range(16)), ((1.5, 1, 3, 1), (1.0, 1.0), 50, (2, 13))],
)
def test_lotka_volterra_from_30_percent_off(true, y0, end, chosen):
    true, ts = np.array(true, float), np.linspace(0, end, 101)
    observed = reference(POPULATIONS.f, ts, y0, true)
    for factors in np.array(list(itertools.product((0.7, 1.3), repeat=4)))[list(chosen)]:
        args = true * factors, np.array(0)
        fit = qojax.fit(
            leaky, ts, observed, args=args, y0=y0, conserve=first_integral, fixed=(False, True)
        )
        assert fit.converged
        np.testing.assert_allclose(fit.args[0], true, rtol=1e-5)


def test_noisy_gappy_weighted_data_give_the_least_squares_minimum():
    random = np.random.default_rng(1)
    sigma = np.array([0.02, 0.2])
    observed = exact(TRUE) + sigma * random.normal(size=(41, 2))
    observed[random.random((41, 2)) < 0.3] = np.nan
    errors = lambda x: ((exact(x[:2], y0=x[2:]) - observed) / sigma)[~np.isnan(observed)]
    best = least_squares(errors, [*TRUE, *Y0], xtol=1e-14, ftol=1e-14)

    fit = fit_spiral(observed, sigma=sigma, y0=[0.8, 0.3], fit_y0=True)
    assert fit.converged
    np.testing.assert_allclose(np.append(fit.args, fit.y0), best.x, atol=1e-5)
    assert fit.loss == pytest.approx(np.mean(best.fun**2), rel=1e-7)
    assert fit.losses[0] == pytest.approx(np.mean(errors(np.array([*GUESS, 0.8, 0.3])) ** 2))
    assert fit.losses[-1] == fit.loss


@pytest.mark.parametrize("size, time", [(1e-12, 1.0), (1e9, 1e-7), (1.0, 1e8)])
@pytest.mark.parametrize("decay", [0.2, 0.0, 1e-9])
def test_units_and_a_guess_of_no_size_do_not_matter(size, time, decay):
    guess = np.array([1.6, decay]) / time
    fit = fit_spiral(size * exact(TRUE), time * TS, args=guess, y0=size * Y0, dt=0.005 * time)
    assert fit.converged
    np.testing.assert_allclose(fit.args * time, TRUE, rtol=1e-7)


def test_a_true_value_of_zero_backward_in_time():
    fit = fit_spiral(exact([2.0, 0.0], -TS), -TS)
    assert fit.converged
    np.testing.assert_allclose(fit.args, [2, 0], atol=1e-7)


def test_a_second_fit_compiles_nothing(caplog):
    fit_spiral()
    with jax.log_compiles():
        fit = fit_spiral(exact([1.5, 0.3], 2 * TS), 2 * TS, dt=0.004)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(fit.args, [1.5, 0.3], rtol=1e-7)


def test_limit_tolerance_and_progress(capsys):
    short = fit_spiral(max_iterations=2, progress=True)
    assert not short.converged and "max_iterations" in short.message
    assert len(short.losses) == 3 and short.loss < short.losses[0]
    assert "2/2" in capsys.readouterr().err
    rough = fit_spiral(tolerance=1e-3)
    assert rough.converged and len(rough.losses) < len(fit_spiral().losses)
    np.testing.assert_allclose(rough.args, TRUE, rtol=1e-2)


def test_a_given_optimizer_sees_the_true_loss_and_the_best_point_is_kept():
    loss = lambda args: np.mean((exact(args) - exact(TRUE)) ** 2)
    gradient = np.array([loss(GUESS + h) - loss(GUESS - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    fit = fit_spiral(optimizer=optax.sgd(0.01), max_iterations=1)
    np.testing.assert_allclose(fit.args, GUESS - 0.01 * gradient, rtol=1e-7)

    fit = fit_spiral(optimizer=optax.adam(0.3), max_iterations=12)
    assert not fit.converged
    assert fit.loss == fit.losses.min() < fit.losses[-1]
    assert fit.loss == pytest.approx(loss(np.asarray(fit.args)), rel=1e-6)


def walled(t, y, args):
    """y' = -ky, which cannot be solved past k = 1.05."""
    return -jnp.where(args["k"] < 1.05, args["k"], jnp.nan) * y ** args["power"]


def fit_walled(true=1.0, guess=0.7, **options):
    args = {"k": guess, "power": 1, "name": "decay"}
    options["fixed"] = {"power": True}
    return qojax.fit(walled, TS, np.exp(-true * TS), args=args, y0=1, steps=400, **options)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        optax.adam(optax.exponential_decay(0.5, 30, 0.5)),
        optax.lbfgs(),
        optax.chain(optax.sgd(200.0), optax.scale_by_backtracking_linesearch(20)),
        optax.polyak_sgd(max_learning_rate=1e3, scaling=2.5),
    ],
    ids=["default", "adam", "zoom", "backtracking", "polyak"],
)
def test_every_optimizer_backs_off_from_failure(optimizer):
    fit = fit_walled(optimizer=optimizer, tolerance=1e-6)
    assert fit.converged and np.all(np.isfinite(fit.losses))
    assert fit.args == {"k": pytest.approx(1, rel=1e-5), "power": 1, "name": "decay"}
    assert type(fit.args["k"]) is float


def test_a_minimum_out_of_reach_is_not_convergence():
    fit = fit_walled(true=2.0)
    assert not fit.converged and "no step lowers" in fit.message
    assert 1.04 < fit.args["k"] < 1.05


def test_a_failing_guess_is_an_error():
    with pytest.raises(qojax.SolveError, match="initial guess.*NON_FINITE"):
        fit_walled(guess=2.0)


def test_a_loss_that_nothing_changes_is_not_convergence():
    fit = fit_spiral(y0=np.zeros(2))
    assert not fit.converged and "no unknown has any effect" in fit.message


class Wave(eqx.Module):
    rate: jax.Array
    gain: float
    shape: object


def test_batch_of_complex_float32_pytrees_with_own_times_seen_through_a_fitted_gain():
    def f(t, y, wave):
        return {"z": wave.rate * wave.shape(y["z"]), "clock": 1.0}

    def observe(t, y, wave):
        # The root has an infinite slope at the start, where nothing is observed.
        return {"z": wave.gain * y["z"], "root": jnp.sqrt(y["clock"])}

    ts, z0 = np.stack([TS, TS / 2]), np.array([1, 2j], np.complex64)
    observed = {"z": 3 * z0[:, None] * np.exp((2j - 0.1) * ts), "root": np.sqrt(ts)}
    observed["z"][:, ::4] = observed["root"][:, ::4] = np.nan
    guess = Wave(jnp.complex64(1.6j - 0.2), 2.0, lambda z: z)
    y0 = {"z": z0, "clock": np.zeros(2, np.float32)}
    fit = qojax.fit(f, ts, observed, args=guess, y0=y0, observe=observe, batch=True, dt=0.02)
    assert fit.converged and fit.args.shape is guess.shape
    assert fit.args.rate.dtype == fit.y0["z"].dtype == np.complex64
    np.testing.assert_allclose([fit.args.rate, fit.args.gain], [2j - 0.1, 3], rtol=1e-4)
    np.testing.assert_array_equal(fit.y0["z"], z0)


def network(t, y, model):
    return model(y)


def test_a_network_of_many_weights_trains_by_default():
    model = eqx.nn.MLP(2, 2, 24, 1, activation=jnp.tanh, key=jax.random.key(0))
    fit = qojax.fit(network, TS, exact(TRUE), args=model, y0=Y0, steps=40, max_iterations=300)
    assert fit.loss < 1e-4 * fit.losses[0]
    np.testing.assert_allclose(fit.args(Y0), spiral(0, Y0, TRUE), atol=0.2)


def test_a_line_search_moves_y0_too():
    fit = fit_spiral(optimizer=optax.lbfgs(), y0=[0.8, 0.1], fit_y0=True, tolerance=1e-7)
    assert fit.converged
    np.testing.assert_allclose(np.append(fit.args, fit.y0), [*TRUE, *Y0], atol=1e-5)


def first(t, y, args):
    return y[0]


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_segments_of_a_half_seen_record_end_as_one_trajectory(noise):
    true, ts = np.array([2.0, 0.01]), np.linspace(0, 100, 302)
    observed = exact(true, ts)[:, 0] + noise * np.random.default_rng(2).normal(size=302)
    observed[:40] = np.nan  # so that a growing horizon would be no help
    errors = lambda x: (exact(x[:2], ts, x[2:])[:, 0] - observed)[40:]
    best = least_squares(errors, [*true, *Y0], xtol=1e-14, ftol=1e-14).x

    guess = {"args": np.array([1.6, 0.02]), "y0": [0.7, 0.3], "fit_y0": True}
    fit = qojax.fit(spiral, ts, observed, observe=first, segments=20, steps=4000, **guess)
    found = np.append(fit.args, fit.y0)
    assert fit.converged
    np.testing.assert_allclose(found, best, atol=1e-5)
    assert fit.loss == pytest.approx(np.mean(errors(found) ** 2), rel=1e-4, abs=1e-9)


def test_segments_with_a_given_optimizer():
    ts, true = np.linspace(0, 100, 302), [2.0, 0.01]
    options = {"observe": first, "segments": 20, "steps": 4000, "max_iterations": 200}
    guess, adam = np.array([1.9, 0.01]), optax.adam(optax.exponential_decay(0.01, 40, 0.3))
    observed = exact(true, ts)[:, 0]
    fit = qojax.fit(spiral, ts, observed, args=guess, y0=Y0, optimizer=adam, **options)
    np.testing.assert_allclose(fit.args, true, atol=2e-3)
    np.testing.assert_array_equal(fit.y0, Y0)


def lorenz(t, y, p):
    return jnp.array([p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]])


def test_segments_of_a_chaotic_record_give_the_parameters_but_do_not_claim_a_trajectory():
    true, ts, y0 = np.array([10, 28, 8 / 3]), np.linspace(0, 32, 161), [-5.0, -7.0, 20.0]
    observed = reference(lorenz, ts, y0, true)
    options = {"segments": 54, "dt": 0.02, "max_iterations": 150}
    fit = qojax.fit(lorenz, ts, observed, args=0.8 * true, y0=y0, **options)
    assert not fit.converged and "chaotic" in fit.message
    np.testing.assert_allclose(fit.args, true, rtol=1e-2)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"args": (1, 2)}, "nothing to fit.*floats"),
        ({"args": np.array([np.nan, 1])}, "`args` holds NaN"),
        ({"y0": [np.nan, 1]}, "`y0` holds NaN"),
        ({"conserv": None}, "Did you mean `conserve`"),
        ({"optimiser": None}, "Did you mean `optimizer`"),
        ({"save_at": TS}, "takes no `save_at`"),
        ({"dt": 0}, "`dt` is 0"),
        ({"ts": np.roll(TS, 3)}, "not sorted"),
        ({"ts": 0 * TS}, "spans no time"),
        ({"ts": np.nan * TS}, "`ts` holds NaN"),
        ({"ts": np.stack([TS, TS])}, "`ts` has shape"),
        ({"observed": exact(TRUE).T}, r"`observed` has shape \(2, 41\).*\(41, 2\)"),
        ({"observed": np.zeros((3, 41, 2)), "y0": np.ones((3, 2))}, "batch=True"),
        ({"observed": np.full((41, 2), np.nan)}, "all NaN"),
        ({"observed": np.full((41, 2), np.inf)}, "infinity"),
        ({"observed": 1j * exact(TRUE)}, "complex"),
        ({"y0": 1.0, "batch": True}, "leading axis"),
        ({"observe": lambda y: y}, "`observe` takes"),
        ({"sigma": 0}, "`sigma` must be"),
        ({"sigma": np.ones(3)}, "`sigma` has shape"),
        ({"segments": 41}, "`segments` is 41"),
        ({"optimizer": optax.adam}, "`optimizer` is"),
        ({"max_iterations": 0}, "`max_iterations` is"),
        ({"tolerance": -1}, "`tolerance` is"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_spiral(**change)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda args: fit_spiral(args=args))(GUESS)
