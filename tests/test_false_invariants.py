"""A function that `f` does not conserve is a failure. True ones and constraints never are."""

import functools

import diffrax as dx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import about_diagonal, central_difference, circle, rotate, squared_norm

import qojax
from qojax import Invariant, Status, problems
from qojax.diffrax import Projected


def pendulum(t, y, args):
    """`args`: the damping, that within 1% of the swing from the bottom, and the kinetic factor."""
    return jnp.array([y[1], -jnp.sin(y[0]) - (args[0] + args[1] * (abs(y[0]) < 0.01)) * y[1]])


def energy(t, y, args):
    return args[2] * y[1] ** 2 - jnp.cos(y[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_member_of_a_jitted_batch_is_judged(dtype):
    args = np.array([[0, 0, 0.5], [0, 0, 1], [0.05, 0, 0.5], [0.005, 0, 0.5], [0, 1, 0.5]], dtype)

    @jax.jit
    def solved(end, dt):
        y0s, options = np.tile(dtype([1, 0]), (5, 1)), {"conserve": energy}
        return qojax.solve_batch(pendulum, (0, end), y0s, args=args, args_axes=0, dt=dt, **options)

    for end, dt in ((3.0, 0.005), (2000.0, 0.4)):
        solution = solved(end, dt)
        false = 4 if dt < 0.1 else 3  # long steps pass over the narrow zone
        assert solution.status[: 1 + false].tolist() == [0] + false * [Status.NOT_CONSERVED]
        assert solution.stats.defect[0] == 0 and np.all(solution.stats.defect[1 : 1 + false] > 0)
        assert np.isfinite(solution.y_final).all()


def test_the_error_names_the_remedies():
    with pytest.raises(qojax.SolveError, match="NOT_CONSERVED.*`dissipate`.*enforce=True"):
        rotate(1.0, 0.1, dt=0.5)
    with pytest.raises(jax.errors.JaxRuntimeError, match="NOT_CONSERVED"):
        jax.jit(lambda damping: rotate(1.0, damping, dt=0.5))(0.1).status.block_until_ready()
    with pytest.raises(ValueError, match="`dissipate` has an Invariant"):
        rotate(conserve=None, dissipate=Invariant(squared_norm, enforce=True))
    with pytest.raises(TypeError, match="`enforce`"):
        Invariant(squared_norm, enforce="yes")


def test_a_force_that_acts_only_in_mid_run():
    def f(t, y, _):
        return jnp.array([-y[1], y[0]]) - jnp.where(y[0] < -0.5, 0.1, 0) * y

    for options in ({"dt": 0.1}, {"rtol": 1e-5}):
        solution = qojax.solve(f, (0, 6), [1.0, 0], conserve=squared_norm, throw=False, **options)
        assert solution.status == Status.NOT_CONSERVED


@pytest.mark.parametrize(("count", "dtype"), [(1, np.float64), (1, np.float32), (40, np.float64)])
def test_a_level_that_the_flow_leaves(count, dtype):
    def f(t, q, _):
        spin = jnp.stack([-q[:, 3], q[:, 2], -q[:, 1], q[:, 0]], 1) / 2
        return spin - (jnp.sum(q**2, 1, keepdims=True) - 1) * q

    options = {"conserve": lambda t, q, _: jnp.sum(q**2, 1) - 1, "dt": 0.01, "throw": False}
    for norm, status in ((1.001, Status.NOT_CONSERVED), (1, Status.SUCCESS)):
        q0 = np.full((count, 4), 0.5, dtype)
        q0[-1] *= norm
        assert qojax.solve(f, (0, 10), q0, **options).status == status


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_constraint_whose_rate_has_drifted(dtype):
    def f(t, y, _):
        q, v = y[:2], y[2:]
        return jnp.append(v, -(v @ v - 9.81 * q[1]) / (q @ q) * q).at[3].add(-9.81)

    rod = lambda t, y, _: y[:2] @ y[:2]
    for end, dt in ((0.3, 0.1), (20, 0.02), (100, 0.1), (1000, 0.05), (3000, 0.02)):
        run = qojax.solve(f, (0, end), dtype([1, 0, 0, 0]), conserve=rod, dt=dt, throw=False)
        assert run.stats.defect == 0 and (run.ok or end > 20)  # in the end no root is left
    y0 = qojax.solve(f, (0, 20), dtype([1, 0, 0, 0]), conserve=rod, dt=0.05).y_final
    assert qojax.solve(f, (0, 5), y0, conserve=rod, dt=0.05).ok


def test_the_bonds_of_a_chain_without_their_rates():
    p = problems.rigid_chain(40)
    options = {"args": p.args, "conserve": p.conserve[::2], "projection": qojax.Orthogonal()}
    assert qojax.solve(p.f, (0, 2), p.y0, dt=0.01, **options).ok


def test_a_start_on_a_kink():
    f = lambda t, y, _: jnp.array([y[1], -jnp.sign(y[0])])
    kinked = lambda t, y, _: y[1] ** 2 / 2 + abs(y[0])
    assert qojax.solve(f, (0, 1), [0.0, 1.0], conserve=kinked, dt=0.01).stats.defect == 0


def test_a_fit_does_not_start_from_one():
    ts = np.linspace(0, 3, 7)
    options = {"args": np.array([0.1, 0, 1]), "y0": [1.0, 0], "conserve": energy, "dt": 0.1}
    with pytest.raises(qojax.SolveError, match="NOT_CONSERVED"):
        qojax.fit(pendulum, ts, circle(-ts), fixed=np.array([False, True, True]), **options)


@pytest.mark.parametrize("controller", [dx.ConstantStepSize(), dx.PIDController(1e-4, 1e-6)])
def test_in_diffrax(controller):
    @jax.jit
    def result(args):
        return dx.diffeqsolve(
            *(dx.ODETerm(pendulum), Projected(dx.Bosh3(), conserve=energy), 0, 10, 0.01),
            *(jnp.float32([1, 0]), jnp.float32(args)),
            stepsize_controller=controller,
            throw=False,
        ).result

    assert result(np.array([0, 0, 0.5])) == dx.RESULTS.successful
    with pytest.warns(UserWarning, match="not conserved.*`dissipate`"):
        assert result(np.array([0.05, 0, 0.5])) == dx.RESULTS.nonlinear_divergence


def test_an_enforced_function_is_held_with_its_derivative_and_linear_invariants():
    def f(t, y, leak):
        return about_diagonal(t, y, None) - leak * (y[0] - y[1]) * np.array([1, -1, 0])

    solved = functools.partial(qojax.solve, f, (0, 5), [1.0, 0, 0.5])
    held = Invariant(squared_norm, enforce=True)
    solution = solved(args=0.1, conserve=held)
    assert solution.ok and solution.stats.defect > 0 and solution.stats.steps < 200
    assert_allclose([held(5, solution.y_final, None), solution.y_final.sum()], [1.25, 1.5], 1e-14)

    both = jax.jit(jax.value_and_grad(lambda a: solved(args=a, conserve=held, dt=0.1).y_final[0]))
    assert_allclose(both(0.1)[1], central_difference(lambda a: both(a)[0], 0.1, 1.0), rtol=1e-6)
