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
    ("default", "QuasiOrthogonal", "Orthogonal", "Directional", "Relaxation"),
    tuple(STATES),
    ("fixed", "adaptive"),
    ("explicit", "imex"),
    ("jit", "vmap", "grad"),
    ("smooth", "breaks", "reset"),
    ("save_at", "observe", "dense"),
]
COVERING = [
    ("default", "array", "fixed", "explicit", "grad", "breaks", "observe"),
    ("default", "pytree", "adaptive", "explicit", "jit", "breaks", "save_at"),
    ("default", "complex", "fixed", "explicit", "vmap", "reset", "dense"),
    ("default", "float32", "fixed", "imex", "jit", "smooth", "dense"),
    ("QuasiOrthogonal", "array", "fixed", "explicit", "jit", "smooth", "dense"),
    ("QuasiOrthogonal", "pytree", "fixed", "imex", "jit", "reset", "save_at"),
    ("QuasiOrthogonal", "complex", "fixed", "explicit", "vmap", "breaks", "observe"),
    ("QuasiOrthogonal", "float32", "adaptive", "imex", "grad", "smooth", "observe"),
    ("Orthogonal", "array", "fixed", "explicit", "grad", "reset", "save_at"),
    ("Orthogonal", "pytree", "fixed", "explicit", "vmap", "smooth", "save_at"),
    ("Orthogonal", "complex", "adaptive", "explicit", "jit", "breaks", "dense"),
    ("Orthogonal", "float32", "fixed", "imex", "vmap", "smooth", "observe"),
    ("Directional", "array", "fixed", "imex", "jit", "breaks", "dense"),
    ("Directional", "pytree", "adaptive", "explicit", "jit", "reset", "observe"),
    ("Directional", "complex", "fixed", "explicit", "grad", "smooth", "observe"),
    ("Directional", "float32", "fixed", "explicit", "vmap", "breaks", "save_at"),
    ("Relaxation", "array", "adaptive", "explicit", "vmap", "smooth", "save_at"),
    ("Relaxation", "pytree", "fixed", "explicit", "grad", "smooth", "dense"),
    ("Relaxation", "complex", "fixed", "imex", "jit", "breaks", "save_at"),
    ("Relaxation", "float32", "fixed", "explicit", "jit", "reset", "observe"),
]


def _pairs(rows):
    return {pair for row in rows for pair in itertools.combinations(row, 2)}


def test_the_cases_cover_every_pair():
    assert _pairs(COVERING) == _pairs(itertools.product(*CHOICES))


def _exact(gain, course):
    """After a break at 0.6 the motion is half as fast; a reset, near 0.8, changes the sign."""
    t = np.array(TIMES)[:, None]
    own = np.minimum(t, 0.3 + t / 2) if course == "breaks" else t
    sign = np.where((t > 0.9) & (course == "reset"), -1, 1)
    return sign * START * jnp.exp(1j * (RATES + gain * abs(START) ** 2) * own)


@pytest.mark.parametrize("choice", COVERING, ids="-".join)
def test_a_combination(choice):
    strategy, state, stepping, method, transform, course, output = choice
    (pack, unpack), single = STATES[state], state == "float32"
    pace = lambda t: jnp.where(t < 0.6, 1, 0.5) if course == "breaks" else 1
    f = qojax.Split(
        explicit=lambda t, y, gain: pack(1j * pace(t) * gain * abs(unpack(y)) ** 2 * unpack(y)),
        implicit=lambda t, y, gain: pack(1j * pace(t) * RATES * unpack(y)),
    )
    flip = lambda t, y, _: pack(-unpack(y))
    options = {"dt": 0.02} if stepping == "fixed" else {"rtol": 1e-6 if single else 1e-9}
    options["method"] = {"explicit": "RK44" if stepping == "fixed" else "Tsit5"}.get(method)
    if strategy == "default":  # with two invariants it may widen
        options["conserve"] = lambda t, y, _: unpack(y).real ** 2 + unpack(y).imag ** 2
    else:
        options |= {"conserve": squared_norm, "projection": getattr(qojax, strategy)()}
    options |= {
        "smooth": {} if stepping == "fixed" else {"max_dt": 0.1},
        "breaks": {"breaks": [0.6]},
        "reset": {"event": qojax.Event(lambda t, y, _: unpack(y)[0].real, -1, False, flip)},
    }[course]
    options |= {"dense": True, "max_steps": 500} if output == "dense" else {"save_at": TIMES}
    if output == "observe":
        options["observe"] = lambda t, y, _: unpack(y)

    def path(gain):
        y0 = pack(START)
        solution = qojax.solve(f, (0, 1), y0, args=gain, **options)
        assert jax.tree.map(jnp.result_type, solution.y_final) == jax.tree.map(jnp.result_type, y0)
        ys = solution.evaluate(np.array(TIMES)) if output == "dense" else solution.ys
        return ys if output == "observe" else unpack(ys)

    def loss(path, gain):
        z = path(gain)
        return jnp.sum(z.real + 2 * z.imag), z

    exact, tolerance = lambda gain: _exact(gain, course), 2e-5 if single else 2e-6
    if transform == "grad":
        slope, z = jax.grad(loss, 1, has_aux=True)(path, 0.8)
        assert_allclose(slope, jax.grad(loss, 1, has_aux=True)(exact, 0.8)[0], atol=5 * tolerance)
    else:
        z = jax.jit(path)(0.8) if transform == "jit" else jax.vmap(path)(jnp.array([0.1, 0.8]))[1]
    assert_allclose(z, exact(0.8), atol=tolerance)
    norms = np.sum(abs(np.asarray(z, complex)) ** 2, axis=1)
    assert_allclose(norms, norms[0], rtol=16 * np.finfo(np.float32 if single else float).eps)
