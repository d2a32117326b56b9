"""`Projected` inside `diffrax.diffeqsolve`."""

import importlib
import sys

import diffrax as dx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose
from systems import repeat

import qojax
from qojax import problems
from qojax.diffrax import Projected


def rotation(t, y, rate):
    return rate * jnp.array([-y[1], y[0]])


def norm(t, y, args):
    return jnp.sum(jnp.abs(y) ** 2)


ROTATION, START = dx.ODETerm(rotation), jnp.array([1.0, 0.0])
BODY = problems.rigid_body()


def test_steps_are_those_of_solve_and_all_output_is_on_the_manifold():
    ts = jnp.linspace(0, 5, 38)
    subs = [dx.SubSaveAt(ts=ts), dx.SubSaveAt(steps=True)]
    sol = dx.diffeqsolve(
        dx.ODETerm(BODY.f),
        Projected(dx.Dopri5(), conserve=BODY.conserve),
        *(0, 5, 0.1, BODY.y0, BODY.args),
        saveat=dx.SaveAt(subs=subs, dense=True),
        max_steps=50,
    )
    # From a separate 60-digit implementation; without projection it is 1.6450e-8.
    assert np.linalg.norm(sol.ys[1][-1] - BODY.exact(5)) == pytest.approx(1.4982e-9, rel=1e-4)
    times = jnp.concatenate([ts, sol.ts[1]])
    dense, slopes = jax.jvp(jax.vmap(sol.evaluate), (times,), (jnp.ones_like(times),))
    assert_allclose(dense, np.concatenate(sol.ys), atol=1e-14)
    assert_allclose(dense, BODY.exact(times), atol=1e-7)
    for ys in (*sol.ys, dense):
        values = jax.vmap(BODY.invariants, (None, 0))(0.0, ys)
        assert np.abs(values - BODY.invariants(0.0, BODY.y0)).max() < 4e-15
    assert_allclose(slopes.T, BODY.f(0, BODY.exact(times).T, BODY.args), atol=1e-5)


def test_adaptive_batch_runs_either_way_with_pytrees_and_time_in_the_invariant():
    def f(t, y, args):
        return {"z": (2j * t + 0.5) * y["z"], "other": jnp.ones(2, complex)}

    def shrunk(t, y, args):
        return jnp.abs(y["z"]) ** 2 * jnp.exp(-t)

    exact = lambda t: jnp.exp(1j * t**2 + t / 2)

    def run(ts):
        return dx.diffeqsolve(
            dx.ODETerm(f),
            Projected(dx.Bosh3(), conserve=shrunk),
            *(ts[0], ts[-1], None, {"z": exact(ts[0]), "other": jnp.zeros(2, complex)}),
            saveat=dx.SaveAt(ts=ts),
            stepsize_controller=dx.PIDController(1e-8, 1e-8),
        )

    ts = jnp.stack([jnp.linspace(0, 3, 9), jnp.linspace(2, 1, 9), jnp.ones(9)])
    with pytest.warns(UserWarning, match="Complex dtype support in Diffrax"):
        sol = jax.vmap(run)(ts)
    assert_allclose(sol.ys["z"], exact(ts), atol=1e-5)
    assert_allclose(shrunk(ts, sol.ys, None), 1, rtol=0, atol=4e-15)
    assert len(set(sol.stats["num_steps"].tolist())) == 3


def test_dissipated_functions_fall_between_steps_too_and_linear_invariants_stay():
    def f(t, y, args):
        return jnp.cross(jnp.ones(3), y) - 1e-5 * (y - y.mean())

    solver = Projected(dx.Bosh3(), dissipate=norm)
    ts = jnp.linspace(0, 4, 81)
    ys = dx.diffeqsolve(
        dx.ODETerm(f), solver, 0, 4, 0.25, jnp.eye(3)[0], saveat=dx.SaveAt(ts=ts)
    ).ys
    values = np.sum(ys**2, axis=1)
    assert (np.diff(values) < 0).all()
    assert_allclose(1 - values, 2 / 3 * (1 - np.exp(-2e-5 * ts)), rtol=0.02)
    assert_allclose(ys.sum(1), 1, rtol=0, atol=4e-15)


def test_an_event_stops_on_the_manifold():
    event = dx.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-12, 1e-12))
    solver = Projected(dx.Tsit5(), conserve=norm, projection=qojax.Directional())
    sol = dx.diffeqsolve(ROTATION, solver, 0, 10, 0.5, START, 1.0, event=event)
    assert sol.result == dx.RESULTS.event_occurred
    assert sol.ts[0] == pytest.approx(np.pi / 2, abs=1e-5)
    assert_allclose(sol.ys[0], [0, 1], atol=1e-14)


def test_imex_solver_takes_its_tolerances_from_the_controller():
    terms = dx.MultiTerm(ROTATION, dx.ODETerm(lambda t, y, args: -0.1 * y))
    with pytest.warns(UserWarning, match="`solver` KenCarp4 has a negative weight"):
        solver = Projected(dx.KenCarp4(), dissipate=norm)
    ts, controller = jnp.linspace(0, 3, 7), dx.PIDController(1e-7, 1e-7)
    sol = dx.diffeqsolve(
        terms,
        solver,
        0,
        3,
        None,
        START,
        1.0,
        saveat=dx.SaveAt(ts=ts),
        stepsize_controller=controller,
    )
    assert_allclose(sol.ys @ np.array([1, 1j]), np.exp((1j - 0.1) * ts), atol=1e-5)


def ellipse(t, y, args):
    return args * jnp.array([4 * y[1], -y[0]])


def level(t, y, args):
    return y[0] ** 2 + 4 * y[1] ** 2


def test_a_failed_projection_ends_a_fixed_step_solve():
    """At dt = 2 the line of the correction misses the ellipse."""
    solver, y0 = Projected(dx.Midpoint(), conserve=level), jnp.array([1.0, 0.5])
    run = lambda dt: dx.diffeqsolve(dx.ODETerm(ellipse), solver, 0, 4, dt, y0, 1.0, throw=False)
    sol = jax.vmap(run)(jnp.array([2.0, 0.1]))
    assert (sol.result == dx.RESULTS.nonlinear_divergence).tolist() == [True, False]
    assert (sol.result == dx.RESULTS.successful).tolist() == [False, True]
    assert_allclose(level(0, sol.ys[:, 0].T, None), 2, rtol=1e-15)


def test_a_failed_projection_is_rejected_and_leaves_the_gradient_finite():
    solver = Projected(dx.Midpoint(), conserve=level)
    controller = dx.PIDController(1e9, 1e9)  # so that nothing else rejects a step

    def final_level(y0):
        sol = dx.diffeqsolve(
            dx.ODETerm(ellipse), solver, 0, 2, 2.0, y0, 1.0, stepsize_controller=controller
        )
        return level(0, sol.ys[0], None), sol.stats["num_rejected_steps"]

    (value, rejected), gradient = jax.value_and_grad(final_level, has_aux=True)(jnp.array([1, 0.5]))
    assert rejected >= 1 and value == pytest.approx(2, rel=1e-15)
    assert_allclose(gradient, [2, 4], rtol=1e-12)


class _Glancing(qojax.Projection):
    def directions(self, step):
        return step.y[::-1] * np.array([-1, 1]) + 1e-4 * step.y


def test_the_correction_counts_as_error():
    term, solver = ROTATION, Projected(dx.Tsit5(), conserve=norm, projection=_Glancing())

    @jax.jit
    def errors():
        state = solver.init(term, 0.0, 0.1, START, 1.0)
        y, plain, *_ = solver.solver.step(term, 0.0, 0.1, START, 1.0, state[0], False)
        moved, projected, *_ = solver.step(term, 0.0, 0.1, START, 1.0, state, False)
        return plain, projected, moved - y

    plain, projected, correction = map(np.linalg.norm, errors())
    assert projected > 10 * plain and projected == pytest.approx(correction, rel=1e-2)


def pendulum_loss(parameters, adjoint):
    """The invariant depends on `args`, and the loss on output between the steps."""
    f = lambda t, y, g: jnp.array([y[1], -g * jnp.sin(y[0])])
    energy = lambda t, y, g: y[1] ** 2 / 2 - g * jnp.cos(y[0])
    ys = dx.diffeqsolve(
        dx.ODETerm(f),
        Projected(dx.Heun(), conserve=energy),
        *(0, 2, 0.25, parameters[:2], parameters[2]),
        saveat=dx.SaveAt(ts=jnp.array([0.6, 2.0])),
        adjoint=adjoint,
        max_steps=8,
    ).ys
    return jnp.sum(ys * jnp.array([1.0, 0.7]))


POINT = np.array([1.0, 0.2, 1.5])


@jax.jit
def forward(x, v):
    return jax.jvp(lambda x: pendulum_loss(x, dx.ForwardMode()), (x,), (v,))


def test_forward_mode_agrees_with_finite_differences():
    for v in np.eye(3):
        difference = (forward(POINT + 1e-6 * v, v)[0] - forward(POINT - 1e-6 * v, v)[0]) / 2e-6
        assert_allclose(forward(POINT, v)[1], difference, rtol=0, atol=1e-8)


@pytest.mark.parametrize("adjoint", ["RecursiveCheckpointAdjoint", repeat("DirectAdjoint")])
def test_reverse_mode_agrees_with_forward_mode(adjoint):
    gradient = jax.jit(jax.grad(lambda x: pendulum_loss(x, getattr(dx, adjoint)())))(POINT)
    assert_allclose(gradient, [forward(POINT, v)[1] for v in np.eye(3)], rtol=0, atol=1e-12)


def test_too_few_stages_are_refused_and_an_extra_slope_makes_up_for_them():
    term, solver = dx.ODETerm(BODY.f), Projected(dx.Heun(), conserve=BODY.conserve)
    with pytest.raises(eqx.EquinoxRuntimeError, match="`solver` Heun has too few stages"):
        eqx.filter_jit(solver.init)(term, 0.0, 0.1, BODY.y0, BODY.args)
    projection = qojax.QuasiOrthogonal(extra_slopes=1, scale=[1.0, 2.0, 3.0])
    solver = Projected(dx.Heun(), conserve=BODY.conserve, projection=projection)
    y = dx.diffeqsolve(term, solver, 1, 0, -0.02, BODY.exact(1), BODY.args).ys[0]
    assert_allclose(y, BODY.y0, atol=1e-4)
    assert_allclose(BODY.invariants(0.0, y), BODY.invariants(0.0, BODY.y0), rtol=4e-15)


@pytest.mark.parametrize(
    "name",
    ["Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"]
    + [f"{family}{order}" for family in ("Kvaerno", "KenCarp") for order in (3, 4, 5)],
)
def test_every_tableau_is_read_with_its_order(name):
    solver = Projected(getattr(dx, name)(), conserve=norm)
    assert qojax.diffrax._translate.read_tableau(solver.solver).order == solver.order(ROTATION)


def test_what_cannot_work_is_refused():
    for solver in (dx.Euler(), dx.ImplicitEuler(), dx.HalfSolver(dx.Tsit5()), dx.Tsit5, "Tsit5"):
        with pytest.raises(TypeError, match="`solver`.*slopes"):
            Projected(solver, conserve=norm)
    with pytest.raises(ValueError, match="`solver` Sil3.*KenCarp"):
        Projected(dx.Sil3(), conserve=norm)
    with pytest.raises(ValueError, match="`projection` is a relaxation"):
        Projected(dx.Tsit5(), conserve=norm, projection=qojax.Relaxation())
    with pytest.raises(ValueError, match="`conserve` or `dissipate`"):
        Projected(dx.Tsit5())
    with pytest.raises(TypeError, match=r"`conserve` takes \(y\)"):
        Projected(dx.Tsit5(), conserve=lambda y: y @ y)

    solver = Projected(dx.Heun(), conserve=norm)
    noise = dx.ControlTerm(rotation, dx.VirtualBrownianTree(0, 1, 0.01, (), jax.random.key(0)))
    with pytest.raises(ValueError, match="`terms` holds a ControlTerm"):
        dx.diffeqsolve(dx.MultiTerm(ROTATION, noise), solver, 0, 1, 0.1, START, 1.0)

    def backsolved(rate):
        adjoint = dx.BacksolveAdjoint()
        return dx.diffeqsolve(ROTATION, solver, 0, 1, 0.1, START, rate, adjoint=adjoint).ys[0, 0]

    with pytest.raises(ValueError, match="`adjoint` is BacksolveAdjoint"):
        jax.eval_shape(jax.grad(backsolved), 1.0)


def test_a_missing_diffrax_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    monkeypatch.delitem(sys.modules, "qojax.diffrax")
    with pytest.raises(ModuleNotFoundError, match='pip install "diffrax'):
        importlib.import_module("qojax.diffrax")
