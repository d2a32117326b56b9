"""Derivatives of the discrete solve, in both modes and to second order."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import (
    about_diagonal,
    central_difference,
    circle,
    energy,
    kepler,
    momentum,
    rotate,
    squared_norm,
)

import qojax
from qojax import problems

BODY = problems.rigid_body


def _several(x):
    body = BODY()
    options = {"conserve": body.conserve, "steps": 3, "throw": False}
    return qojax.solve(body.f, (0, x[5]), x[:3], args=(x[3], x[4]), **options).y_final


def _one_dissipated_in_a_complex_pytree(x):
    """Three unknowns and two slopes, so that the projector itself has a derivative."""

    def f(t, y, args):
        return {"z": (1j * y["r"] - x[3]) * y["z"], "r": -t * y["r"] ** 3}

    y0 = {"z": x[0] + 1j * x[1], "r": x[2]}
    options = {"method": "SSPRK22", "projection": qojax.QuasiOrthogonal("qr"), "throw": False}
    y = qojax.solve(f, (x[4], x[5]), y0, dissipate=squared_norm, steps=3, **options).y_final
    return jnp.array([y["z"].real, y["z"].imag, y["r"]])


X = np.array([0.3, 1.0, 0.8, 0.7, 0.2, 1.2])


@pytest.mark.parametrize("function", [_several, _one_dissipated_in_a_complex_pytree])
def test_both_modes_to_second_order(function):
    """Each order is checked against differences of the one below, so that programs are shared."""
    u, v, w = np.cos(X), np.sin(3 * X), np.array([0.4, -1, 0.7])
    tolerances = {"atol": 1e-7, "rtol": 1e-7}
    loss = lambda x: function(x) @ w
    slope = lambda x: jax.jvp(loss, (x,), (u,))[1]

    reverse = jax.jit(lambda x: jax.jvp(jax.value_and_grad(loss), (x,), (v,)))
    (_, gradient), (along_v, curvature) = reverse(X)
    differences = central_difference(lambda x: reverse(x)[0], X, v, step=1e-5)
    assert_allclose([along_v, gradient @ v], differences[0], **tolerances)
    assert_allclose(curvature, differences[1], **tolerances)

    forward = jax.jit(lambda x: jax.jvp(slope, (x,), (v,)))(X)
    assert_allclose(forward, [gradient @ u, curvature @ u], **tolerances)
    if function is not _several:  # in an outer reverse mode, only the loop's own rules are new
        twice_reverse = jax.jit(jax.grad(lambda x: jax.grad(loss)(x) @ v))(X)
        assert_allclose(twice_reverse, curvature, **tolerances)
        assert_allclose(jax.jit(jax.grad(slope))(X) @ v, curvature @ u, **tolerances)


def test_second_derivative_at_deficient_rank():
    def f(t, y, args):
        return about_diagonal(t, y, args) * (1 + y[0] ** 2 / 5)

    def loss(y0):
        options = {"conserve": squared_norm, "steps": 3, "method": "Heun33", "throw": False}
        return jnp.sum(qojax.solve(f, (0, 1), y0, **options).y_final ** 3)

    both = jax.jit(lambda y0: jax.jvp(jax.grad(loss), (y0,), (X[3:],)))
    assert_allclose(
        both(X[:3])[1], central_difference(lambda y0: both(y0)[0], X[:3], X[3:]), rtol=1e-7
    )


def _final(rate, y0, t0, t1):
    return rotate(rate, span=(t0, t1), y0=y0, steps=20).y_final


FORWARD, REVERSE = (jax.jit(mode(_final, (0, 1, 2, 3))) for mode in (jax.jacfwd, jax.jacrev))


@pytest.mark.parametrize("jacobian", [FORWARD, REVERSE], ids=["forward", "reverse"])
def test_known_derivatives_of_a_rotation(jacobian):
    start = jnp.array([1.0, 0.0])
    y, (by_rate, by_start, _, _) = _final(1.0, start, 0.0, 10.0), jacobian(1.0, start, 0.0, 10.0)
    assert y[0] * by_rate[1] - y[1] * by_rate[0] == pytest.approx(9.9771409, abs=5e-8)
    assert_allclose(2 * y @ by_start, [2, 0], atol=1e-14)

    _, _, by_t0, by_t1 = jacobian(1.0, start, 0.0, 1.0)
    assert_allclose(by_t1, circle(1 + np.pi / 2), atol=1e-6)
    assert_allclose(by_t0, -by_t1, atol=1e-14)


@pytest.mark.parametrize("jacobian", [FORWARD, REVERSE], ids=["forward", "reverse"])
def test_derivatives_at_equilibria(jacobian):
    by_rate, by_start, _, _ = jacobian(1.0, jnp.zeros(2), 0.0, 1.0)
    assert_allclose(by_rate, 0, atol=0)
    assert_allclose(by_start.T, circle(np.array([1, 1 + np.pi / 2])), atol=1e-6)
    by_rate, by_start, _, _ = jacobian(0.0, jnp.array([1.0, 0.0]), 0.0, 1.0)
    assert_allclose(by_rate, [0, 1], atol=1e-14)
    assert_allclose(by_start, np.eye(2), atol=1e-14)


def test_derivative_at_a_double_root_is_that_of_the_flow():
    def final(y0, conserve):
        return qojax.solve(kepler, (0, 3), y0, conserve=conserve, dt=0.03).y_final

    y0, direction = jnp.array([1.0, 0, 0, 1]), jnp.array([0.3, -1, 0.5, 0.7])
    held = jax.jvp(lambda y0: final(y0, [energy, momentum]), (y0,), (direction,))[1]
    assert_allclose(held, central_difference(lambda y0: final(y0, None), y0, direction), atol=1e-5)


class _Field(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, y, args):
        return jnp.cross(self.network(y), y)


def test_weights_of_a_module_through_saved_times():
    field = _Field(eqx.nn.MLP(3, 3, 20, 1, jnp.tanh, key=jax.random.key(0)))
    weights, rest = eqx.partition(field, eqx.is_array)

    def loss(x):
        options = {"conserve": squared_norm, "dt": 0.4, "save_at": x[1], "checkpoints": 2}
        return jnp.sum(qojax.solve(eqx.combine(x[0], rest), (0, 3), [1, 2, 0], **options).ys ** 3)

    x = weights, jnp.array([0.1, 0.2, 1.3, 2.9])
    direction = jax.tree.map(jnp.cos, x)
    slope = sum(map(jnp.vdot, *map(jax.tree.leaves, (jax.grad(loss)(x), direction))))
    assert float(slope) == pytest.approx(central_difference(jax.jit(loss), x, direction), rel=1e-7)


@pytest.mark.parametrize(
    "strategy",
    [
        qojax.Orthogonal(),
        qojax.Directional(),
        qojax.Relaxation(),
        qojax.Relaxation(rescale_time=False),
    ],
    ids=["orthogonal", "directional", "relaxation", "incremental"],
)
def test_every_strategy_in_reverse(strategy):
    @jax.jit
    @jax.value_and_grad
    def loss(x):
        options = {"dissipate": squared_norm, "projection": strategy, "save_at": "steps"}
        solution = rotate(
            x[0], x[1], span=(0, 2), y0=x[2:], conserve=None, dt=0.45, max_steps=6, **options
        )
        return jnp.sum(solution.ys[2] ** 3 + solution.y_final) + solution.ts[3]

    x, direction = jnp.array([1.0, 0.1, 1.0, 0.5]), jnp.array([0.3, -1, 0.5, 0.7])
    assert float(loss(x)[1] @ direction) == pytest.approx(
        central_difference(lambda x: loss(x)[0], x, direction), rel=1e-7
    )


def test_hessian_of_an_adaptive_solve_at_the_minimum_of_a_loss():
    target = rotate(span=(0, 2), rtol=1e-10).y_final

    def loss(rate):
        return jnp.sum((rotate(rate, span=(0, 2), rtol=1e-10).y_final - target) ** 2)

    assert jax.hessian(loss)(1.0) == pytest.approx(8, rel=1e-8)


@pytest.mark.parametrize("checkpoints", [1, 3, None])
def test_checkpoints_do_not_change_the_gradient(checkpoints):
    def loss(rate):
        options = {"steps": 57, "checkpoints": checkpoints, "save_at": "steps"}
        return jnp.sum(qojax.solve(lambda t, y, k: -k * y, (0, 1), 1.0, args=rate, **options).ys)

    assert jax.grad(loss)(1.0) == pytest.approx(-sum(t * np.exp(-t) for t in np.arange(58) / 57))


def test_reverse_memory_grows_as_the_root_of_the_steps():
    def working_bytes(steps):
        loss = lambda y0: jnp.sum(qojax.solve(lambda t, y, _: -(y**3), (0, 1), y0, steps=steps).ys)
        compiled = jax.jit(jax.grad(loss)).lower(jnp.ones(65_536)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(10_000) < min(10 * working_bytes(100), 2**27)


def test_constants_with_no_derivative_are_left_alone():
    """d(y ** p)/dp is NaN for negative y, and must not be multiplied by a zero."""

    def final(y0):
        options = {
            "args": (1.0, 0.0, 2.0),
            "conserve": lambda t, y, a: jnp.sum(y ** a[2]),
            "dt": 0.1,
        }
        return qojax.solve(lambda t, y, a: jnp.array([-y[1], y[0]]), (0, 1), y0, **options).y_final

    tangent = jax.jvp(final, (jnp.array([-1.0, 0.0]),), (jnp.array([1.0, 0.0]),))[1]
    assert_allclose(tangent, circle(1), atol=1e-5)


def test_reverse_mode_whose_run_takes_fewer_steps_than_the_solve():
    """Led through the saved nodes, it may. Its last step must still see where that step ends."""
    p = qojax.problems.pendulum()

    def angles(gravity, end):
        options = {"rtol": 1e-8, "atol": 1e-8, "save_at": end * np.linspace(0.01, 1, 100)}
        options |= {"args": gravity, "conserve": p.conserve}
        return qojax.solve(p.f, (0, end), [1.0, 0], **options).ys[:, 0].sum()

    both = jax.jit(jax.value_and_grad(angles))
    for end in np.linspace(8, 12, 9):
        central = (both(9.81 + 1e-5, end)[0] - both(9.81 - 1e-5, end)[0]) / 2e-5
        assert_allclose(both(9.81, end)[1], central, rtol=0, atol=1e-4)


def test_a_squared_modulus_has_its_curvature_at_an_empty_mode():
    def seen(t, u, args):
        size = jax.jit(jnp.abs)(u[0])
        squares = abs(u[0]) ** 2, size**2.0, jnp.square(size), size * size, size**4
        return jnp.array([*squares, abs(u[1]) ** -2, abs(u[1]) ** 3, abs(u[1]) * abs(u).max()])

    def observed(x):
        start = jnp.array([x, 2j])
        return qojax.solve(lambda t, u, _: 0 * u, (0, 1), start, steps=1, observe=seen).ys[0]

    assert_allclose(observed(3.0), [9, 9, 9, 9, 81, 1 / 4, 8, 6])
    assert_allclose(jax.jacfwd(jax.jacfwd(observed))(0.0)[:5], [2, 2, 2, 2, 0])
