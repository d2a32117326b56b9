"""Work against precision on 1,000 Kepler orbits of eccentricity 0.5, with adaptive steps."""

import timeit
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import numpy as np

import qojax

from . import rivals, systems
from .measure import Contender, Workload, measure
from .systems import KEPLER

END, GOAL = 2000 * np.pi, 1e-4
# Four to a decade, so that no solver is far from its own best tolerance for the goal.
_TOLERANCES = 10.0 ** -np.arange(6, 14.1, 0.25)


def _ours(method: str, conserve: list) -> Callable:
    def final(y0: jax.Array, tolerance: jax.Array) -> jax.Array:
        options = {"conserve": conserve, "rtol": tolerance, "atol": tolerance, "throw": False}
        return qojax.solve(KEPLER.f, (0, END), y0, method=method, **options).ys[0]

    return final


def run(full: bool) -> tuple[list[dict], dict[str, list[tuple[float, float]]]]:
    """The race to the goal, and each solver's (seconds, error) curve."""
    y0 = systems.orbits(1, 0)[0]
    solvers = {f"qojax {m}, energy": _ours(m, KEPLER.conserve[:1]) for m in ("DOP853", "Tsit5")}
    if full:
        solvers["qojax DOP853, both invariants"] = _ours("DOP853", KEPLER.conserve)
    for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
        solvers[f"Diffrax {type(solver).__name__}"] = rivals.diffrax_adaptive(KEPLER, solver, END)
    if taylor := rivals.heyoka_kepler(END):
        solvers["heyoka"] = taylor

    def error(y: jax.Array) -> float:
        return float(np.linalg.norm(y - y0))

    curves, finalists = {}, []
    for name, solver in solvers.items():
        jitted, curve = name != "heyoka", []
        compiled = jax.jit(solver).lower(y0, _TOLERANCES[0]).compile() if jitted else solver
        for tolerance in _TOLERANCES:
            solve = partial(compiled, y0, tolerance)
            distance = error(np.asarray(solve()))  # heyoka compiles for each tolerance
            seconds = timeit.repeat(lambda solve=solve: np.asarray(solve()), number=1, repeat=7)
            curve.append((min(seconds), distance, tolerance))
            if len(curve) > 4 and all(point[1] < GOAL for point in curve[-4:]):
                break
        # The loosest tolerance from which on the goal is met: an earlier hit is luck.
        first = 1 + max((i for i, point in enumerate(curve) if not point[1] <= GOAL), default=-1)
        if first < len(curve):
            label, inputs = f"{name}, tolerance {curve[first][2]:.1e}", (y0, curve[first][2])
            finalists.append(
                Contender(label, solver, inputs, GOAL, jitted, rival="Diffrax" in name)
            )
        curves[name] = [point[:2] for point in curve]

    return measure(Workload("Kepler, 1,000 orbits to 1e-4", 1, finalists, error)), curves
