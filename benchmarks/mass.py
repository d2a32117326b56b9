"""Mass matrices beside SUNDIALS' IDA, from scikit-sundae if that is installed.

Each solver has the loosest tolerance, by factors of √10, that meets the same error.
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg

import qojax

from . import mass_fields
from .mass_fields import Model
from .measure import Contender, Workload, measure

# The model, the error to meet, `atol` over `rtol`, and the width of the Jacobian's band.
CASES = {
    "Robertson's DAE": (mass_fields.robertson, 1e-5, np.array([1e-8, 1e-13, 1]), None),
    "transistor amplifier": (mass_fields.amplifier, 1e-5, 1, None),
    "heat, 1,500 elements": (partial(mass_fields.heat, 1500), 1e-7, 1, 1),
    "heat, 15,000 elements": (partial(mass_fields.heat, 15_000), 1e-7, 1, 1),
}


def _ours(model: Model, share: Any, rtol: float) -> jax.Array:
    options = {"mass": model.mass, "method": "ESDIRK436", "rtol": rtol, "atol": share * rtol}
    return qojax.solve(model.f, (0, model.t1), model.y0, throw=False, **options).ys[0]


def _ida(model: Model, share: Any, band: int | None, rtol: float) -> np.ndarray:
    """It calls NumPy for the residual, and finds the Jacobian by differences."""
    from sksundae.ida import IDA

    def residual(t: float, y: np.ndarray, rate: np.ndarray, out: np.ndarray) -> None:
        out[:] = model.mass @ rate - model.f(t, y, np)

    forces, options = model.f(0, model.y0, np), {}
    if band:
        rate = scipy.sparse.linalg.spsolve(model.mass, forces)
        options = {"linsolver": "band", "lband": band, "uband": band}
    else:
        rate = np.linalg.lstsq(model.mass, forces)[0]
    solver = IDA(residual, rtol=rtol, atol=share * rtol, max_num_steps=10**6, **options)
    solver.init_step(0, model.y0, rate)
    return solver.step(model.t1).y


def _loosest(solve: Callable, error: Callable, goal: float) -> float:
    return next(x for x in 10 ** -np.arange(2, 13, 0.5) if error(solve(x)) <= goal)


def _workload(name: str) -> Workload:
    make, goal, share, band = CASES[name]
    model = make()
    error = lambda y: np.max(abs(y / model.exact(model.t1) - 1))  # noqa: E731
    ours = partial(_ours, model, share)
    contenders = [Contender("qojax", ours, (_loosest(jax.jit(ours), error, goal),), goal)]
    if importlib.util.find_spec("sksundae"):
        ida = partial(_ida, model, share, band)
        inputs = (_loosest(ida, error, goal),)
        contenders.append(Contender("IDA", ida, inputs, goal, jitted=False, rival=True))
    return Workload(name, 1, contenders, error)


def run() -> list[dict]:
    return [row for name in CASES for row in measure(_workload(name), patience=1)]
