"""What was pickled with a release still loads and works."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import circle, rotate

import qojax


def test_pickles_of_090ed67():
    stored = pickle.loads((Path(__file__).parent / "data" / "090ed67.pickle").read_bytes())
    solution, fit = stored["solution"], stored["fit"]
    assert isinstance(solution, qojax.Solution) and solution.ok and solution.stats.steps == 10
    assert_allclose(solution.ys, np.exp(-solution.ts), atol=1e-6)
    assert isinstance(fit, qojax.Fit) and fit.converged and fit.args == pytest.approx(1.5, 1e-5)
    assert (
        stored["status"] is qojax.Status.EVENT and "MAX_STEPS" in stored["error"].solution.message
    )
    assert fit.standard_errors is None and "1.5" in str(fit)
    *built_in, midpoint = stored["methods"]
    assert built_in == [qojax.RK44, qojax.DOP853, qojax.ARK436] and midpoint.order == 2
    assert stored["strategies"] == [
        qojax.QuasiOrthogonal("qr", [1.0, 2.0], 1),
        qojax.Orthogonal(),
        qojax.Directional([0, 1, 0, 0]),
        qojax.Relaxation(rescale_time=False),
    ]
    y = rotate(method=midpoint, projection=stored["strategies"][1], dt=0.01).y_final
    assert_allclose(y, circle(10), atol=2e-4)


def test_pickles_of_7d019b9():
    stored = pickle.loads((Path(__file__).parent / "data" / "7d019b9.pickle").read_bytes())
    solution, fit, body = stored["solution"], stored["fit"], qojax.problems.rigid_body()
    assert solution.ok and solution.events[0].ts == pytest.approx([np.log(2)], abs=1e-5)
    assert_allclose(solution.ys, np.exp(-solution.ts), atol=1e-6)
    assert fit.converged and stored["bare_fit"].args == pytest.approx(1.5, 1e-5)
    assert_allclose(fit.predict([0.5, 2]), body.exact(np.array([0.5, 2])), atol=1e-5)
    assert stored["methods"] == [qojax.RK44, qojax.DOP853, qojax.ARK436]
    assert stored["strategies"][::3] == [
        qojax.QuasiOrthogonal("qr", [1.0, 2.0], 1),
        qojax.Relaxation(rescale_time=False),
    ]
    assert stored["strategies"][1:3] == [qojax.Orthogonal(), qojax.Directional([0, 1, 0, 0])]
    assert isinstance(stored["split"], qojax.Split) and not stored["event"].terminal
