"""Stiff problems whose Jacobian is found to be diagonal, circulant or banded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from numpy.testing import assert_allclose
from systems import repeats

import qojax
from qojax._inputs.functions import trace_functions
from qojax._inputs.probing import find_structure
from qojax._inputs.state import Layout
from qojax._stages.structures import Banded, Circulant, Diagonal

RANDOM = np.random.default_rng(0)
RATES = RANDOM.uniform(1, 2, 35)


def ring(u, axis=-1):
    return jnp.roll(u, 1, axis) - 2 * u + jnp.roll(u, -1, axis)


def rod(u):
    return jnp.diff(jnp.pad(u, 1), 2)


def reacting(u, v):
    return rod(u) - u * v, rod(v) + u * v


CASES = {
    "complex modes": (lambda u: 1j * RATES * u, RATES + 0j, Diagonal),
    "kinetics": (lambda u: u * u[:, ::-1], np.outer(RATES, [1, 2]), Diagonal),
    "a torus": (lambda u: 1j * (ring(u, 0) + ring(u, 1)), RATES.reshape(5, 7) + 0j, Circulant),
    "two leaves": (lambda y: reacting(*y), (RATES, RATES), Banded),
    "two halves": (lambda y: jnp.append(*reacting(y[:35], y[35:])), np.tile(RATES, 2), Banded),
    "an uneven ring": (lambda u: ring(u**2), np.resize(RATES, 67), Banded),
    "an uneven sheet": (lambda u: ring(u**2, 0) + ring(u, 1), np.outer(RATES, RATES), None),
    "a mean field": (lambda u: rod(u) + 1e-6 * u.mean(), np.tile(RATES, 2), None),
}


@pytest.mark.parametrize("name", CASES)
def test_the_structure_is_found_and_its_solve_is_exact(name):
    rate, y0, kind = CASES[name]
    layout = Layout.of(y0)
    functions, parameters = trace_functions(layout, None, lambda t, y, _: rate(y))
    structure = find_structure(functions, ("implicit",), lambda: (y0, parameters))
    assert structure is None if kind is None else isinstance(structure, kind)

    @jax.jit
    def there_and_back(y, b):
        jacobian = jax.linearize(lambda y: layout.flatten(rate(layout.unflatten(y))), y)[1]
        x = structure.solve(structure.factor(structure.entries(jacobian, y), 0.1, 1), b)
        return x - 0.1 * jacobian(x)

    if structure is not None:
        b = RANDOM.normal(size=layout.size)
        assert_allclose(there_and_back(layout.flatten(y0), b), b, rtol=0, atol=1e-13)


def found(rate, y0, args=None):
    functions, parameters = trace_functions(Layout.of(y0), args, rate)
    structure = find_structure(functions, ("implicit",), lambda: (y0, parameters))
    return structure and type(structure)


EYE, PLACES, MODES = np.eye(70), np.arange(70), np.fft.fftfreq(70)
RING, SPECTRAL = np.asarray(ring(EYE)), np.fft.ifft(MODES**2 * np.fft.fft(EYE)).real


def row_by_row(t, u, h):
    first, last = u[-1:] - 2 * u[:1] + u[1:2], u[-2:-1] - 2 * u[-1:] + u[:1]
    return jnp.concatenate([first / h**2, jnp.diff(u, 2) / h**2, last / h**2])


def in_a_loop(t, u, d):
    return lax.fori_loop(1, 70, lambda i, du: du.at[i].set(d * u[i - 1] ** 2), jnp.zeros_like(u))


# Each has `args`, the structure if their values are known, and that if they are traced.
PROGRAMS = {
    "no diffusion": (lambda t, u, d: d * ring(u) - u, 0.0, Diagonal, Circulant),
    "a late start": (lambda t, u, d: jnp.where(t > d, ring(u), 0), 1.0, Circulant, Circulant),
    "a branch": (lambda t, u, d: lax.cond(u[0] > d, rod, jnp.sin, u), 1.0, Banded, Banded),
    "unlike sizes": (lambda t, u, d: d * rod(u) - 1e20 * u, 1e-10, Banded, Banded),
    "equal coefficients": (lambda t, u, d: d * ring(u), np.full(70, 30.0), Circulant, Banded),
    "a matrix in args": (lambda t, u, a: a @ u, np.triu(RING, -1)[::-1, ::-1], Banded, None),
    "a matrix built": (lambda t, u, d: (d * RING + jnp.diag(u)) @ u, 2.0, Banded, Banded),
    "a full circulant": (lambda t, u, d: d * SPECTRAL @ u, 2.0, Circulant, Circulant),
    "row by row": (row_by_row, 0.01, Circulant, Circulant),
    "neighbours in args": (lambda t, u, i: u[i] - u, np.roll(PLACES, 1), Circulant, None),
    "a loop": (in_a_loop, 1.0, Banded, Banded),
    "a dormant mean": (lambda t, u, d: rod(u) + jnp.maximum(u.mean() - d, 0), 5.0, None, None),
    "sorted": (lambda t, u, d: d * jnp.sort(u), 1.0, None, None),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_structure_is_what_f_can_depend_on(name):
    rate, args, if_known, if_traced = PROGRAMS[name]
    kinds = [found(rate, np.zeros(70), args)]
    jax.eval_shape(lambda args: kinds.append(found(rate, np.zeros(70), args)), args)
    assert kinds == [if_known, if_traced]


SWITCHES = {  # all are off at t = 0 and y = 0, and on at t = 2 and y > 3
    "time": lambda t, y, coupled: t * coupled(y),
    "late": lambda t, y, coupled: jnp.where(t > 1, coupled(y), 0),
    "state": lambda t, y, coupled: coupled(jnp.maximum(y - 3, 0)),
    "branch": lambda t, y, coupled: lax.cond(y[0] > 3, coupled, jnp.zeros_like, y),
}


@pytest.mark.parametrize("seed", repeats(range(12), 4, 5, 7))
def test_random_couplings_that_are_off_at_the_start(seed):
    """Sizes lie on both sides of 64, and reaches on both sides of the widest band."""
    random = np.random.default_rng(seed)
    switch, periodic = list(SWITCHES)[seed % 4], seed % 3 == 0
    size = 64 if seed == 1 else random.choice([65, 67, 101])
    widest, dtype = 6 if periodic else 12, random.choice([np.float32, np.float64])
    reach = [1, widest, widest + 1][seed // 4]
    even, unit = random.random() < 0.5, 10.0 ** int(random.integers(-9, 9))
    weights = (np.ones(size) if even else random.uniform(1, 2, size)).astype(dtype)

    def coupled(y):
        moved = jnp.roll(y, reach) if periodic else jnp.pad(y, (reach, 0))[:-reach]
        return unit * weights * (moved - y)

    rate = lambda t, y, _: SWITCHES[switch](t, y, coupled) - y
    y0 = np.zeros(size, dtype)
    functions, parameters = trace_functions(Layout.of(y0), None, rate)
    structure = find_structure(functions, ("implicit",), lambda: (y0, parameters))
    if size > 64 and periodic and even and switch != "state":
        assert isinstance(structure, Circulant)
    elif size > 64 and reach <= widest:
        assert isinstance(structure, Banded)
    else:
        assert structure is None
        return

    @jax.jit
    def there_and_back(y, b, shift):
        jacobian = jax.linearize(lambda y: rate(2.0, y, None), y)[1]
        x = structure.solve(structure.factor(structure.entries(jacobian, y), shift, 1), b)
        return x - shift * jacobian(x)

    y, b = random.uniform(4, 5, (2, size)).astype(dtype)
    assert_allclose(there_and_back(y, b, dtype(1 / (1 + unit))), b, 200 * np.finfo(dtype).eps)


HUMP = np.exp(-(((np.arange(100) - 50) / 3) ** 2))


def test_stiff_coupling_that_the_time_or_the_state_switches_on():
    options = {"rtol": 1e-5, "atol": 1e-7}
    sol = qojax.solve(qojax.Split(None, lambda t, y, _: t * ring(y)), (0, 30), HUMP, **options)
    assert_allclose(sol.y_final, scipy.linalg.expm(450 * ring(np.eye(100))) @ HUMP, 1e-4)
    assert sol.stats.steps + sol.stats.rejected < 200

    f = qojax.Split(None, lambda t, y, _: 1 + ring(jnp.maximum(y - 3, 0)))
    sol = qojax.solve(f, (0, 1e4), HUMP, **options)
    assert_allclose(sol.y_final, 1e4 + HUMP.mean(), 1e-7)
    assert sol.stats.steps + sol.stats.rejected < 200


@pytest.mark.parametrize("coupling", [1.0, np.eye(100)], ids=["scalars", "matrices"])
def test_a_batch_whose_first_member_has_no_coupling(coupling):
    f = qojax.Split(None, lambda t, y, d: jnp.dot(d, ring(y)) - y / 1000)
    rates, options = np.array([0, 0.5, 1]), {"args_axes": 0, "rtol": 1e-5, "atol": 1e-7}
    args = np.multiply.outer(rates, coupling)
    sol = qojax.solve_batch(f, (0, 500), np.tile(HUMP, (3, 1)), args=args, **options)
    exact = [scipy.linalg.expm(500 * d * ring(np.eye(100))) @ HUMP for d in rates]
    assert_allclose(sol.y_final, np.exp(-0.5) * np.array(exact), 1e-4, 1e-7)
    assert np.all(sol.stats.steps + sol.stats.rejected < 200)


def test_schrodinger_in_fourier_space_needs_no_solve():
    x, k = np.linspace(-20, 20, 2048, endpoint=False), 2 * np.pi * np.fft.fftfreq(2048, 40 / 2048)

    def focusing(t, modes, _):
        u = jnp.fft.ifft(modes)
        return jnp.fft.fft(2j * u * u * u.conj())

    f = qojax.Split(focusing, lambda t, modes, _: -1j * k**2 * modes)
    solution = qojax.solve(f, (0, 1.01), np.fft.fft(1 / np.cosh(x)), dt=0.02)
    assert_allclose(np.fft.ifft(solution.y_final), np.exp(1.01j) / np.cosh(x), rtol=0, atol=1e-7)


def test_a_gradient_through_a_circulant_solve_with_a_traced_coefficient():
    wave, decay = np.sin(2 * np.pi * np.arange(2000) / 2000), 4 * np.sin(np.pi / 2000) ** 2

    def amplitude(rate):
        options = {"args": rate, "method": "ESDIRK436", "steps": 20}
        return qojax.solve(lambda t, u, a: a * ring(u), (0, 1), wave, **options).y_final[500]

    value, slope = jax.jit(jax.value_and_grad(amplitude))(1e5)
    assert_allclose([value, slope], np.exp(-1e5 * decay) * np.array([1, -decay]), rtol=1e-7)
