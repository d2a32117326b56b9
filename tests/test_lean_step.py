"""Ordinary problems never need the reference step, which is ten times slower, and agree with it."""

import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILY, System, spins
from numpy.testing import assert_allclose

import qojax
from qojax._inputs import request
from qojax._projection import project
from qojax._projection.strategies.widening import Widening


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


@pytest.mark.parametrize(("system", "method"), CASES.values(), ids=CASES)
def test_from_long_steps_to_very_short_ones(system, method, monkeypatch):
    def ends():
        options = {"args": 1.0, "conserve": system.conserve, "method": method, "tuned": False}
        spans = [(0, 100 * dt) for dt in np.geomspace(0.1, 1e-5, 5)]
        twice = np.stack([system.y0] * 2)  # a batch starts with the lean step alone
        solve = lambda span: qojax.solve_batch(system.f, span, twice, steps=100, **options)
        return np.array([solve(span).y_final[0] for span in spans])

    with monkeypatch.context() as patch:
        patch.setattr(request, "choose_projection", lambda *_: Widening("qr"))
        expected = ends()
    monkeypatch.setattr(project, "reference_root", lambda _: pytest.fail("a step was undecided"))
    assert_allclose(ends(), expected, rtol=0, atol=2e-12)
