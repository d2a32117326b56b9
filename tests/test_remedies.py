"""Every failure is provoked, and the first remedy that its message names cures it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qojax
from qojax import Event, Invariant, Status


def rotation(t, y, args):
    return jnp.array([-y[1], y[0]])


def radius(t, y, args):
    return y @ y


def robertson(t, y, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def solver(f, span, y0, **given):
    given = {"f": f, "t_span": span, "y0": y0, "throw": False} | given
    return lambda **changes: qojax.solve(**given | changes)


def traced(solve, name, value):
    return lambda **changes: jax.jit(lambda x: solve(**changes | {name: x}))(
        changes.get(name, value)
    )


def differentiated(solve):
    def run(**changes):
        both = lambda x: (sol := solve(args=x, **changes), sol.y_final)[::-1]
        return jax.jacfwd(both, has_aux=True)(0.4)[1]

    return run


def friction(sign):
    return lambda t, y, force: jnp.array([y[1], -y[0] - force * sign(y[1])])


def first(t, y, args):
    return y[0]


BOUNCE = Event(first, -1, False, lambda t, y, _: y * jnp.array([1, -0.5]))
AT_REST = lambda t, y, _: y[0] + y[1] ** 2 / 2 - 1e-6
THREE = [radius, lambda t, y, _: y[:2] @ y[:2], lambda t, y, _: y[2:4] @ y[2:4]]
RATES = np.kron(np.diag([1.0, 2, 3]), [[0, -1], [1, 0]])
KEPLER = qojax.problems.kepler(eccentricity=0.7)
NAMED = qojax.QuasiOrthogonal()
spin = solver(lambda t, y, _: RATES @ y, (0, 1), None, conserve=THREE, dt=0.1, method="SSPRK22")
rotate = lambda **given: solver(rotation, (0, 20), [1.0, 0.0], **given)

# The failing call, the words of the remedy, and the remedy.
CASES = {
    Status.PROJECTION_FAILED: (
        solver(KEPLER.f, (0, 20), KEPLER.y0, conserve=KEPLER.conserve, dt=1.0),
        "Use a smaller `dt`",
        {"dt": 0.1},
    ),
    Status.NON_FINITE: (
        solver(lambda t, y, _: -(y**3), (0, 1), 10.0, dt=0.1),
        "Use a smaller `dt`",
        {"dt": 0.001},
    ),
    Status.MAX_STEPS: (rotate(max_steps=10), "Raise `max_steps`", {"max_steps": 1000}),
    Status.STEP_TOO_SMALL: (
        solver(lambda t, y, _: y**2, (0, 2), 1.0),
        "shorten `t_span`",
        {"t_span": (0, 0.99)},
    ),
    Status.STAGE_FAILED: (
        solver(lambda t, y, _: y**2, (0, 0.9), 1.0, method="ESDIRK436", dt=0.9),
        "Use a smaller `dt`",
        {"dt": 0.05},
    ),
    Status.TOO_FEW_STAGES: (
        lambda projection=NAMED: traced(spin, "y0", np.ones(6))(projection=projection),
        "Leave out `projection`",
        {"projection": None},
    ),
    Status.BAD_INPUT: (traced(rotate(), "rtol", -1.0), "not negative", {"rtol": 1e-6}),
    Status.ROW_INACCURATE: (
        solver(
            lambda t, y, _: jnp.where(abs(t - 8) < 1e-3, 1.0, 0.0),
            (0, 24),
            1.0,
            save_at=[8.0, 24.0],
            max_dt=24.0,
        ),
        "Give a `max_dt`",
        {"max_dt": 1e-3},
    ),
    Status.MAX_EVENTS: (
        rotate(event=Event(first, terminal=False), max_events=2),
        "Raise `max_events`",
        {"max_events": 8},
    ),
    Status.ENDLESS_EVENTS: (
        solver(lambda t, y, _: jnp.array([y[1], -1]), (0, 9), [1.0, 0.0], event=BOUNCE),
        "with a terminal event",
        {"event": [BOUNCE, AT_REST]},
    ),
    Status.NOT_CONSERVED: (
        rotate(conserve=lambda t, y, _: y @ y + 0.1 * y[0] ** 2, dt=0.2),
        "Correct the function",
        {"conserve": radius},
    ),
    Status.UNRESOLVED_JUMP: (
        differentiated(solver(friction(jnp.sign), (0, 4), [1.05, 0.0], dt=0.05)),
        "smooth the jump",
        {"f": friction(lambda v: jnp.tanh(20 * v))},
    ),
    Status.OUT_OF_DOMAIN: (
        rotate(domain=(-0.5, None)),
        "Correct `f` or the bounds",
        {"domain": (-1.5, None)},
    ),
    Status.LEVEL_NOT_REACHED: (
        rotate(conserve=Invariant(radius, -1.0), dt=0.1),
        "Check that the values can be met",
        {"conserve": Invariant(radius, 2.0)},
    ),
    Status.INCONSISTENT: (
        solver(
            lambda t, y, _: jnp.array([-y[0], jnp.log(y[1]) - y[0]]), (0, 1), [1, -1], mass=[1, 0]
        ),
        "Give a better guess",
        {"y0": [1, 2]},
    ),
    Status.HIGHER_INDEX: (
        solver(lambda t, y, _: jnp.array([y[1], y[0] - jnp.sin(t)]), (0, 1), [0, 1], mass=[1, 0]),
        "Differentiate each such constraint",
        {
            "f": lambda t, y, _: jnp.array([y[1], y[1] - jnp.cos(t)]),
            "conserve": Invariant(lambda t, y, _: y[0] - jnp.sin(t), value=0),
        },
    ),
    Status.SINGULAR_MASS: (
        traced(
            solver(lambda t, y, _: y[0] - 2 * y, (0, 1), [2, 1], method="RK44", steps=4),
            "mass",
            np.array([1.0, 0]),
        ),
        'use method="ESDIRK436"',
        {"method": "ESDIRK436"},
    ),
    Status.STIFF: (
        solver(robertson, (0, 1e5), [1.0, 0, 0]),
        'Use method="ESDIRK436"',
        {"method": "ESDIRK436"},
    ),
}


@pytest.mark.parametrize("status", list(Status)[2:], ids=lambda status: status.name)
def test_the_first_remedy_works(status):
    solve, words, remedy = CASES[status]
    failed = solve()
    assert Status(int(failed.status)) == status and words in failed.message
    assert solve(**remedy).ok


def test_a_stiff_member_is_told_early_and_spares_its_batch():
    relaxing = lambda t, y, rate: -rate * (y - jnp.cos(t))
    options = {
        "args": np.array([1.0, 1e10]),
        "args_axes": 0,
        "y0_axes": None,
        "save_at": [1e-6, 10],
    }
    sol = jax.jit(lambda: qojax.solve_batch(relaxing, (0, 10), 0.0, **options))()
    assert sol.status.tolist() == [Status.SUCCESS, Status.STIFF] and sol.stats.steps[1] < 120_000
    assert_allclose(sol.y_final[0], (np.cos(10) + np.sin(10) - np.exp(-10)) / 2, rtol=1e-7)
    assert_allclose(sol.ys[1], [1, np.nan], rtol=1e-7)


def test_a_solve_that_is_only_slow_warns_and_finishes():
    solve = solver(lambda t, y, _: -1e6 * (y - 1), (0, 5), 0.0)
    with pytest.warns(UserWarning, match="will be slow.*ESDIRK436"):
        sol = solve()
    named = solve(method="Tsit5")
    assert sol.ok and named.ok and sol.stats.steps == named.stats.steps > 1e6
    assert_allclose(sol.y_final, 1, rtol=1e-7)


def test_many_accurate_steps_are_not_stiffness():
    sol = solver(rotation, (0, 1e5), [1.0, 0.0])()
    assert sol.ok and sol.stats.steps > 1e6


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_failure_is_raised_when_only_the_derivative_is_used(mode):
    solve = solver(lambda t, y, k: -k * y, (0, 10), 1.0, max_steps=50, throw=True)
    slope = jax.jit(mode(lambda k: solve(args=k).y_final))
    assert_allclose(slope(0.1), -10 * np.exp(-1), rtol=1e-6)
    with pytest.raises(Exception, match="MAX_STEPS"):
        jax.block_until_ready(slope(9.0))


def test_stiffness_that_ends_at_a_break_is_no_failure():
    f = lambda t, y, _: -jnp.where(t < 1, 1e6, 0) * (y - jnp.cos(t))
    sol = jax.jit(solver(f, (0, 1e4), 1.0, breaks=[1.0]))()
    assert sol.ok and abs(sol.y_final - np.cos(1)) < 1e-5
