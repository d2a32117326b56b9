"""Data and optimisers as users hold them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qojax
from qojax._api import deliver
from qojax._inputs import capacity
from qojax.diffrax import Projected

TS, RATES = np.linspace(0, 2, 9), np.array([1.0, 0.5])
NOISY = np.exp(-np.outer(TS, RATES)) + np.random.default_rng(0).normal(0, 1e-3, (9, 2))
NOISY[[2, 5], [0, 1]] = np.nan


def decay(t, y, rates):
    return -rates * y


def fitted(observed=NOISY, f=decay, args=0.8 * RATES, **options):
    return qojax.fit(f, TS, observed, y0=[1.0, 1.0], args=args, dt=0.05, **options)


@pytest.fixture(scope="module")
def clean():
    return fitted()


def test_gaps_however_they_are_marked(clean):
    frame = pd.DataFrame(NOISY).astype("Float64")
    nones = np.where(np.isnan(NOISY), None, NOISY)
    for observed in (frame, frame.astype(object), nones, nones.tolist()):
        assert np.array_equal(fitted(observed).args, clean.args)
    with pytest.raises(TypeError, match="`observed` holds"):
        fitted(np.where(np.isnan(NOISY), "missing", nones))


@pytest.mark.parametrize(
    "rates",
    [lambda p: p, lambda p: jnp.array([p["fast"], p.slow])],
    ids=["as an array", "by label"],
)
def test_a_series_as_args(rates, clean):
    f = lambda t, y, p: decay(t, y, rates(p))
    guess = pd.Series({"fast": 0.8, "slow": 0.4})
    fit = fitted(f=f, args=guess, bounds=(0, None))
    assert_allclose(fit.args[["fast", "slow"]], clean.args, rtol=1e-7)
    assert fit.standard_errors["slow"] == pytest.approx(float(clean.standard_errors[1]), rel=1e-5)
    end = qojax.solve(f, (0, 2), [1.0, 1.0], args=fit.args, dt=0.05).y_final
    assert_allclose(fit.predict(2.0), end, rtol=1e-12)


def _late(count):
    return 1.0 * (count > 3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.lbfgs(), 3),
        optax.lbfgs(_late),
        optax.chain(optax.lbfgs(), optax.scale_by_schedule(_late)),
    ],
    ids=["accumulated", "warm-up before the search", "warm-up after it"],
)
def test_a_line_search_that_waits(optimizer, clean):
    fit = fitted(optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.args, clean.args, rtol=1e-6)


def test_an_optimiser_that_asks_for_gradients_elsewhere(clean):
    uphill = optax.chain(optax.contrib.normalize(), optax.sgd(1e-6))
    sam = optax.contrib.sam(optax.sgd(3.0), uphill, opaque_mode=True)
    assert_allclose(fitted(optimizer=sam, max_iterations=200).args, clean.args, rtol=1e-4)


def test_optimisers_that_need_more_are_named():
    for optimizer in (optax.contrib.sophia(0.1), optax.contrib.dpsgd(0.1, 1.0, 0.0, 0)):
        with pytest.raises(TypeError, match="`optimizer` cannot work"):
            fitted(optimizer=optimizer)


def test_projected_dense_output_with_a_random_key():
    key = jax.random.key(3)
    weight = lambda key: 1 + jax.random.uniform(key)
    f = lambda t, y, key: jnp.array([y[1], -weight(key) * y[0]])
    energy = lambda t, y, key: weight(key) * y[0] ** 2 + y[1] ** 2
    solver, dense = Projected(diffrax.Bosh3(), conserve=energy), diffrax.SaveAt(dense=True)
    y0 = jnp.array([1.0, 0.0])
    solution = diffrax.diffeqsolve(diffrax.ODETerm(f), solver, 0, 1, 0.1, y0, key, saveat=dense)
    assert energy(0, solution.evaluate(0.55), key) == pytest.approx(float(weight(key)), rel=1e-14)


def test_room_for_large_saved_steps_grows_with_their_number(monkeypatch):
    """The limits are scaled down, so that 2 kB are as large as 256 MiB."""
    monkeypatch.setattr(capacity, "_SAVED_BYTES", 2**11)
    monkeypatch.setattr(deliver, "_MOST_SAVED_BYTES", 2**11)
    lengths, grow = [], deliver._with_more_room
    noting = lambda request, solution: lengths.append(request.length) or grow(request, solution)
    monkeypatch.setattr(deliver, "_with_more_room", noting)
    solution = qojax.solve(decay, (0, 3), np.ones(30), args=1.0, save_at="steps")
    tries = solution.stats.steps + solution.stats.rejected
    assert lengths[0] < tries <= lengths[-1] < 2 * tries
    assert_allclose(solution.ys[:, 0], np.exp(-solution.ts), rtol=1e-7)
