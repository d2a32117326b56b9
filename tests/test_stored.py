"""What was pickled with a release still loads and works."""

import copy
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import circle, repeat, rotate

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


def _spinning(t, y, args):
    return {"z": 1j * args["rate"] * y["z"]}


def _modulus(t, y, args):
    return abs(y["z"]) ** 2


@pytest.mark.parametrize("how", ["eager", "jit and vmap", repeat("solve_batch")])
def test_a_dense_solution_is_copied_and_pickled(how):
    rates, times = np.array([1.0, 2.0]), np.array([1e3 + 0.3, 1e3 + 1.7])
    options = {"conserve": _modulus, "dense": True, "dt": 0.02}

    def solve(rate, solve=qojax.solve, z=1 + 0j, **more):
        args = {"rate": rate, "name": "spin"}
        return solve(_spinning, (1e3, 1e3 + 2), {"z": z}, args=args, **options, **more)

    if how == "eager":
        solution = solve(rates := 1.5, event=qojax.Event(lambda t, y, _: y["z"].real, 0, False))
    elif how == "solve_batch":
        solution = solve(
            rates, qojax.solve_batch, np.ones(2, complex), args_axes={"rate": 0, "name": None}
        )
    else:
        solution = jax.jit(jax.vmap(solve))(rates)
    expected = solution.evaluate(times)["z"]
    assert_allclose(expected, np.exp(1j * np.multiply.outer(rates, times - 1e3)), atol=1e-6)
    twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solution))))
    for other in (copy.deepcopy(solution), twice):
        assert_allclose(other.evaluate(times)["z"], expected, rtol=0, atol=1e-14)


def test_a_dense_solution_cannot_store_traced_values_that_f_closed_over():
    solve = lambda a: qojax.solve(lambda t, y, _: a * y, (0, 1), 1.0, dense=True, steps=2)
    with pytest.raises(TypeError, match="Pass those in `args`"):
        pickle.dumps(jax.jit(solve)(1.0))
