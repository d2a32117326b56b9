"""Time and memory at ten times the members, the steps and the cells."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import stiff, systems
from .measure import Contender, Workload, measure, working_bytes
from .systems import RIGID_BODY
from .workloads import ours


def bodies(members: int, steps: int, dtype: Any = np.float64) -> Workload:
    y0s, exact = (systems.rigid_bodies(members, t) for t in (0, steps * RIGID_BODY.dt))
    inputs = jnp.asarray(y0s, dtype), RIGID_BODY.args
    contender = Contender("qojax", ours(RIGID_BODY, steps, True), inputs, 1e-6 * steps + 1e-4)
    name = f"{members:,} members, {steps:,} steps"
    return Workload(name, members * steps, [contender], lambda y: np.max(np.abs(y - exact)))


def smooth_burgers(cells: int, steps: int) -> tuple[systems.System, np.ndarray]:
    """The steps end by t = 0.1, well before the shock."""
    system, u0 = systems.burgers_system(cells)
    return system._replace(dt=min(system.dt, 0.1 / steps)), u0


def grid(cells: int, steps: int, dtype: Any = np.float64) -> Workload:
    system, u0 = smooth_burgers(cells, steps)
    exact, tolerance = systems.exact_burgers(cells, steps * system.dt), 200 / cells**2 + 1e-4
    inputs = jnp.asarray(u0, dtype), system.args
    contender = Contender("qojax", ours(system, steps, False), inputs, tolerance)
    name = f"{cells:,} cells, {steps:,} steps"
    return Workload(name, cells * steps, [contender], lambda u: np.max(np.abs(u - exact)))


def run() -> list[dict]:
    sizes = [bodies(4096, 500), bodies(40_960, 500), bodies(4096, 5000)]
    sizes += [grid(65_536, 200), grid(655_360, 200)]
    return [row for workload in sizes for row in measure(workload, rounds=3, patience=1)]


def memory() -> dict[str, int]:
    """What XLA allocates for solves that are too long to time in every run."""
    system, u0 = systems.burgers_system(65_536)
    gradient = jax.jit(
        jax.grad(lambda u0: jnp.sum(ours(system, 10_000, False)(u0, system.args) ** 3))
    )
    sizes = {"gradient of 10,000 steps, 65,536 cells": working_bytes(gradient.lower(u0).compile())}
    return sizes | {f"KdV, {nodes:,} nodes": stiff.working_bytes(nodes) for nodes in (4096, 65_536)}
