"""Breaks, dense output, observations, and times of a member's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_events import STEPPING, above, ball, bounce, circle, energy

import qojax
from qojax import Event, Status


def until(t, y, switch):
    return jnp.where(t < switch, -y, 0) + jnp.where(t > 1.5, 1, 0)


@STEPPING
def test_breaks_keep_the_order_and_have_derivatives(steps):
    @jax.jit
    @jax.value_and_grad
    def end(switch, scale=1.0):
        options = {"dt": scale * 0.1} if steps else {}
        breaks, ts = [1.5, 7.0, switch, 0.0, 1.5], [1.55, 2.0]
        run = qojax.solve(until, (0, 2), 1.0, args=switch, breaks=breaks, save_at=ts, **options)
        return run.ys.sum()

    for switch in (0.7, 0.73):
        value, slope = end(switch, 1.0)
        exact = 2 * np.exp(-switch)
        assert_allclose([value, slope], [exact + 0.55, -exact], rtol=1e-5 if steps else 1e-8)
    if steps:
        assert abs(value - exact - 0.55) > 12 * abs(end(switch, 0.5)[0] - exact - 0.55)


def test_fixed_steps_end_on_breaks_backward_too():
    options = {"args": 0.7, "dt": 0.5, "save_at": "steps", "breaks": [0.7, 1.5]}
    assert_allclose(qojax.solve(until, (0, 2), 1.0, **options).ts, [0, 0.5, 0.7, 1, 1.5, 2])
    back = qojax.solve(until, (2, 0), np.exp(-0.7) + 0.5, **options)
    assert_allclose(back.ts, [2, 1.5, 1, 0.7, 0.5, 0])
    assert_allclose(back.y_final, 1, rtol=2e-4)


@STEPPING
def test_dense_output_is_accurate_on_the_manifold_and_differentiable(steps):
    ts, tolerance = np.linspace(0, 5, 12).reshape(3, 4), 1e-5 if steps else 1e-7
    solution = circle(None, 5.0, dense=True, **steps)
    ys = jax.jit(solution.evaluate)(ts)
    assert_allclose(ys, np.stack([np.cos(ts), np.sin(ts)], -1), atol=tolerance)
    assert_allclose(np.sum(ys**2, -1), 1, rtol=1e-15)

    def height(rate, t):
        options = steps or {"conserve": None}  # the derivative of a projection is slow to compile
        return circle(None, 5.0, rate, dense=True, max_steps=200, **options).evaluate(t)[1]

    slopes = jax.jit(jax.vmap(jax.grad(height, (0, 1)), (None, 0)))(1.0, ts[1])
    assert_allclose(slopes, [ts[1] * np.cos(ts[1]), np.cos(ts[1])], atol=20 * tolerance)
    with pytest.raises(ValueError, match="`t` is outside"):
        solution.evaluate(5.1)


def test_a_batch_with_its_own_times_events_observations_and_dense_output():
    ends, event = np.array([0.3, 1.0, 2.0]), Event(above, terminal=2, reset=bounce)
    options = {"event": event, "conserve": energy, "dense": True, "dt": 0.1}
    options["observe"] = lambda t, y, args: {"energy": energy(t, y, args), "rising": y[1] > 0}
    ts = ends[:, None] * [0.5, 1]
    batch = ball([[1, 0]] * 3, ends, solve=qojax.solve_batch, save_at=ts, **options)
    assert batch.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.EVENT]
    assert batch.events[0].count.tolist() == [0, 1, 2] and batch.events[0].ys.shape == (3, 2, 2)
    assert_allclose(batch.ys["energy"] / 9.81, [[1, 1], [0.64, 0.64], [0.64, np.nan]], rtol=1e-14)
    assert_allclose(batch.ys["rising"], [[0, 0], [1, 0], [0, np.nan]])
    assert_allclose(energy(0, batch.evaluate(0.6).T, None) / 9.81, [np.nan, 0.64, 0.64], rtol=1e-14)
    with pytest.raises(ValueError, match="`t_span` has 2 rows"):
        ball([[1, 0]] * 3, ends[:2], solve=qojax.solve_batch)


@pytest.mark.parametrize("save_at", ["steps", np.linspace(0, 2, 201)], ids=["steps", "times"])
def test_memory_follows_what_is_observed(save_at):
    def means(rate):
        options = {"observe": lambda t, y, _: y.mean(), "save_at": save_at, "throw": False}
        return qojax.solve(lambda t, y, a: -a * y, (0, 2), y0, args=rate, dt=0.01, **options).ys

    y0, ts = jnp.ones(20_000), np.linspace(0, 2, 201)
    compiled = jax.jit(means).lower(1.0).compile()
    assert_allclose(compiled(1.0), np.exp(-ts), rtol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * y0.nbytes
    slope = jax.grad(lambda rate: means(rate).sum())(1.0)
    assert_allclose(slope, -np.sum(ts * np.exp(-ts)), rtol=1e-8)


def test_a_member_that_fails_keeps_its_earlier_rows_and_their_gradient():
    span, times = (1, -1.95), np.array([0, -0.3, -1.95])

    def f(t, y, args):
        rate, failure = args
        return (rate + jnp.sqrt(failure - abs(t - span[0])) / 9) * jnp.array([-y[1], y[0]])

    def rows(rate, failure):
        ys = qojax.solve(
            f, span, [1.0, 0], args=(rate, failure), dt=0.1, save_at=times, throw=False
        ).ys
        return jnp.nansum(ys), ys

    failures = np.array([4, 1.57])
    slopes, ys = jax.jit(jax.vmap(jax.grad(rows, has_aux=True), (None, 0)))(1.0, failures)
    assert np.isnan(ys[1, -1]).all() and np.isfinite(ys[0]).all() and np.isfinite(ys[1, :2]).all()
    assert_allclose(slopes, np.nansum((times - 1) * (ys[..., 0] - ys[..., 1]), 1), rtol=1e-4)
