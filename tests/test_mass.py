"""M y' = f: finite elements, and DAEs of index 1."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.linalg import expm
from systems import repeat, repeats

import qojax
from benchmarks import mass_fields as models
from qojax import Status

M = np.array([[2.0, 1, 0], [0.5, 3, 1], [0, 1, 4]])
A = np.array([[-1.0, 2, 0], [1, -3, 5], [0, 1, -5]])  # its columns add up to zero
Y0 = np.array([1.0, 0, 2])


def _linear(t, y, _):
    return A @ y


@pytest.mark.parametrize(("method", "order"), [("RK44", 4), ("ESDIRK324", 3), ("ARK436", 4)])
def test_order_and_the_sum_of_m_y(method, order):
    f = qojax.Split(lambda t, y, _: A @ y / 3, lambda t, y, _: 2 * A @ y / 3)
    ends = [qojax.solve(f, (0, 1), Y0, mass=M, method=method, steps=n).y_final for n in (20, 40)]
    coarse, fine = (np.linalg.norm(y - expm(np.linalg.solve(M, A)) @ Y0) for y in ends)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert np.sum(M @ ends[1]) == pytest.approx(np.sum(M @ Y0), rel=2e-15)


FORMS = {
    "lists": (M.tolist(), M),
    "diagonal": ([2, 3, 4], np.diag([2, 3, 4])),
    "number": (2.0, 2 * np.eye(3)),
    "function": (lambda y: M @ y, M),
    "SciPy": (scipy.sparse.csr_matrix(M), M),
    "BCOO": (BCOO.fromdense(M), M),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form(form):
    mass, matrix = FORMS[form]
    end = qojax.solve(_linear, (0, 1), Y0, mass=mass, dt=0.005).y_final
    assert_allclose(end, expm(np.linalg.solve(matrix, A)) @ Y0, rtol=1e-9)


@pytest.mark.parametrize("method", ["Tsit5", None])
def test_the_derivative_in_a_traced_matrix(method):
    loss = lambda m: qojax.solve(_linear, (0, 1), Y0, mass=m, method=method).y_final[0]
    exact = lambda m: (jax.scipy.linalg.expm(jnp.linalg.solve(m, A)) @ Y0)[0]
    assert_allclose(jax.jit(jax.grad(loss))(M), jax.grad(exact)(M), atol=1e-7)


@pytest.mark.parametrize("method", repeats(["ESDIRK436", "RK44"], "RK44"))
def test_finite_elements_in_linear_memory(method):
    model = models.heat(1500)
    t1, options = (0.1, {}) if method == "ESDIRK436" else (1e-7, {"steps": 10})
    mass = model.mass.toarray()
    run = lambda u0: qojax.solve(model.f, (0, t1), u0, mass=mass, method=method, **options).y_final
    compiled = jax.jit(run).lower(model.y0).compile()
    end = compiled(model.y0)
    assert_allclose(end, model.exact(t1), atol=2e-8)
    assert np.sum(mass @ end) == pytest.approx(np.sum(mass @ model.y0), rel=1e-13)
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * model.y0.nbytes


@pytest.mark.repeat
def test_a_sparse_matrix_with_no_band():
    size, rng = 1100, np.random.default_rng(0)
    mass = scipy.sparse.eye(size) + scipy.sparse.random(size, size, 2 / size, random_state=rng) / 9
    y0 = rng.normal(size=size)
    end = qojax.solve(lambda t, y, _: -y, (0, 1), y0, mass=mass).y_final
    assert_allclose(end, expm(-np.linalg.inv(mass.toarray())) @ y0, atol=1e-7)


def test_an_energy_in_the_mass_norm_is_held():
    mass, skew = (M + M.T) / 2, A - A.T
    held = lambda t, y, _: y @ mass @ y
    end = qojax.solve(
        lambda t, y, _: skew @ y, (0, 9), Y0, mass=mass, conserve=held, dt=0.1
    ).y_final
    assert held(0, end, None) == pytest.approx(Y0 @ mass @ Y0, rel=1e-15)
    assert_allclose(end, expm(9 * np.linalg.solve(mass, skew)) @ Y0, atol=1e-4)


def test_robertson_from_an_inconsistent_start():
    model = models.robertson()
    sol = qojax.solve(model.f, (0, model.t1), [1, 0, 0.3], mass=model.mass, save_at=[0, 40, 1e11])
    assert_allclose(sol.ys[0], [1, 0, 0], atol=1e-15)
    assert_allclose(sol.ys.sum(1), 1, atol=4e-16)
    assert_allclose(sol.y_final, model.exact(model.t1), rtol=1e-6)
    assert sol.stats.moved == pytest.approx(0.3)


def test_the_transistor_amplifier():
    model = models.amplifier()
    sol = qojax.solve(model.f, (0, model.t1), model.y0, mass=model.mass, rtol=1e-8, atol=1e-8)
    assert_allclose(sol.y_final, model.exact(model.t1), atol=2e-7)


def _on_a_curve(t, y, rate):
    """x = exp(-rate t) and z = x² + t, with the equations in another order than the unknowns."""
    return jnp.array([y[1] ** 3 - (y[0] ** 2 + t) ** 3, -rate * y[0] ** 3 / (y[1] - t)])


SWAPPED = np.array([[0, 0], [1, 0]])


def _curve(t, rate=1.0):
    return jnp.stack([jnp.exp(-rate * t), jnp.exp(-2 * rate * t) + t], -1)


@pytest.mark.parametrize(("method", "order"), [("ESDIRK436", 4), ("ARK324", 3)])
def test_the_order_on_a_dae(method, order):
    f = qojax.Split(*[lambda t, y, rate: _on_a_curve(t, y, rate) / 2] * 2)
    options = {"args": 1.0, "mass": SWAPPED, "method": method}
    ends = [qojax.solve(f, (0, 1), [1, 2], steps=n, **options).y_final for n in (20, 40)]
    coarse, fine = (jnp.linalg.norm(y - _curve(1.0)) for y in ends)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert_allclose(ends[0][1], ends[0][0] ** 2 + 1, rtol=1e-15)


def test_events_resets_output_and_gradients_of_a_dae():
    """When z has risen to 2, x is set to 1 again."""
    event = qojax.Event(lambda t, y, _: y[1] - 2, 1, False, lambda t, y, _: y.at[0].set(1.0))

    def solved(rate):
        options = {"args": rate, "mass": SWAPPED, "event": event, "save_at": [0.3, 2.5]}
        sol = qojax.solve(_on_a_curve, (0, 2.5), [1, 1.5], **options)
        return sol.events[0].ts[0] + sol.ys[0, 1], sol

    slope, sol = jax.jit(jax.grad(solved, has_aux=True))(1.0)
    t, (x, z) = sol.events[0].ts[0], sol.events[0].ys[0]
    assert_allclose([z, x**2 + t, _curve(t)[1]], 2, rtol=1e-8)
    assert_allclose(sol.ys, [_curve(0.3), _curve(2.5 - t) + np.array([0, t])], rtol=1e-7)
    assert_allclose(sol.ys[:, 1], sol.ys[:, 0] ** 2 + sol.ts, rtol=1e-15)
    assert_allclose(slope, 2 * t * x**2 / (1 - 2 * x**2) - 0.6 * np.exp(-0.6), rtol=1e-6)


def test_an_invariant_that_reads_an_algebraic_variable():
    f = lambda t, y, _: jnp.array([y[1], -y[2], y[2] - jnp.sin(y[0])])
    held = lambda t, y, _: y[1] ** 2 / 2 - jnp.sqrt(1 - y[2] ** 2)
    options = {"mass": [1, 1, 0], "conserve": held, "dt": 0.5, "save_at": "steps"}
    ys = qojax.solve(f, (0, 20), [1, 0, 0], **options).ys
    assert_allclose([held(0, y, None) for y in ys], -np.cos(1), rtol=2e-15)
    assert_allclose(ys[:, 2], np.sin(ys[:, 0]), atol=3e-16)


def test_a_dae_is_fitted_with_its_mass():
    ts = np.linspace(0, 2, 9)
    mass = lambda y, inertia: jnp.array([0, inertia * y[0]])
    f = lambda t, y, _: _on_a_curve(t, y, 1.0)
    fit = qojax.fit(f, ts, _curve(ts, 0.5), args=1.5, y0=[1, 1.2], mass=mass)
    assert fit.converged and fit.args == pytest.approx(2, rel=1e-6)


@pytest.mark.repeat
def test_a_dense_dae_is_pickled():
    sol = qojax.solve(_on_a_curve, (0, 1), [1, 2], args=1.0, mass=SWAPPED, dense=True)
    ts = np.array([0, 0.4])
    assert_allclose(pickle.loads(pickle.dumps(sol)).evaluate(ts), _curve(ts), rtol=1e-7)


def test_a_higher_index_and_a_start_with_no_solution():
    f = lambda t, y, a: jnp.array([y[1], y[0] + a * (y[1] ** 2 + 1)])
    options = {"args": np.array([0, 1, -0.1]), "args_axes": 0, "y0_axes": None, "steps": 2}
    with pytest.warns(UserWarning, match="index above 1.*conserve"):
        sol = qojax.solve_batch(f, (0, 0.1), [1, 2], mass=[1, 0], **options)
    assert sol.status.tolist() == [Status.HIGHER_INDEX, Status.INCONSISTENT, Status.SUCCESS]
    assert sol.stats.steps.tolist() == [0, 0, 2]


def test_a_traced_singular_mass_with_an_explicit_method():
    solve = lambda m: qojax.solve(_linear, (0, 1), Y0, mass=m, method="RK44", steps=2, throw=False)
    assert jax.jit(solve)(np.array([1.0, 1, 0])).status == Status.SINGULAR_MASS


@pytest.mark.parametrize(
    ("mass", "options", "message"),
    [
        (np.eye(2), {}, "3 × 3 matrix"),
        ([1, 2], {}, "`mass` has shape"),
        ([1, np.nan, 1], {}, "NaN"),
        (0, {}, "is zero"),
        (lambda y: y**2, {}, "not linear"),
        (lambda t, y, args: y, {}, r"called with \(y, args\)"),
        ([1, 1, 0], {"method": "Tsit5"}, "needs an implicit `method`"),
    ],
)
def test_mistakes(mass, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qojax.solve(_linear, (0, 1), Y0, mass=mass, **options)


def _switched_on(t, y, a):
    on = jnp.where(t < a, 0.0, 1.0)
    return jnp.array([y[1] - y[0] + jnp.where(y[1] > 0.5, 2.0, 0), y[1] - on])


def _past_a_threshold(t, y, a):
    return jnp.array([-y[1], y[1] - jnp.where(y[0] > a, 1.0, 3.0) * y[0]])


@pytest.mark.parametrize(
    "f, a, exact",
    [(_switched_on, 1.0, -3 * np.exp(-1)), repeat(_past_a_threshold, 0.5, -16 * np.exp(-6))],
)
def test_a_constraint_that_jumps_where_no_break_is_listed(f, a, exact):
    end = lambda a: qojax.solve(f, (0, 2), [1.0, 0], args=a, mass=[1, 0]).y_final[0]
    assert_allclose(jax.jacfwd(end)(a), exact, rtol=1e-6)


@pytest.mark.parametrize("listed, dt", [(True, 0.03), (False, None), repeat(True, None)])
def test_a_constraint_that_jumps_over_a_root_fires_its_event(listed, dt):
    def stop(a):
        given = {"mass": [1, 0], "breaks": [a] * listed, "event": lambda t, y, a: y[1] - 0.25}
        sol = qojax.solve(_switched_on, (0, 1), [1.0, 0], args=a, dt=dt, **given)
        return jnp.append(sol.t_final, sol.y_final)

    end, slope = jax.jvp(stop, (0.4,), (1.0,))
    assert_allclose(end, [0.4, np.exp(-0.4), 1], rtol=1e-7)
    assert_allclose(slope, [1, -np.exp(-0.4), 0], atol=1e-7)
