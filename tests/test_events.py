"""Events: directions, counts, resets, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qojax
from qojax import Event, Status

G = 9.81
STEPPING = pytest.mark.parametrize("steps", [{"dt": 0.1}, {}], ids=["fixed", "adaptive"])


def falling(t, y, args):
    return jnp.array([y[1], -G])


def above(t, y, args):
    return y[0] - args["floor"]


def bounce(t, y, args):
    return y.at[1].multiply(-args["kept"])


def energy(t, y, args):
    return y[1] ** 2 / 2 + G * y[0]


def ball(y0, end=10.0, floor=0.0, kept=0.8, solve=qojax.solve, **options):
    options = {"event": above, "args": {"floor": floor, "kept": kept}} | options
    return solve(falling, (0.0, end), jnp.array(y0, float), **options)


def bounce_times(height, kept, count):
    first = jnp.sqrt(2 * height / G)
    return first * (2 * jnp.cumsum(kept ** jnp.arange(count)) - 1)


def turning(t, y, rate):
    return rate * jnp.array([-y[1], y[0]])


def abscissa(t, y, rate):
    return y[0]


def circle(event, end=20.0, rate=1.0, **options):
    options = {"conserve": lambda t, y, _: y @ y, "event": event} | options
    return qojax.solve(turning, (0.0, end), jnp.array([1.0, 0.0]), args=rate, **options)


@STEPPING
def test_a_start_on_the_root_and_two_crossings_in_a_step(steps):
    # Tsit5's large coefficients leave some 50 roundings in a step.
    assert_allclose(ball([0, 0.4], **steps).t_final, 0.8 / G, rtol=5e-14)
    for floor in (5.0, 6.095):  # the top is at 6.0968
        first = (10 - np.sqrt(100 - 2 * G * (floor - 1))) / G
        assert_allclose(ball([1, 10], np.inf, floor, **steps).t_final, first, rtol=1e-12)
    assert ball([1, 10], 10.0, 6.097, **steps).status == Status.SUCCESS

    y, times = [1, 0], []
    for _ in range(3):
        solution = ball(y, **steps)
        y, times = solution.y_final * np.array([1, -0.8]), [*times, solution.t_final]
    assert_allclose(np.cumsum(times), bounce_times(1, 0.8, 3), rtol=1e-13)


@STEPPING
def test_bounces_take_new_levels_and_end_in_a_status(steps):
    ts = np.array([0.2, 0.5, 1.5, 3.0])
    options = {"event": Event(above, -1, False, bounce), "conserve": energy, "save_at": ts}
    for floor, kept in ((0.0, 0.8), (100.0, 0.8), (0.0, 0.0)):
        solution = ball([floor + 1, 0], 10.0, floor, kept, throw=False, **options, **steps)
        (records,), rest = solution.events, np.sqrt(2 / G) * (1 + kept) / (1 - kept)
        assert solution.status == Status.ENDLESS_EVENTS and records.count < 200
        assert_allclose(solution.t_final, rest, rtol=1e-4)
        count = min(int(records.count), 10)
        assert_allclose(records.ts[:count], bounce_times(1, kept, count), rtol=1e-11)
        assert np.all(records.ys[:count, 0] >= floor)
        assert_allclose(records.ys[:count, 0], floor, rtol=1e-15, atol=4e-15)
        assert np.all(records.ys[:count, 1] < 0)
        if kept:
            bounces = np.searchsorted(records.ts, ts)
            found = energy(0, solution.ys.T, None) - G * floor
            assert_allclose(found, G * kept ** (2 * bounces), rtol=1e-11)


@STEPPING
def test_derivatives_through_bounces_in_a_batch(steps):
    def exact(x):
        times = bounce_times(*x, 4)
        flown = 1.5 - times[1]
        return times, G * times[0] * x[1] ** 2 * flown - G * flown**2 / 2

    def solved(x):
        event = Event(above, terminal=4, reset=bounce)
        options = {"event": event, "conserve": energy if steps else None, "save_at": [1.5], **steps}
        solution = ball([x[0], 0], np.inf, kept=x[1], **options)
        return solution.events[0].ts.at[3].set(solution.t_final), solution.ys[0, 0]

    xs = jnp.array([[1.0, 0.8], [1.1, 0.75]])
    for mode in (jax.jacrev,) if steps else (jax.jacfwd, jax.jacrev):
        found, expected = (jax.jit(jax.vmap(mode(f)))(xs) for f in (solved, exact))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-12), found, expected)


def test_second_derivatives_of_an_event_time():
    def third(x):
        event = Event(above, terminal=3, reset=bounce)
        return ball([x[0], 0], kept=x[1], event=event, dt=0.3).t_final

    x = jnp.array([1.0, 0.8])
    expected = jax.hessian(lambda x: bounce_times(*x, 3)[2])(x)
    assert_allclose(jax.jit(jax.hessian(third))(x), expected, rtol=1e-10)


@STEPPING
def test_a_switch_in_f_has_its_true_derivative(steps):
    def end(y0):
        f = lambda t, y, _: jnp.where(y < 1, 2 * y, 0.5)
        event = Event(lambda t, y, _: y - 1, terminal=False)
        return qojax.solve(f, (0, 2), y0, event=event, **steps).y_final

    value, slope = jax.jit(jax.value_and_grad(end))(0.2)
    assert_allclose([value, slope], [2 + np.log(0.2) / 4, 1.25], rtol=3e-5 if steps else 1e-7)


def test_directions_counts_and_events_at_once():
    def rising(t, y, rate):
        return y[0]

    rising.direction, rising.terminal = 1, 3
    events = [rising, Event(abscissa, -1, False), Event(lambda t, y, _: 3 * y[0] ** 3 + y[0], 0, 9)]
    for end in (20.0, -20.0):
        solution = circle(events, end, rtol=1e-11)
        quarters = [np.round(abs(x.ts) * 2 / np.pi, 8).tolist() for x in solution.events]
        assert quarters == [[3, 7, 11], [1, 5, 9], [1, 3, 5, 7, 9, 11]]
        assert solution.status == Status.EVENT and solution.t_final == solution.events[0].ts[-1]
        assert_allclose(abs(solution.events[2].ys), [[0, 1]] * 6, rtol=0, atol=1e-15)


def test_saved_steps_hold_the_grid_and_the_events_and_room_runs_out():
    options = {"dt": 0.5, "save_at": "steps", "max_events": 2, "throw": False}
    on_a_node = Event(lambda t, y, _: t - 1, terminal=False)
    solution = circle([Event(abscissa, terminal=False), on_a_node], **options)
    assert solution.status == Status.MAX_EVENTS and "max_events" in solution.message
    expected = np.sort([*np.arange(0, 7.9, 0.5), *(np.pi * np.array([0.5, 1.5, 2.5]))])
    assert_allclose(solution.ts, expected, atol=5e-3)
    assert [x.count for x in solution.events] == [2, 1]


def test_the_derivative_is_that_of_the_discrete_solve():
    @jax.jit
    @jax.value_and_grad
    def loss(rate):
        kick = Event(abscissa, terminal=False, reset=lambda t, y, rate: y * (1 + rate / 10))
        solution = circle(kick, 6.0, rate, dt=0.4, max_events=4, projection=qojax.Relaxation())
        return solution.events[0].ts[1] + solution.y_final[0]

    central = (loss(1 + 1e-6)[0] - loss(1 - 1e-6)[0]) / 2e-6
    assert_allclose(loss(1.0)[1], central, rtol=1e-7)


def test_a_function_that_jumps_in_single_precision_with_implicit_stages():
    event = lambda t, y, _: jnp.where(y > 0.5, 1.0, -1.0)
    solution = qojax.solve(
        lambda t, y, _: -y, (0, 3), np.float32(1), event=event, method="ESDIRK436", dt=0.1
    )
    assert_allclose(solution.t_final, np.log(2), rtol=1e-5)


def flying(t, y, args):
    return jnp.array([y[1], 0 * y[1]])


@pytest.mark.parametrize("steps", [{"dt": 30.0}, {}], ids=["fixed", "adaptive"])
def test_distances_and_absolute_values_are_not_stepped_over(steps):
    events = [
        lambda t, y, at: abs(y[0] - at) - 1,
        lambda t, y, at: jnp.linalg.norm(jnp.array([y[0] - at - 100, 0.6])) - 1,
        lambda t, y, at: jnp.min(abs(y[0] - at - np.array([200, 203, 207]))) - 0.5,
    ]
    crossings = [[-1, 1], [99.2, 100.8], [199.5, 200.5, 202.5, 203.5, 206.5, 207.5]]
    events = [Event(g, terminal=False) for g in events]
    for at in (50.0, *np.random.default_rng(0).uniform(10, 700, 20)):
        solution = qojax.solve(flying, (0, 1000), [0, 1], args=at, event=events, **steps)
        for records, expected in zip(solution.events, crossings, strict=True):
            assert_allclose(records.ts - at, expected, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sawtooth_timer_gives_every_dose(dtype):
    dose = Event(lambda t, y, _: t % 1 - 0.5, 1, False, lambda t, y, _: y + 1)
    for end in (240, 128, 2560):
        solution = qojax.solve(lambda t, y, _: -0.1 * y, (0, end), dtype(0), event=dose)
        assert_allclose(solution.events[0].ts, np.arange(end) + 0.5, rtol=1e-6)
        assert_allclose(solution.y_final, np.exp(-0.05) / (1 - np.exp(-0.1)), rtol=1e-4)


@pytest.mark.parametrize(("direction", "steps"), [(-1, {}), (0, {"dt": 0.3})])
def test_a_reset_sets_off_a_contact_that_rests_on_its_root(direction, steps):
    def contact(i):
        swap = lambda t, y, _: y.at[1, i : i + 2].set(y[1, i : i + 2][::-1])
        return Event(lambda t, y, _: y[0, i + 1] - y[0, i] - 1, direction, False, swap)

    for y0, expected in (
        ([[-2, 0, 1], [1, 0, 0]], [-1, 0, 5]),
        ([[-2, 0, 2], [1, 0, -1]], [-5, 0, 5]),
        ([[-1.9, 0.1, 1.1], [1.3, 0.3, 0.3]], [0.6, 1.6, 6.6]),
    ):
        events = [contact(0), contact(1)]
        solution = qojax.solve(flying, (0, 5), np.array(y0, float), event=events, **steps)
        assert_allclose(solution.y_final[0], expected, atol=1e-12)


@STEPPING
def test_a_ball_at_rest_does_not_fall_through_its_floor(steps):
    options = {"event": Event(above, -1, False, bounce), "conserve": energy, "throw": False}
    for floor in (0.0, 100.0):
        solution = ball([floor, 0], 10.0, floor, save_at=np.arange(4.0), **options, **steps)
        assert solution.status == Status.ENDLESS_EVENTS and solution.t_final < 1e-5


def test_a_reset_that_jumps_over_another_root_fires_it_and_shares_its_derivative():
    def stop(time):
        dose = Event(lambda t, y, time: t - time, terminal=False, reset=lambda t, y, _: y + 1)
        events = [lambda t, y, _: y - 1.2, dose]
        solution = qojax.solve(lambda t, y, _: -y, (0, 2), 1.0, args=time, event=events, dt=0.01)
        return jnp.array([solution.t_final, solution.y_final])

    expected = [[0.7, 1 + np.exp(-0.7)], [1, -np.exp(-0.7)]]
    assert_allclose(jax.jvp(stop, [0.7], [1.0]), expected, rtol=1e-8)


def test_mistakes():
    for options in ({"terminal": -1}, {"terminal": 1.5}, {"terminal": "yes"}, {"direction": "up"}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            Event(above, **options)
    with pytest.raises(ValueError, match="infinite only with a terminal"):
        ball([1, 0], np.inf, event=Event(above, terminal=False))
    with pytest.raises(ValueError, match=r"`event\[1\].reset` returned shape"):
        ball([1, 0], event=[above, Event(above, 0, False, lambda t, y, _: y[0])])
