"""`Invariant(G, value=...)`, and a sweep from one start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from systems import circle, compilations, repeat, rotate, rotation, squared_norm

import qojax
from qojax import Invariant, Status


@pytest.mark.parametrize("dtype", [np.float64, repeat(np.float32)])
def test_a_start_near_or_far_moves_along_its_radius(dtype):
    starts = np.array([1.001, 1, 30, 0.2, 0], dtype)[:, None] * circle(0.3).astype(dtype)
    options = {"args": (1.0, 0.0), "conserve": Invariant(squared_norm, 1), "dt": 0.02}
    with pytest.warns(UserWarning, match="1 of 5 members failed.*LEVEL_NOT_REACHED"):
        sol = qojax.solve_batch(rotation, (0, 1), starts, save_at=[0, 1], **options)
    eps = np.finfo(dtype).eps
    assert_allclose(sol.ys[:4, 0], circle(np.full(4, 0.3)), atol=8 * eps)
    assert_allclose(sol.ys[:4, 1], circle(np.full(4, 1.3)), atol=1e-8 + 30 * eps)
    assert_allclose(np.sum(sol.y_final[:4] ** 2, 1), 1, atol=4 * eps)
    assert_allclose(sol.stats.moved[:4], [0.001, 0, 29, 0.8], rtol=4 * eps, atol=4 * eps)
    assert sol.stats.steps[4] == 0 and np.isnan(sol.ys[4]).all()


def test_the_nearest_point_of_an_ellipse_and_its_derivatives():
    axes, y0 = np.array([3.0, 1.0]), np.array([2.0, 2.5])

    def nearest(y0, level):
        point = lambda multiplier: y0 / (1 + multiplier / axes**2)
        return point(brentq(lambda x: np.sum((point(x) / axes) ** 2) - level, 0, 99, xtol=1e-15))

    def start(x):
        held = Invariant(lambda t, y, _: jnp.sum((y / axes) ** 2), x[2])
        return qojax.solve(lambda t, y, _: 0 * y, (0, 1), x[:2], conserve=held, steps=1).y_final

    x, changes = np.append(y0, 1.2), 1e-5 * np.eye(3)
    expected = [
        (nearest((x + d)[:2], (x + d)[2]) - nearest((x - d)[:2], (x - d)[2])) for d in changes
    ]
    assert_allclose(start(x), nearest(y0, 1.2), rtol=1e-12)
    assert_allclose(jax.jacrev(start)(x), np.transpose(expected) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("enforce", [False, repeat(True)])
def test_derivatives_in_the_level(enforce):
    end = lambda level: rotate(
        span=(0, 1), conserve=Invariant(squared_norm, level, enforce)
    ).y_final[0]
    assert_allclose(jax.jacfwd(end)(4.0), np.cos(1) / 4, rtol=1e-6)
    assert_allclose(jax.jit(jax.grad(jax.grad(end)))(4.0), -np.cos(1) / 32, rtol=1e-6)


def test_another_level_compiles_nothing():
    end = lambda level: rotate(conserve=Invariant(squared_norm, level), dt=0.1).y_final
    end(2.0)
    before, y = len(compilations), np.asarray(end(3.0))
    assert len(compilations) == before and y @ y == pytest.approx(3, abs=2e-15)


def _pendulum(t, y, _):
    q, v = y[:2], y[2:]
    return jnp.concatenate([v, jnp.array([0, -1.0]) - (v @ v - q[1]) / (q @ q) * q])


def test_a_pendulum_is_put_on_its_rod_and_its_energy_is_taken_there():
    rod = Invariant(lambda t, y, _: [y[:2] @ y[:2], y[:2] @ y[2:]], [1, 0])
    energy = lambda t, y, _: y[2:] @ y[2:] / 2 + y[1]
    kick = qojax.Event(
        lambda t, y, _: t - 3, terminal=False, reset=lambda t, y, _: y.at[2].add(0.3)
    )
    options = {"conserve": [rod, energy], "save_at": [0, 2.9, 3.1, 9], "event": kick}
    ys = qojax.solve(_pendulum, (0, 9), [1.05, -0.1, 0.02, 0.3], **options).ys
    assert_allclose([rod(0, y, None) for y in ys], [[1, 0]] * 4, atol=2e-15)
    assert_allclose(np.diff([energy(0, y, None) for y in ys])[::2], 0, atol=2e-15)


def test_many_levels():
    p = qojax.problems.spin_chain(50)
    lengths = np.linspace(0.9, 1.1, 50)
    options = {"args": p.args, "conserve": Invariant(p.conserve[0], lengths**2), "steps": 2}
    sol = qojax.solve(
        p.f, (0, 0.1), p.y0, save_at="steps", projection=qojax.Orthogonal(), **options
    )
    assert_allclose(sol.ys[0], lengths[:, None] * p.y0, atol=1e-15)
    assert_allclose(np.linalg.norm(sol.y_final, axis=1), lengths, rtol=1e-15)


def test_a_level_is_fitted():
    ts = np.linspace(0, 2, 9)
    f = lambda t, y, p: p["rate"] * jnp.array([-y[1], y[0]])
    held = Invariant(lambda t, y, p: y @ y - p["radius"] ** 2, 0)
    guess = {"rate": 1.0, "radius": 1.0}
    fit = qojax.fit(f, ts, 1.5 * circle(1.2 * ts), args=guess, y0=[1.0, 0], conserve=held, dt=0.01)
    assert_allclose([fit.args["rate"], fit.args["radius"]], [1.2, 1.5], rtol=1e-7)


def test_levels_that_cannot_be_held():
    with pytest.raises(qojax.SolveError, match="LEVEL_NOT_REACHED") as error:
        rotate(conserve=Invariant(squared_norm, -1.0), dt=0.1)
    assert error.value.solution.status == Status.LEVEL_NOT_REACHED
    for value, message in (
        (np.nan, "finite level"),
        ([1, 2], "has shape"),
        ("one", "Give numbers"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            rotate(conserve=Invariant(squared_norm, value))
    with pytest.raises(ValueError, match="under `conserve`"):
        rotate(conserve=None, dissipate=Invariant(squared_norm, 1))


def test_a_sweep_from_one_start():
    rates, options = np.array([0.5, 1, 2]), {"y0_axes": None, "dt": 0.01}

    def ends(y0):
        args = {"args": (rates, 0.0), "args_axes": (0, None)}
        return qojax.solve_batch(rotation, (0, 1), y0, **args, **options).y_final

    assert_allclose(ends([1, 0]), circle(rates), atol=1e-8)
    slope = jax.grad(lambda y0: ends(y0)[:, 0].sum())(np.array([1.0, 0]))
    assert_allclose(slope, circle(-rates).sum(0), atol=1e-8)
    spans = qojax.solve_batch(rotation, (0, rates), [1, 0], args=(1.0, 0.0), **options)
    assert_allclose(spans.y_final, circle(rates), atol=1e-8)
    with pytest.raises(ValueError, match="nothing tells the members apart"):
        qojax.solve_batch(rotation, (0, 1), [1, 0], args=(1.0, 0.0), **options)
