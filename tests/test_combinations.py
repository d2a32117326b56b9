"""Every pair of choices, on two nonlinear oscillators whose solution is known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import squared_norm

import qojax

START, RATES, TIMES = np.array([0.6 + 0.3j, -0.2 + 0.7j]), np.array([1.0, 2.5]), (0.0, 0.37, 1.0)

# How each kind of state is made from the two complex amplitudes, and back.
_AS_ARRAY = (lambda z: jnp.concatenate([z.real, z.imag]), lambda y: y[..., :2] + 1j * y[..., 2:])
STATES = {
    "array": _AS_ARRAY,
    "pytree": (lambda z: {"q": z.real, "p": (z.imag,)}, lambda y: y["q"] + 1j * y["p"][0]),
    "complex": (lambda z: z, lambda y: y),
    "float32": (lambda z: _AS_ARRAY[0](z).astype(np.float32), _AS_ARRAY[1]),
}
CHOICES = [
    ("QuasiOrthogonal", "Orthogonal", "Directional", "Relaxation"),
    tuple(STATES),
    ("fixed", "adaptive"),
    ("explicit", "imex"),
    ("jit", "vmap", "grad"),
]
COVERING = [
    ("QuasiOrthogonal", "array", "fixed", "imex", "jit"),
    ("QuasiOrthogonal", "pytree", "adaptive", "explicit", "vmap"),
    ("QuasiOrthogonal", "complex", "adaptive", "imex", "jit"),
    ("QuasiOrthogonal", "float32", "fixed", "explicit", "grad"),
    ("Orthogonal", "array", "adaptive", "explicit", "vmap"),
    ("Orthogonal", "pytree", "fixed", "imex", "grad"),
    ("Orthogonal", "complex", "fixed", "explicit", "vmap"),
    ("Orthogonal", "float32", "adaptive", "imex", "jit"),
    ("Directional", "array", "adaptive", "explicit", "grad"),
    ("Directional", "pytree", "fixed", "explicit", "jit"),
    ("Directional", "complex", "fixed", "imex", "vmap"),
    ("Directional", "float32", "adaptive", "explicit", "jit"),
    ("Relaxation", "array", "fixed", "explicit", "jit"),
    ("Relaxation", "pytree", "adaptive", "imex", "jit"),
    ("Relaxation", "complex", "fixed", "explicit", "grad"),
    ("Relaxation", "float32", "adaptive", "explicit", "vmap"),
]


def _pairs(rows):
    return {pair for row in rows for pair in itertools.combinations(row, 2)}


def test_the_cases_cover_every_pair():
    assert _pairs(COVERING) == _pairs(itertools.product(*CHOICES))


def _exact(gain):
    return START * jnp.exp(1j * (RATES + gain * abs(START) ** 2) * np.array(TIMES)[:, None])


@pytest.mark.parametrize(("strategy", "state", "stepping", "method", "transform"), COVERING)
def test_a_combination(strategy, state, stepping, method, transform):
    pack, unpack = STATES[state]
    single = state == "float32"
    f = qojax.Split(
        explicit=lambda t, y, gain: pack(1j * gain * abs(unpack(y)) ** 2 * unpack(y)),
        implicit=lambda t, y, gain: pack(1j * RATES * unpack(y)),
    )
    options = {"dt": 0.02} if stepping == "fixed" else {"rtol": 1e-6 if single else 1e-9}
    options["method"] = {"explicit": "RK44" if stepping == "fixed" else "Tsit5"}.get(method)
    options["projection"] = getattr(qojax, strategy)()

    def path(gain):
        y0 = pack(START)
        ys = qojax.solve(
            f, (0, 1), y0, args=gain, conserve=squared_norm, save_at=TIMES, **options
        ).ys
        assert jax.tree.map(jnp.result_type, ys) == jax.tree.map(jnp.result_type, y0)
        return unpack(ys)

    def loss(path, gain):
        z = path(gain)
        return jnp.sum(z.real + 2 * z.imag), z

    tolerance = 2e-5 if single else 2e-6
    if transform == "grad":
        slope, z = jax.grad(loss, 1, has_aux=True)(path, 0.8)
        assert_allclose(slope, jax.grad(loss, 1, has_aux=True)(_exact, 0.8)[0], atol=5 * tolerance)
    else:
        z = jax.jit(path)(0.8) if transform == "jit" else jax.vmap(path)(jnp.array([0.1, 0.8]))[1]
    assert_allclose(z, _exact(0.8), atol=tolerance)
    norms = np.sum(abs(np.asarray(z, complex)) ** 2, axis=1)
    assert_allclose(norms, norms[0], rtol=16 * np.finfo(np.float32 if single else float).eps)
