"""States stay within their bounds, with their invariants exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw
from systems import repeat, rotate

import qojax
from benchmarks import mass_fields
from qojax import Status

POSITIVE = 0, None


def _poisoned(f):
    """Any call outside the domain would end the solve."""
    return lambda t, y, args: (
        f(t, y, args) + 0 * jnp.log1p(jnp.sign(jax.lax.stop_gradient(y)).min())
    )


def _enzyme(t, y, k):
    return y[0] / (k + y[0]) * jnp.array([-1, 1])


def _substrate(t, k):
    return k * lambertw(np.exp((1 - t) / k) / k).real


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rtol": 1e-3, "atol": 1e-3}, 3e-3),
        ({"rtol": 1e-3, "atol": 1e-3, "method": "ESDIRK436"}, 3e-3),
        repeat({"rtol": 1e-3}, 3e-3),
        ({"dt": 0.3}, 0.03),
    ],
    ids=["adaptive", "implicit", "no atol", "fixed"],
)
def test_a_substrate_is_used_up_and_no_more(options, error):
    ts = np.linspace(0, 3, 301)
    options |= {"args": 0.01, "domain": POSITIVE, "save_at": ts}
    sol = qojax.solve(_poisoned(_enzyme), (0, 3), [1, 0], **options)
    assert sol.ys.min() >= 0 and sol.stats.steps < 400
    assert_allclose(sol.ys.sum(1), 1, atol=4e-15)
    assert_allclose(sol.ys[:, 0], _substrate(ts, 0.01), atol=error)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, repeat({"method": "ESDIRK324", "dt": 0.1})])
def test_far_bounds_change_nothing(options):
    free, bounded = (rotate(domain=x, **options) for x in (None, ([-9, None], 9)))
    assert free.stats.steps == bounded.stats.steps
    assert_allclose(bounded.y_final, free.y_final, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"dt": 0.3}], ids=["adaptive", "fixed"])
def test_a_solution_that_leaves_fails_there_and_spares_its_batch(options):
    f = lambda t, y, rate: rate + 0 * y
    rates = np.array([-1, 0.1, 2, -1e-3])
    solve = lambda a: qojax.solve(
        f, (0, 2), 1e-3 ** (abs(a) < 0.01), args=a, domain=(0, 2), throw=False, **options
    )
    sol = jax.vmap(solve)(rates)
    assert sol.status.tolist() == [Status.OUT_OF_DOMAIN, 0, *[Status.OUT_OF_DOMAIN] * 2]
    assert_allclose(sol.t_final, [1, 2, 0.5, 1], rtol=1e-12)
    assert sol.stats.steps.max() < 200 and "leaves `domain`" in sol.message[0]


def test_a_tank_runs_dry_in_finite_time():
    f = lambda t, y, _: jnp.sqrt(y[0]) * jnp.array([-1, 1])
    sol = qojax.solve(f, (0, 4), [1, 0], domain=POSITIVE, save_at=[1, 2, 4], atol=1e-8)
    assert_allclose(sol.ys, [[0.25, 0.75], [0, 1], [0, 1]], atol=1e-7)
    assert sol.y_final[0] == 0


@pytest.mark.parametrize("method", ["Tsit5", repeat("ESDIRK436"), repeat("DOP853")])
def test_a_front_runs_into_an_empty_grid(method):
    def f(t, u, _):
        return 200 * (jnp.roll(u, 1) - u) + 100 * jnp.diff(jnp.pad(u**2, 1, "wrap"), 2)

    u0, options = (
        1.0 * (abs(np.arange(200) - 30) < 10),
        {"rtol": 1e-3, "atol": 1e-3, "method": method},
    )
    free = qojax.solve(f, (0, 0.3), u0, **options)
    sol = qojax.solve(f, (0, 0.3), u0, domain=(0, 1), save_at=[0.01, 0.1, 0.3], **options)
    assert sol.ys.min() >= 0 and sol.ys.max() <= 1
    assert_allclose(sol.ys.sum(1), u0.sum(), rtol=1e-14)
    assert_allclose(sol.y_final, free.y_final, atol=1e-2)


def test_a_listed_invariant_with_a_logarithm():
    f = lambda t, y, _: jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1)])
    held = lambda t, y, _: jnp.sum(y - jnp.log(y))
    y0, options = np.array([12.0, 1]), {"rtol": 1e-2, "atol": 1e-2, "save_at": "steps"}
    ys = qojax.solve(f, (0, 50), y0, conserve=held, domain=POSITIVE, **options).ys
    assert ys.min() > 0
    assert_allclose(jax.vmap(held, (None, 0, None))(0, ys, None), held(0, y0, None), rtol=2e-15)


def test_derivatives_of_what_is_absent_and_of_saved_rows():
    def total(y0, k):
        f = lambda t, y, k: jnp.append(_enzyme(t, y[:2], k), y[2] * (1 - y[2]))
        return qojax.solve(f, (0, 3), y0, args=k, domain=POSITIVE, save_at=[0.9]).ys[0, ::2].sum()

    by_y0, by_k = jax.grad(total, (0, 1))(np.array([1.0, 0, 0]), 0.05)
    assert by_y0[2] == pytest.approx(np.exp(0.9), rel=1e-6)
    assert by_k == pytest.approx(
        np.subtract(*_substrate(0.9, 0.05 + np.array([1e-6, -1e-6]))) / 2e-6, rel=1e-6
    )


def test_a_ball_bounces_on_its_bound():
    bounce = qojax.Event(lambda t, y, _: y[0], -1, False, lambda t, y, _: y * np.array([1, -0.5]))
    f = lambda t, y, _: jnp.array([y[1], -2])
    sol = qojax.solve(f, (0, 2.6), [1, 0], domain=([0, None], None), event=bounce)
    assert_allclose(sol.events[0].ts, [1, 2, 2.5], rtol=1e-12)
    assert sol.events[0].ys[:, 0].min() >= 0


def test_a_level_is_reached_inside_the_domain():
    def start(y0):
        options = {"conserve": qojax.Invariant(lambda t, y, _: y.sum(), 1), "domain": POSITIVE}
        return qojax.solve(lambda t, y, _: 0 * y, (0, 1), y0, steps=1, **options).y_final

    y0 = np.array([0.5, 0.7, 0.01])
    assert_allclose(start(y0), [0.4, 0.6, 0], atol=1e-15)
    assert_allclose(jax.jacfwd(start)(y0), np.outer([1, -1, 0], [1, -1, 0]) / 2, atol=1e-12)


@pytest.mark.repeat
def test_robertson_s_dae_at_a_loose_tolerance():
    model = mass_fields.robertson()
    options = {
        "mass": model.mass,
        "domain": POSITIVE,
        "rtol": 1e-2,
        "atol": 1e-2,
        "save_at": "steps",
    }
    ys = qojax.solve(model.f, (0, model.t1), model.y0, **options).ys
    assert ys.min() >= 0
    assert_allclose(ys[-1], model.exact(model.t1), atol=1e-5)


def test_a_fit():
    ts = np.linspace(0, 2, 21)
    options = {"observe": lambda t, y, _: y[0], "domain": POSITIVE, "bounds": (1e-3, None)}
    fit = qojax.fit(_enzyme, ts, _substrate(ts, 0.05), args=0.2, y0=[1, 0], **options)
    assert fit.args == pytest.approx(0.05, rel=1e-6)


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (0, r"Give \(lower, upper\)"),
        ((1, 0), "lower bound above"),
        (([0, 0, 0], None), "`domain` has shape"),
        ((0.5, None), "entry 1 is 0.0"),
    ],
)
def test_mistakes(domain, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rotate(domain=domain)
