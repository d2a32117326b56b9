"""Every way of projecting on the slopes' span must find the same span."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import squared_norm

import qojax
from qojax import problems
from qojax._linalg.dense import inverse_on, solve_on
from qojax._linalg.gram_schmidt import project_in_order
from qojax._methods.analysis import differences
from qojax._projection.algorithm import basis_of_the_span, projected_gradients

PROJECTORS = {
    "qr": lambda rows, v, cut: projected_gradients(basis_of_the_span(rows, cut, 0, True), v),
    "gram-schmidt": lambda x, v, cut: projected_gradients(basis_of_the_span(x, cut, 0, False), v),
    "fast": lambda rows, v, cut: project_in_order(rows, v, cut).vectors,
}


@pytest.mark.parametrize("projector", PROJECTORS.values(), ids=PROJECTORS)
@pytest.mark.parametrize(("size", "dtype"), [(7, float), (131, np.float32), (9001, float)])
def test_projectors_agree_with_least_squares(projector, size, dtype):
    random, projector = np.random.default_rng(size), jax.jit(projector)
    rows = random.normal(size=(4, size)) * 0.1 ** np.arange(4)[:, None]
    vectors = random.normal(size=(2, size))
    dependent_first = np.array([rows[0], 0.3 * rows[0], rows[1], rows[0] - rows[1]])
    for given, cut, counted in ((rows, 0, 4), (dependent_first, 0, 2), (rows, 2e-3, 3)):
        expected = np.linalg.lstsq(rows[:counted].T, vectors.T)[0].T @ rows[:counted]
        found = projector(*(np.asarray(x, dtype) for x in (given, vectors, cut)))
        assert found.dtype == dtype
        assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("count", [4, 11])
def test_the_inverse_leaves_out_inactive_and_dependent_rows(count):
    rows = np.random.default_rng(count).normal(size=(count, 20))
    rows[2] = rows[0] / 3
    kept, floors = ~np.isin(np.arange(count), [1, 2]), np.full(count, 1e-9)
    solve = jax.jit(lambda rows: inverse_on(jnp.arange(count) != 1, rows @ rows.T, floors))
    (inverse, active), expected = solve(rows), np.zeros((count, count))
    expected[np.ix_(kept, kept)] = np.linalg.inv(rows[kept] @ rows[kept].T)
    assert np.array_equal(active, kept)
    assert_allclose(np.array(inverse), expected, rtol=0, atol=1e-14)

    skewed, right_side = rows @ (rows + np.roll(rows, 1, 1) / 9).T, rows[:, 0]
    found = jax.jit(solve_on)(np.arange(count) != 1, skewed, right_side, floors)
    assert_allclose(found[kept], np.linalg.solve(skewed[np.ix_(kept, kept)], right_side[kept]))
    assert not found[~kept].any()


@pytest.mark.parametrize("method", [qojax.RK44, qojax.SSPRK104, qojax.DOP853, qojax.ARK436])
def test_differences_span_the_slopes_and_rise_in_order(method):
    weights = differences(method, method.stages + 1)
    assert np.linalg.matrix_rank(weights) == method.stages + 1
    assert_allclose(weights[1:-1, :-1] @ np.ones(method.stages), 0, atol=1e-12)
    assert_allclose(weights[2:-1, :-1] @ method.c, 0, atol=1e-12)


@pytest.mark.parametrize("method", [qojax.RK44, qojax.Tsit5])
def test_a_long_state_takes_the_same_steps_with_any_basis(method):
    burgers = problems.burgers(1100)
    u0 = burgers.y0 * (1 + 0.1 * np.random.default_rng(0).normal(size=1100))
    options = {"args": burgers.args, "dt": 0.3 * burgers.args, "conserve": squared_norm}
    auto, qr = (
        qojax.solve(
            burgers.f, (0, 0.02), u0, method=method, projection=qojax.QuasiOrthogonal(b), **options
        ).y_final
        for b in ("auto", "qr")
    )
    assert_allclose(auto, qr, atol=1e-12)
    assert_allclose([jnp.sum(auto), auto @ auto], [jnp.sum(u0), u0 @ u0], rtol=5e-15)
