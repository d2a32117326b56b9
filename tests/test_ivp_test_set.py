"""The small ODEs of the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari).

Coefficients and reference values are the Test Set's, read from its pollu.f and from the R package
deTestSet (Soetaert, Cash and Mazzia). No `atol` is given, and every entry is judged by itself.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import qojax


def rober(t, y, args=None):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([back - slow, slow - back - fast, fast])


def hires(t, y, args=None):
    binding = 280 * y[5] * y[7] - 1.81 * y[6]
    return jnp.array(
        [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding,
            -binding,
        ]
    )


def orego(t, y, args=None):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return jnp.array([first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])])


def vdpol(t, y, args=None):
    return jnp.array([y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]])


def e5(t, y, args=None):
    """The third slope is a difference of two others, so that y1 - y2 - y3 stays zero."""
    made, bound = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
    second, fourth = made - 1.13e9 * y[1] * y[2], bound - 1.13e3 * y[3]
    return jnp.array([-made - bound, second, second - fourth, fourth])


# The rate constant, reactants and products of each reaction. Species count from 1.
# fmt: off
REACTIONS = [
    (0.35, [1], [2, 3]), (26.6, [2, 4], [1]), (1.23e4, [5, 2], [1, 6]), (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]), (1.5e4, [7, 6], [5, 8]), (1.3e-4, [9], [5, 8, 10]), (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]), (9e3, [11, 1], [13]), (0.022, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]), (1.88, [14], [5, 7]), (1.63e4, [1, 6], [15]), (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]), (0.0175, [4], [3]), (1e8, [16], [6, 6]), (4.44e11, [16], [3]),
    (1.24e3, [17, 6], [5, 18]), (2.1, [19], [2]), (5.78, [19], [1, 3]), (0.0474, [1, 4], [19]),
    (1.78e3, [19, 1], [20]), (3.12, [20], [1, 19]),
]
# fmt: on


def pollu(t, y, args=None):
    constants, used, made = zip(*REACTIONS, strict=True)
    count = lambda sides: np.array([np.bincount(side, minlength=21)[1:] for side in sides])
    pairs = np.array([[*side, 0][:2] for side in used])
    rates = np.array(constants) * jnp.append(1, y)[pairs].prod(1)
    return rates @ (count(made) - count(used))


def plei(t, y, args=None):
    places = y[:14].reshape(2, 7)
    apart = places[:, None] - places[:, :, None]
    cubes = (jnp.sum(apart**2, 0) + np.eye(7)) ** 1.5
    return jnp.append(y[14:], jnp.sum(np.arange(1, 8) * apart / cubes, 2))


# The end of the span, the start, and the reference solution.
# fmt: off
PROBLEMS = {
    rober: (1e11, [1, 0, 0], [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]),
    hires: (321.8122, [1, 0, 0, 0, 0, 0, 0, 0.0057], [
        7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5, 1.175651343283149e-3,
        2.386356198831331e-3, 6.238968252742796e-3, 2.849998395185769e-3, 2.850001604814231e-3]),
    orego: (360, [1, 2, 3], [1.000814870318523, 1228.178521549917, 132.0554942846706]),
    vdpol: (2000, [2, 0], [1.706167732170469, -8.928097010248125e-4]),
    e5: (1e13, [1.76e-3, 0, 0, 0],
        [1.152903278711829e-291, 8.867655517642120e-23, 8.854814626268838e-23, 0]),
    pollu: (60, [0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, 0, 0, 0, 0, 0, 0, 0, 0.007, 0, 0, 0], [
        5.646255480022769e-2, 0.1342484130422339, 4.139734331099427e-9, 5.523140207484359e-3,
        2.018977262302196e-7, 1.464541863493966e-7, 7.784249118997964e-2, 0.3245075353396018,
        7.494013383880406e-3, 1.622293157301561e-8, 1.135863833257075e-8, 2.230505975721359e-3,
        2.087162882798630e-4, 1.396921016840158e-5, 8.964884856898295e-3, 4.352846369330103e-18,
        6.899219696263405e-3, 1.007803037365946e-4, 1.772146513969984e-6, 5.682943292316392e-5]),
    plei: (3, [
        3, 3, -1, -3, 2, -2, 2, 3, -3, 2, 0, 0, -4, 4,
        0, 0, 0, 0, 0, 1.75, -1.5, 0, 0, 0, -1.25, 1, 0, 0], [
        0.3706139143970502, 3.237284092057233, -3.222559032418324, 0.6597091455775310,
        0.3425581707156584, 1.562172101400631, -0.7003092922212495, -3.943437585517392,
        -3.271380973972550, 5.225081843456543, -2.590612434977470, 1.198213693392275,
        -0.2429682344935824, 1.091449240428980, 3.417003806314313, 1.354584501625501,
        -2.590065597810775, 2.025053734714242, -1.155815100160448, -0.8072988170223021,
        0.5952396354208710, -3.741244961234010, 0.3773459685750630, 0.9386858869551073,
        0.3667922227200571, -0.3474046353808490, 2.344915448180937, -1.947020434263292]),
}
# fmt: on


@functools.cache
def _solver(f):
    end, y0, _ = PROBLEMS[f]
    options = {"method": "DOP853" if f is plei else "ESDIRK436", "throw": False}
    return jax.jit(lambda rtol, end=end: qojax.solve(f, (0, end), y0, rtol=rtol, **options))


@pytest.mark.parametrize("f", [rober, hires, orego, vdpol, pollu, plei])
def test_tightening_rtol_gains_digits_in_every_entry(f):
    for rtol in (1e-5, 1e-7, 1e-10):
        solution = _solver(f)(rtol)
        assert solution.ok and solution.stats.steps + solution.stats.rejected < 20_000
        # Close encounters in the Pleiades magnify every error.
        assert_allclose(solution.y_final, PROBLEMS[f][2], rtol=rtol * (1000 if f is plei else 30))


def test_e5():
    """Round-off in y1 - y2 - y3 leaves two digits at the published end, so SciPy judges earlier."""
    y0, published = PROBLEMS[e5][1:]
    options = {"rtol": 1e-10, "atol": 1e-40, "jac": jax.jit(jax.jacfwd(e5, 1))}
    nearer = solve_ivp(jax.jit(e5), (0, 1e7), y0, "LSODA", **options).y[:, -1]
    assert_allclose(_solver(e5)(1e-7, 1e7).y_final, nearer, rtol=3e-6)
    assert_allclose(_solver(e5)(1e-5, 1e13).y_final, published, rtol=1e-2, atol=1e-290)
