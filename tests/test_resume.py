"""A run in pieces is the run in one."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import KEPLER_START, circle, energy, kepler, momentum, rotate, rotation, squared_norm

import qojax


def in_pieces(f, ts, y0, **options):
    """The last solution, and the steps and event counts of all."""

    def piece(last, span):
        sol = qojax.solve(f, tuple(span), last.y_final, resume=last, throw=False, **options)
        return sol, (sol.ok, sol.stats.steps, [x.count for x in sol.events])

    first = jax.jit(lambda: qojax.solve(f, (ts[0], ts[0]), y0, throw=False, **options))()
    last, (ok, steps, counts) = jax.lax.scan(piece, first, jnp.stack([ts[:-1], ts[1:]], 1))
    return last, jnp.where(ok.all(), steps.sum(), -1), [x.sum() for x in counts]


def test_single_steps_in_float32_keep_the_first_levels():
    y0, ts = KEPLER_START.astype(np.float32), 0.01 * np.arange(100_001)
    run = lambda y0: in_pieces(kepler, ts, y0, conserve=[energy, momentum], steps=1)
    last, steps, _ = jax.jit(run)(y0)
    assert steps == 100_000
    for g in (energy, momentum):
        assert abs(g(0, last.y_final.astype(float), None) - g(0, y0.astype(float), None)) < 2e-6


def _driven(t, y, pulse):
    return jnp.array([y[1], -y[0] + jnp.cos(0.7 * t) + pulse * (abs(t - 13.3) < 0.07)])


def test_adaptive_pieces_take_about_the_steps_of_one_solve_and_miss_no_pulse():
    run = jax.jit(lambda ts, pulse: in_pieces(_driven, ts, jnp.array([1.0, 0]), args=pulse))
    whole = qojax.solve(_driven, (0, 12), [1.0, 0], args=0.0)
    last, steps, _ = run(np.linspace(0, 12, 51), 0.0)
    assert whole.stats.steps <= steps < 1.2 * whole.stats.steps + 128 + 50
    assert_allclose(last.y_final, whole.y_final, atol=1e-7)

    ts = np.append(np.linspace(0, 1, 50), 14)
    change = run(ts, 1.0)[0].y_final - run(ts, 0.0)[0].y_final
    assert_allclose(change, 2 * np.sin(0.07) * circle(0.7)[::-1], atol=1e-5)


def test_events_on_the_joins_fire_once():
    events = [qojax.Event(g, terminal=False) for g in (lambda t, y, _: y[1], lambda t, y, _: t - 2)]
    options = {"args": (np.pi, 0.0), "event": events, "rtol": 1e-14, "method": "DOP853"}
    *_, counts = in_pieces(
        rotation, np.append(np.arange(21) / 2, 10.5), np.array([1.0, 0]), **options
    )
    assert counts == [10, 1]


def test_a_stop_at_the_third_crossing_counts_over_the_pieces():
    options = {"event": qojax.Event(lambda t, y, _: y[0], terminal=3), "conserve": None}
    sol, stops = rotate(span=(0, 5), **options), []
    for _ in range(2):
        sol = rotate(span=(sol.t_final, 30), y0=sol.y_final, resume=sol, **options)
        stops.append(sol.t_final)
    assert_allclose(stops, np.pi * np.array([2.5, 5.5]), rtol=1e-7)


def test_levels_are_taken_afresh_from_a_new_state_or_new_args():
    f = lambda t, y, k: jnp.array([y[1], -k * y[0]])
    held = lambda t, y, k: k * y[0] ** 2 + y[1] ** 2
    solve = lambda y0, k, **more: qojax.solve(f, (0, 1), y0, args=k, conserve=held, dt=0.1, **more)
    first = solve([1.0, 0], 1.0)
    for y0, k in ((2 * first.y_final, 1.0), (first.y_final, 4.0), (first.y_final, 1 + 2e-14)):
        end = solve(y0, k, resume=first).y_final
        assert abs(held(0, end, k) / held(0, y0, k) - 1) < 1e-15


def test_a_constraint_that_has_drifted_is_no_false_invariant():
    def f(t, y, _):
        q, v = y[:2], y[2:]
        return jnp.concatenate([v, jnp.array([0, -1.0]) - (v @ v - q[1]) / (q @ q) * q])

    rod = lambda t, y, _: y[:2] @ y[:2]
    ts, y0 = 0.1 * np.arange(501), np.array([1.0, 0, 0, 0])
    last, steps, _ = in_pieces(f, ts, y0, conserve=rod, steps=1)
    whole = qojax.solve(f, (0, 50), y0, conserve=rod, steps=500)
    assert steps == 500
    assert_allclose(last.y_final, whole.y_final, atol=1e-9)


def test_gradients_through_the_pieces():
    def end(rate):
        options = {"args": (rate, 0.0), "conserve": squared_norm}
        return in_pieces(rotation, np.linspace(0, 2, 6), np.array([1.0, 0]), **options)[0].y_final[
            1
        ]

    assert_allclose(jax.grad(end)(1.0), 2 * np.cos(2), rtol=1e-6)


def test_a_pickled_batch_and_a_pickle_of_an_earlier_release():
    options = {"args": (1.0, 0.0), "conserve": squared_norm}
    first = qojax.solve_batch(rotation, (0, 1), np.eye(3, 2) + 1, **options)
    stored = pickle.loads(pickle.dumps(first))
    sol = qojax.solve_batch(rotation, (1, 1.01), stored.y_final, resume=stored, **options)
    assert sol.stats.steps.tolist() == [1] * 3
    assert np.array_equal(sol.carried["levels"], first.carried["levels"])

    old = pickle.loads((Path(__file__).parent / "data" / "7d019b9.pickle").read_bytes())["solution"]
    end = qojax.solve(lambda t, y, _: -y, (0, 1), old.y_final, resume=old).y_final
    assert_allclose(end, old.y_final / np.e, rtol=1e-7)
    with pytest.raises(ValueError, match="for a batch, use `solve_batch`"):
        rotate(resume=first)
    with pytest.raises(TypeError, match="Give an earlier Solution"):
        rotate(resume=first.y_final)
