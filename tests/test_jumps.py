"""Derivatives across jumps in `f`, listed or not, and across events at the same time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import qojax
from qojax import Event, Status

G = 9.81


def with_status(mode, solve):
    """The Jacobian of the last state, and the solution."""

    def final(x):
        solution = solve(x)
        return solution.y_final, solution

    return jax.jit(mode(final, has_aux=True))


def relay(t, y, a):
    return jnp.array([y[1], -a * jnp.sign(y[0])])


def relay_position(a, t=10.0):
    """From [1, 0], during its second period."""
    return 1 - a * (t - 8 * jnp.sqrt(2 / a)) ** 2 / 2


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacrev, {}),
        (jax.jacfwd, {"dt": 0.1, "conserve": lambda t, y, a: y[1] ** 2 / 2 + a * abs(y[0])}),
    ],
    ids=["adaptive", "fixed"],
)
def test_a_switch_that_is_not_listed(mode, options):
    solve = lambda a: qojax.solve(relay, (0, 10), [1, 0], args=a, save_at="steps", **options)
    slope, solution = with_status(mode, solve)(1.0)
    assert_allclose([slope[0], jax.grad(relay_position)(1.0)], 6.5685425, rtol=1e-7)
    assert_allclose(solution.y_final[0], relay_position(1.0), rtol=1e-9)
    assert solution.events == () and solution.ts[solution.stats.steps] == 10
    if options:
        assert_allclose(solution.ts, np.linspace(0, 10, 101), atol=1e-13)


def test_second_derivatives_across_switches_at_the_same_time():
    def total(x):
        f = lambda t, y, s: jnp.where(t < s, -y, 0)
        return qojax.solve(f, (0, 2), jnp.ones(2), args=x, dt=0.02).y_final.prod()

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(total)))(jnp.array([0.7, 0.7]))
    assert_allclose(hessian, np.full((2, 2), np.exp(-1.4)), rtol=1e-7)


def independent_parts(x, start, end, **options):
    """Balls with an event each, decays that stop at a time, and growth that stops at a level."""
    heights, times, levels = x

    def f(t, y, x):
        stopping = jnp.where(t < x[1], -y[2], 0)
        return jnp.array([y[1], 0 * y[1] - G, stopping, (y[3] < x[2]) * 2 + (y[3] >= x[2]) / 2])

    def floor(i):
        return Event(lambda t, y, _: y[0, i], -1, False, lambda t, y, _: y.at[1, i].multiply(-0.8))

    # Only two of the balls have a floor, and only some of the times are listed.
    y0, events = jnp.array([heights, 0 * times, 1 + 0 * times, 0 * levels]), [floor(0), floor(1)]
    return qojax.solve(f, (start, end), y0, args=x, event=events, breaks=times[1:3], **options)


def exact_parts(x, end):
    heights, times, levels = x
    first = jnp.sqrt(2 * heights / G)
    bounced = 0.8 * G * first * (end - first) - G * (end - first) ** 2 / 2
    heights = jnp.where(jnp.arange(len(first)) < 2, bounced, heights - G * end**2 / 2)
    return jnp.array([heights, jnp.exp(-times), levels + (end - levels / 2) / 2])


@pytest.mark.parametrize(
    ("mode", "size", "dtype", "options"),
    [(jax.jacfwd, 3, np.float64, {}), (jax.jacrev, 40, np.float32, {"dt": 0.05})],
    ids=["adaptive", "fixed"],
)
def test_random_events_breaks_and_switches_that_coincide(mode, size, dtype, options):
    random, moments = np.random.default_rng(size), np.array([0.45, 0.5, np.sqrt(2 / G), 0.7])
    at = random.choice(moments, (12, 3, size))
    at[:4] = moments[:, None, None]
    xs = np.stack([G * at[:, 0] ** 2 / 2, at[:, 1], 2 * at[:, 2]], axis=1).astype(dtype)
    weights = random.uniform(1, 2, (3, size))

    def solved(x):
        return jnp.sum(weights * independent_parts(x, 0, 1, **options).y_final[np.array([0, 2, 3])])

    found = jax.jit(jax.vmap(mode(solved)))(xs)
    expected = jax.vmap(jax.grad(lambda x: jnp.sum(weights * exact_parts(x, 1))))(xs.astype(float))
    # The terms of each derivative are of size 1, and in some they nearly cancel.
    assert_allclose(found, expected, rtol=0, atol=1e-7 if dtype == np.float64 else 1e-3)


def test_every_kind_of_switch():
    """Each entry of `f` depends on t - s alone, so its derivative is f at 0 less f at the end."""
    knots, table = np.array([1.0, 2.2]), jnp.array([1.0, 4.0, 9.0])
    step = jax.custom_jvp(lambda x: jnp.where(x > 1.1, 2.0, 0.0))
    step.defjvp(lambda x, dx: (step(*x), 0 * dx[0]))

    def kinds(x):
        nested = lambda: jnp.where(x < 2.7, 1.0, 5.0)
        count = lax.scan(lambda total, knot: (total + (x > knot), None), 0.0, knots + 0.3)[0]
        rounded = [jnp.floor(x), jnp.ceil(2 * x), jnp.round(x), x.astype(int), x % 0.7, x // 0.9]
        chosen = [table[jnp.searchsorted(knots, x)], jnp.argmax(jnp.array([2.0, 0.0, x]))]
        calls = [lax.cond(x > 1.6, nested, lambda: 0.0), step(x), count, jnp.copysign(1, x - 0.4)]
        guarded = jnp.where(x > 1.5, 1 + (x - 1.5) ** 4.5, 0)
        return jnp.array([*rounded, *chosen, *calls, guarded, jnp.arctan2(0.6 - x, -1.0)])

    def f(t, y, s):
        pulse, pulses = (t > 1.21) & (t < 1.22 + s), t % 0.03 < 0.001 + s
        return jnp.append(kinds(t + 0.05 - s), jnp.array([pulse, pulses]))

    solve = lambda s: qojax.solve(f, (0, 2.9), jnp.zeros(16), args=s, dt=0.1)
    slope, _ = with_status(jax.jacfwd, solve)(0.0)
    assert_allclose(slope, [*(kinds(jnp.array(0.05)) - kinds(jnp.array(2.95))), 1, 97], rtol=1e-5)


SPELLINGS = {
    "x / |x|": lambda x: (1 + (x[0] - 1) / abs(x[0] - 1)) / 2,
    "|x| / x": lambda x: (1 + abs(x[0] - 1) / (x[0] - 1)) / 2,
    "a norm": lambda x: 0.5 + ((x[:1] - 1) / 2 / jnp.linalg.norm(x[:1] - 1))[0],
    "argsort": lambda x: jnp.argsort(jnp.array([[1, x[0], 9], [0, 1, 2]]))[0, 1],
    "top_k": lambda x: lax.top_k(jnp.array([1, x[0], -4]), 1)[1][0],
    "the slope of a maximum": lambda x: jax.grad(lambda z: jnp.array([1, z, -2]).max())(x[0]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_jump_with_no_comparison(name):
    """The speed goes from 1 to 3 at x = 1, so x(1) = 1 + 3 x(0)."""
    f = lambda t, x, _: jnp.full(1, 1.0 + 2 * SPELLINGS[name](x))
    end = lambda x0: qojax.solve(f, (0, 1), x0[None], dt=0.09).y_final[0]
    assert_allclose(jax.value_and_grad(end)(jnp.array(0.3)), [1.9, 3], rtol=1e-9)


def friction(t, y, force):
    return jnp.array([y[1], -y[0] - force * jnp.sign(y[1])])


def test_sliding_is_refused_and_spares_its_batch():
    def solve(x, throw=False):
        return qojax.solve(friction, (0, 4), [1.05, 0], args=x, dt=0.05, throw=throw)

    slopes, batch = jax.vmap(with_status(jax.jacfwd, solve))(jnp.array([0.1, 0.4]))
    assert batch.status.tolist() == [Status.SUCCESS, Status.UNRESOLVED_JUMP]
    assert_allclose(batch.t_final, [4, np.pi], rtol=1e-6)
    assert_allclose(batch.y_final[0, 0], -0.590233, rtol=1e-6)
    assert_allclose(slopes[0, 0], -1 - 3 * np.cos(4), rtol=1e-6)
    with pytest.raises(qojax.SolveError, match=r"JUMP at t = 3.1415.*test_jumps.py:\d+"):
        jax.jvp(lambda x: solve(x, True).y_final, [0.4], [1.0])


def test_many_jumps_in_a_step_are_followed_and_too_many_refused():
    f = lambda t, y, x: jnp.where(t * x[0] % 1 < x[1], 1.0, 0.0)
    solve = lambda x: qojax.solve(f, (0, 1), 0.0, args=x, steps=1, throw=False)
    run = with_status(jax.jacfwd, solve)
    (slope, followed), (_, refused) = (run(jnp.array([n, 0.25])) for n in (300.5, 1e5))
    assert followed.ok and refused.status == Status.UNRESOLVED_JUMP
    assert_allclose(slope, [-0.25 * 301 / 300.5**2, 301 / 300.5], rtol=1e-9)


def burgers(flux):
    def total(speed):
        u0 = jnp.sin(jnp.arange(200) * np.pi / 100 + 0.1) + 0.3
        f = lambda t, u, speed: 30 * (jnp.roll(flux(u + speed), 1) - flux(u + speed))
        return qojax.solve(f, (0, 1), u0, args=speed, dt=0.01).y_final[::7].var()

    return jax.value_and_grad(total)


def test_upwinding_and_guards_compile_nothing_more():
    def lines(flux):
        return len(jax.jit(burgers(flux)).lower(0.1).as_text().splitlines())

    plain = lines(lambda u: jnp.maximum(u, 0) * u + jnp.minimum(u, 0) * jnp.roll(u, -1))
    for flux in (
        lambda u: u * jnp.where(u > 0, u, jnp.roll(u, -1)),
        lambda u: jnp.where(u > 0.1, jnp.sqrt(abs(u - 0.1)), 0) + jnp.sign(u) * u**2,
    ):
        assert lines(flux) < 1.3 * plain


def test_switches_that_make_only_kinks_leave_the_steps_alone():
    knots = np.linspace(-2, 2, 9)
    found = jax.jit(burgers(lambda u: jnp.interp(u, knots, np.maximum(knots, 0))))(0.1)
    assert_allclose(found, jax.jit(burgers(lambda u: jnp.maximum(u, 0)))(0.1), rtol=1e-11)


def test_a_jump_that_does_not_move_leaves_the_derivative_of_the_discrete_solve():
    def end(rate):
        f = lambda t, y, rate: jnp.where(t < 0.73, -rate * y, 0)
        return qojax.solve(f, (0, 2), 1.0, args=rate, dt=0.1).y_final

    central = (end(1 + 1e-6) - end(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jvp(end, [1.0], [1.0]), [end(1.0), central], rtol=1e-8)


@pytest.mark.parametrize("options", [{"dt": 0.1}, {}], ids=["fixed", "adaptive"])
def test_the_derivative_in_the_ends_of_an_empty_span(options):
    solve = lambda span: qojax.solve(lambda t, y, _: -y, tuple(span), 1.0, **options)
    slope, solution = with_status(jax.jacrev if options else jax.jacfwd, solve)(jnp.zeros(2))
    assert_array_equal(slope, [1, -1])
    assert solution.stats.steps == 0
