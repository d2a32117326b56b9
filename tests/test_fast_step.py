"""Ordinary problems never need the robust projection, which is far slower, and agree with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILY, System, spins
from numpy.testing import assert_allclose
from systems import repeats

import qojax
from qojax._inputs import request
from qojax._projection import step
from qojax._projection.strategies import Widening


def _pull(t, y, a):
    return jnp.concatenate([y[3:], -a * y[:3] / jnp.linalg.norm(y[:3]) ** 3])


def _energy_and_momentum(t, y, a):
    return jnp.append(jnp.cross(y[:3], y[3:]), y[3:] @ y[3:] / 2 - a / jnp.linalg.norm(y[:3]))


ORBIT = System(_pull, _energy_and_momentum, np.array([1, 0, 0.1, 0, 1.1, 0.2]), 4, 50)
CASES = {
    "slopes in a plane": (ORBIT, "Tsit5"),
    "nine entries": (FAMILY["attitude"], "RK44"),
    "seven spins by their own slopes": (spins(7, 0), "DOP853"),
    "round-off at a glancing angle": (FAMILY["Toda, three traces"], "RK44"),
}


@pytest.mark.parametrize("case", repeats(CASES, "nine entries", "round-off at a glancing angle"))
def test_from_long_steps_to_very_short_ones(case, monkeypatch):
    system, method = CASES[case]

    def ends():
        options = {"args": 1.0, "conserve": system.conserve, "method": method, "steps": 100}
        # On shorter steps, nine entries now and then leave their round-off to a robust step.
        shortest = 3 if system is FAMILY["attitude"] else 5
        spans = [(0, 100 * 0.1**k) for k in range(1, 1 + shortest)]
        return np.array(
            [qojax.solve(system.f, span, system.y0, **options).y_final for span in spans]
        )

    with monkeypatch.context() as patch:
        patch.setattr(request, "choose_projection", lambda *_: Widening("qr"))
        expected = ends()
    fails_again = lambda problem: step.fast_root(problem, problem.manifold.least_terms)
    monkeypatch.setattr(step, "_with_more_slopes", fails_again)
    jax.clear_caches()
    assert_allclose(ends(), expected, rtol=0, atol=2e-12)
    jax.clear_caches()
