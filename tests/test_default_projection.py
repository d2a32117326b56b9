"""With no strategy named, several invariants are held and no accuracy is lost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILY, bodies
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import repeat, repeats

import qojax
from qojax import problems
from qojax._projection.normals import find_normals


def solved(system, y0=None, args=1.0, end=None, **options):
    y0, options = system.y0 if y0 is None else y0, {"conserve": system.conserve} | options
    span = 0, system.end if end is None else end
    return qojax.solve(system.f, span, y0, args=args, **options)


def exact_end(system):
    f = jax.jit(lambda t, y: system.f(t, y.reshape(system.y0.shape), 1.0).ravel())
    run = solve_ivp(f, (0, system.end), system.y0.ravel(), "DOP853", rtol=1e-13, atol=1e-14)
    return run.y[:, -1].reshape(system.y0.shape)


@pytest.mark.parametrize(
    "name", repeats(FAMILY, "Toda, three traces", "six bodies", "two rotations", "steady attitude")
)
def test_the_error_and_the_order_are_those_of_the_plain_method(name):
    system, errors = FAMILY[name], []
    exact, levels = exact_end(system), jax.jit(lambda y: system.conserve(0.0, y, 1.0))
    for steps in system.steps * np.array([1, 2, 4]):
        held, plain = (solved(system, steps=steps, conserve=g) for g in (system.conserve, None))
        errors.append(np.linalg.norm(held.y_final - exact))
        assert errors[-1] <= 3 * np.linalg.norm(plain.y_final - exact)
        start = levels(system.y0)
        # The terms of a fifth power are ten times its value, and each side is rounded.
        assert_allclose(levels(held.y_final), start, rtol=0, atol=7e-15 * max(1, abs(start).max()))
        assert held.stats.orthogonal == 0
        if system.linear:
            before, after = (system.linear(0, y, 1.0) for y in (system.y0, held.y_final))
            assert_allclose(after, before, rtol=0, atol=2e-14)
    assert np.log2(errors[0] / errors[2]) / 2 > 3.6


@pytest.mark.parametrize("count", [3, repeat(6)])
def test_the_bound_holds_for_bodies_from_other_starts(count):
    system, ratios = bodies(count, 2, seed=0), []
    for seed in range(1, 21):
        y0 = bodies(count, 2, seed).y0
        exact = solved(system, y0, steps=3200, conserve=None).y_final
        for steps in (50, 100, 200):
            held, plain = (
                solved(system, y0, steps=steps, conserve=g) for g in (system.conserve, None)
            )
            ratios.append(
                np.linalg.norm(held.y_final - exact) / np.linalg.norm(plain.y_final - exact)
            )
    # The largest ratios are of runs in which the plain method's errors happen to cancel.
    assert np.median(ratios) < 1 and max(ratios) < 4


def with_constant_entries(system, count=130):
    """Too long a state for its normals to be found, so widening takes more slopes."""
    shape, own = system.y0.shape, lambda y: y[count:].reshape(shape)
    return system._replace(
        f=lambda t, y, a: jnp.pad(system.f(t, own(y), a).ravel(), (count, 0)),
        conserve=lambda t, y, a: system.conserve(t, own(y), a),
        y0=np.append(np.linspace(1, 2, count), system.y0),
    )


def test_more_slopes_serve_where_the_normals_are_too_many():
    system = with_constant_entries(FAMILY["three rotations"])
    held, plain = (solved(system, steps=400, conserve=g) for g in (system.conserve, None))
    exact = exact_end(system)
    assert held.stats.widened == 400
    assert np.linalg.norm(held.y_final - exact) <= 1.1 * np.linalg.norm(plain.y_final - exact)
    assert_allclose(held.y_final[:5], system.y0[:5], rtol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_normals_are_those_of_momentum_in_any_units_and_from_rest(dtype):
    system = bodies(4, 2, seed=0)
    momenta = jax.jacfwd(lambda y: system.linear(0, y, 1.0))(system.y0).reshape(2, -1)

    @jax.jit
    def normals(y0, units):
        f = lambda t, y: (system.f(t, y.reshape(y0.shape) / units, 1.0) * units).ravel()
        span = jnp.array([0.0, 1.0])
        return find_normals(lambda t, y: f(t, y).astype(dtype), *span, (y0 * units).ravel())

    for speed, units in [(1, [1, 1]), (0, [1, 1]), (1, [1e6, 1e-3]), (1, [1e-3, 1e3])]:
        y0 = system.y0 * np.array([1, speed])[:, None, None]
        rows, scales, _, complete = normals(y0.astype(dtype), np.array(units, dtype)[:, None, None])
        count = 3 if speed else 4  # the centre of mass moves along one line, or not at all
        assert complete and np.sum(rows**2) == pytest.approx(count)
        span = np.linalg.qr((np.asarray(rows[:count], float) / scales * np.repeat(units, 8)).T)[0]
        assert_allclose(momenta @ span @ span.T, momenta, atol=100 * np.finfo(dtype).eps)
    assert not normals(np.full_like(y0, np.nan, dtype), np.ones((2, 1, 1), dtype)).complete


def test_the_normals_turn_with_the_parameters_to_second_order():
    """Two pairs trade an amount at the rates `a`, so that a·y is constant in each."""

    def found(a):
        def f(t, y):
            flows = jnp.array([y[0] * y[2], 1 + y[3] * y[1] ** 2])
            return jnp.array([flows[0], -flows[0], flows[1], -flows[1]]) / a

        y0 = jnp.array([1.0, 2, 30, 4])
        rows = find_normals(f, jnp.array(0.0), jnp.array(1.0), y0).rows
        return rows.T @ rows

    def exact(a):
        rows = a * np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
        return rows.T @ (rows / jnp.sum(rows**2, 1, keepdims=True))

    def derivatives(projector):
        weights = np.random.default_rng(0).normal(size=(4, 4))
        gradient = jax.value_and_grad(lambda a: jnp.sum(weights * projector(a)))
        return jax.jit(lambda a: jax.jvp(gradient, [a], [a**2]))(np.array([1.0, 2, 0.3, 0.7]))

    for ours, right in zip(*map(jax.tree.leaves, map(derivatives, (found, exact))), strict=True):
        assert_allclose(ours, right, rtol=1e-9)


def test_f_need_not_be_sound_away_from_the_solution():
    system = FAMILY["two rotations"]
    lowest = 0.99 * np.sum(system.y0**2)

    def checked(t, y, a):
        return system.f(t, eqx.error_if(y, jnp.sum(y**2) < lowest / 1.1, "out of range"), a)

    def rough(t, y, a):
        height = jnp.sum(y**2) - lowest
        return system.f(t, y, a) * jnp.where(height > 0, 1 + 1e-9 * a * jnp.sqrt(height), 1)

    assert solved(system._replace(f=checked), steps=200).ok
    end = lambda a, g: solved(system._replace(f=rough), args=a, steps=200, conserve=g).y_final.sum()
    assert_allclose(jax.grad(end)(1.0, system.conserve), jax.grad(end)(1.0, None), rtol=1e-4)


def test_the_solar_system_keeps_its_momentum_with_no_scale_given():
    p = problems.outer_solar_system()
    for steps in (2000, 32_000):
        end = qojax.solve(
            p.f, p.t_span, p.y0, args=p.args, conserve=p.conserve, steps=steps
        ).y_final
        before, after = (p.args[1] @ y.reshape(2, 6, 3)[1] for y in (p.y0, end))
        assert_allclose(after, before, rtol=0, atol=2e-13 * np.linalg.norm(before))


@pytest.mark.parametrize(
    "name", ["three rotations", repeat("three bodies in a plane"), repeat("attitude")]
)
def test_gradients_match_finite_differences_down_to_very_short_steps(name):
    system = FAMILY[name]
    if name == "three rotations":
        system = with_constant_entries(system)
    if name == "attitude":  # RᵀR is constant only if it starts as the identity
        system = system._replace(conserve=lambda t, matrix, a: matrix @ matrix.T)
    direction, weights = np.random.default_rng(0).normal(size=(2, *system.y0.shape))

    @jax.jit
    @jax.value_and_grad
    def loss(x, end):
        y0 = system.y0 + x[0] * direction
        return jnp.sum(weights * solved(system, y0, 1 + x[1], end, steps=20).y_final)

    for end in (1.0, 1e-2, 1e-5):
        central = [(loss(x, end)[0] - loss(-x, end)[0]) / 2e-5 for x in 1e-5 * np.eye(2)]
        assert_allclose(loss(np.zeros(2), end)[1], central, rtol=1e-6, atol=2e-9)


def test_a_sound_projection_is_the_papers():
    p = problems.kepler()
    default, named = (
        solved(FAMILY["attitude"]._replace(f=p.f), p.y0, end=20, dt=0.05, **options)
        for options in (
            {"conserve": p.conserve},
            {"conserve": p.conserve, "projection": qojax.QuasiOrthogonal()},
        )
    )
    assert default.stats.widened == 0 == named.stats.overlong
    assert_allclose(default.y_final, named.y_final, rtol=0, atol=1e-12)


def test_a_named_strategy_stays_what_it_is_and_warns_of_lost_accuracy():
    system = FAMILY["three rotations"]
    with pytest.warns(UserWarning, match="losing accuracy.*Leave out `projection`"):
        named = solved(system, dt=0.025, projection=qojax.QuasiOrthogonal())
    assert np.linalg.norm(named.y_final - exact_end(system)) == pytest.approx(6.1e-5, rel=0.05)
    assert named.stats.overlong > 10 and named.stats.widened == 0


def test_only_a_named_method_with_a_named_strategy_is_refused():
    system, strategy = FAMILY["attitude"], qojax.Directional()
    with pytest.raises(ValueError, match="too few stages.*Leave out `projection`"):
        solved(system, dt=0.1, method="RK44", projection=strategy)
    p = problems.outer_solar_system()
    options = {"args": p.args, "conserve": p.conserve, "dt": 50}
    strategy = qojax.QuasiOrthogonal(scale=p.scale)
    assert qojax.solve(p.f, (0, 1000), p.y0, projection=strategy, **options).ok


def test_constraints_that_hold_only_on_their_manifold_are_reached():
    p = problems.rigid_chain(6)
    run = lambda **options: qojax.solve(p.f, (0, 3), p.y0, args=p.args, **options).y_final
    exact, plain = run(dt=0.001), run(dt=0.01)
    held = run(dt=0.01, conserve=p.conserve)
    assert np.linalg.norm(held - exact) <= 3 * np.linalg.norm(plain - exact)
    assert_allclose(p.invariants(0.0, held), p.invariants(0.0, p.y0), rtol=0, atol=4e-15)
