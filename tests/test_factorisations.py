"""Every way of factoring the slopes must find the same span."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import squared_norm

import qojax
from qojax import problems
from qojax._linalg.factorise import by_gram_schmidt, by_qr
from qojax._linalg.gram_matrix import by_gram_matrix, differencing

DIFFERENCES = differencing(qojax.RK44.a)


def _rows(size, dtype=float):
    """Slopes as a step makes them, nearly parallel, and a gradient."""
    rng = np.random.default_rng(size)
    parts = rng.normal(size=(4, size)) * 0.05 ** np.arange(4)[:, None]
    return (DIFFERENCES.T @ parts).astype(dtype), rng.normal(size=(1, size)).astype(dtype)


def _in_one_pass(slopes, gradients):
    return by_gram_matrix(slopes, gradients, DIFFERENCES)


@pytest.mark.parametrize("factorise", [by_qr, by_gram_schmidt, _in_one_pass])
@pytest.mark.parametrize(("size", "dtype"), [(131, np.float32), (9001, np.float64)])
def test_coordinates_keep_the_inner_products_with_the_slopes(factorise, size, dtype):
    slopes, gradients = _rows(size, dtype)
    small_slopes, small_gradients, *trusted = jax.jit(factorise)(slopes, gradients)
    assert all(trusted) and small_slopes.dtype == dtype
    bound = 20 * size * np.finfo(dtype).eps
    assert_allclose(small_slopes @ small_slopes.T, slopes @ slopes.T, atol=bound)
    assert_allclose(small_gradients @ small_slopes.T, gradients @ slopes.T, atol=bound)


def test_one_pass_is_not_trusted_where_it_would_lose_the_span():
    slopes, gradients = _rows(300)
    parts = DIFFERENCES @ slopes
    parts[2] = parts[1] + 1e-6 * parts[2]
    factorise = jax.jit(_in_one_pass)
    for hard in (DIFFERENCES.T @ parts, slopes * 1e200, slopes * 1e-200, slopes * np.nan):
        assert not factorise(hard, gradients)[2]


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
