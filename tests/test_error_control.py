"""Without an `atol`, small entries are right, features are found, and neither costs many steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qojax
from qojax import Status

PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-5)])


def tries(solution):
    return solution.stats.steps + solution.stats.rejected


@pytest.mark.parametrize(("dtype", "towns"), [(np.float64, 1), (np.float32, 1), (np.float64, 40)])
def test_an_epidemic_has_its_second_wave(dtype, towns):
    def f(t, y, args):
        infected, recovered, waned = 3 * y[0] * y[1], 0.5 * y[1], 0.001 * y[2]
        return jnp.array([waned - infected, infected - recovered, recovered - waned])

    y0 = np.outer([0.99, 0.01, 0], np.ones(towns)).astype(dtype)
    y = qojax.solve(f, (0, 400), y0, rtol=1e-5).y_final
    assert_allclose(y[:, -1], [0.088440, 9.0249e-4, 0.910657], rtol=2e-4)


@pytest.mark.parametrize(
    ("dtype", "rtol", "deepest", "too_deep"),
    [(np.float64, 1e-8, 15, [40]), (np.float32, 1e-5, 11, [15, 16, 20])],
)
def test_a_decay_grows_back_or_fails_if_it_underflows(dtype, rtol, deepest, too_deep):
    def solved(a):
        f = lambda t, y, _: jnp.array([1, y[0] * y[1]])
        return qojax.solve(f, (0, 2.0 * a), np.array([-a, 1], dtype), throw=False)

    assert_allclose(solved(deepest).y_final, [deepest, 1], rtol=100 * rtol)
    assert all(solved(a).status == Status.NON_FINITE for a in too_deep)


def test_an_entry_grows_back_after_all_else_has_settled():
    """A drug that is long gone has shrunk a tumour by 1e-30."""
    f = lambda t, y, _: jnp.array([-y[0], (0.1 - 70 * y[0]) * y[1]])
    y = qojax.solve(f, (0, 700), [1.0, 1], method="ESDIRK436", rtol=1e-6).y_final
    assert y[1] == pytest.approx(1, rel=1e-4)


def hill(t, y, unit):
    q = y[0] / unit
    return jnp.array([y[1], 2 * q * jnp.exp(-(q**2)) * unit])


@PRECISIONS
@pytest.mark.parametrize("held", [False, True])
def test_a_particle_turns_back_at_a_hill(dtype, rtol, held):
    energy = lambda t, y, unit: (y[1] / unit) ** 2 / 2 + jnp.exp(-((y[0] / unit) ** 2))
    for distance, unit in [(20.0, 1.0), (20.0, 1e-9), (3e3, 1e6), (1e5, 1.0)]:
        y0, options = dtype([-distance * unit, unit]), {"conserve": energy if held else None}
        y = qojax.solve(hill, (0, 2 * distance), y0, args=unit, **options).y_final
        assert_allclose(y / unit, [-distance - 0.278153, -1], rtol=30 * rtol)


@pytest.mark.parametrize(
    ("force", "start"),
    [(lambda q: 12 / q**13, -1e3), (lambda q: jnp.where(abs(q) < 1, 2 * q, 0), -50.0)],
    ids=["power", "switch"],
)
def test_and_at_other_walls(force, start):
    f = lambda t, y, _: jnp.array([y[1], force(y[0])])
    assert qojax.solve(f, (0, -2 * start), [start, 1]).y_final[1] == pytest.approx(-1, rel=1e-5)


@PRECISIONS
def test_an_entry_passes_through_zero_at_a_switch(dtype, rtol):
    def f(t, y, args):
        spring, friction, pull = args
        return jnp.array([y[1], -spring * y[0] - friction * jnp.sign(y[1]) - pull])

    def solved(y0, end, *args, terminal=False):
        event = qojax.Event(lambda t, y, _: y[1], terminal=terminal)
        y0 = np.stack(np.broadcast_arrays(*y0), 1).astype(dtype)
        return qojax.solve_batch(f, (0, end), y0, args=args, event=event)

    starts = np.linspace(1.05, 2, 20)
    swung = solved((starts, 0), 4.0, 1.0, 0.1, 0.0).y_final[:, 0]
    assert_allclose(swung, (starts - 0.3) * np.cos(4) - 0.1, rtol=30 * rtol)
    fallen = solved((0, starts), 5.0, 0.0, -0.5, 1.5).y_final[:, 1]
    assert_allclose(fallen, -2 * (5 - starts), rtol=30 * rtol)
    stopped = solved((0, 5 * starts), 5.0, 0.0, 3.0, 0.0, terminal=True)
    assert np.all(stopped.status == Status.EVENT)
    assert_allclose(stopped.t_final, 5 * starts / 3, rtol=30 * rtol)


@pytest.mark.parametrize(
    ("f", "y0", "end"),
    [
        (lambda t, y, _: jnp.array([-1e4 * y[0], y[1] * (1 - y[1])]), [1, 0.5], [0, 0.9999546]),
        (lambda t, y, _: -1e3 * y[0] * y[1] * np.array([1, 1, -1]), [1, 2, 0], [0, 1, 1]),
    ],
    ids=["constant rate", "settled"],
)
def test_a_stiff_decay_that_cannot_turn_is_let_go(f, y0, end):
    solution = qojax.solve(f, (0, 10), y0, method="ESDIRK436")
    assert_allclose(solution.y_final, end, rtol=1e-7, atol=1e-28)
    assert tries(solution) < 2000  # following it to underflow takes 14,000


@pytest.mark.parametrize(
    ("dtype", "rtol", "most"), [(np.float64, 1e-8, 1500), (np.float32, 1e-5, 300)]
)
def test_the_tails_and_the_wake_of_a_pulse_do_not_set_the_step(dtype, rtol, most):
    pulse = np.exp(-((np.arange(-200, 200) / 10) ** 2))
    f = lambda t, u, _: (jnp.roll(u, 1) - jnp.roll(u, -1)) / 2
    solution = qojax.solve(f, (0, 300), pulse.astype(dtype))
    exact = np.fft.ifft(np.fft.fft(pulse) * np.exp(-300j * np.sin(2 * np.pi * np.fft.fftfreq(400))))
    assert_allclose(solution.y_final, exact.real, atol=30 * rtol)
    assert tries(solution) < most


def test_derivatives_at_rest_and_after_settling():
    """A damped pendulum under a torque a comes to rest at arcsin a."""

    def angle(a, start):
        f = lambda t, y, a: jnp.array([y[1], a - jnp.sin(y[0]) - y[1]])
        solution = qojax.solve(f, (0, 300), jnp.array([start, 0]), args=a)
        return solution.y_final[0], tries(solution)

    slope = jax.jit(jax.grad(angle, has_aux=True))
    for a, start in [(0.5, 0.0), (0.5, np.pi / 6), (0.0, 0.0), (0.0, 1.0)]:
        derivative, count = slope(a, float(start))
        assert derivative == pytest.approx((1 - a**2) ** -0.5, rel=1e-7) and count < 2000
