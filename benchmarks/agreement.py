"""Solves whose results, conservation and gradients must be the same on every backend."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import qojax
from qojax import problems

from . import systems
from .systems import KEPLER, RIGID_BODY

_MOST_ROUNDINGS = 100  # of drift


class Check(NamedTuple):
    name: str
    run: Callable[[Array], dict[str, Array]]
    y0s: np.ndarray
    tolerance: float  # on the difference from the CPU's, as a share of the largest entry


def _outcome(system: systems.System, span: tuple, gradient: bool, **options: Any) -> Callable:
    options |= {"args": system.args, "conserve": system.conserve, "throw": False}

    def levels(y: Array) -> Array:
        return jnp.concatenate([g(0.0, y, system.args).ravel() for g in system.conserve])

    def loss(y0: Array) -> tuple[Array, dict]:
        solution = qojax.solve(system.f, span, y0, **options)
        drift = jnp.max(abs(levels(solution.y_final) - levels(y0))) / jnp.max(abs(levels(y0)))
        return jnp.sum(solution.ys**3), {"ok": solution.ok, "drift": drift, "result": solution.ys}

    def outcome(y0: Array) -> dict:
        if not gradient:
            return loss(y0)[1]
        slope, rest = jax.grad(loss, has_aux=True)(y0)
        return rest | {"gradient": slope}

    return jax.vmap(outcome)


def checks(dtype: Any) -> list[Check]:
    eps = float(np.finfo(dtype).eps)
    rtol, bodies = eps**0.6, systems.rigid_bodies(256, 0)
    grid, pulse = systems.burgers_system(4096)
    p = problems.attitude()
    attitude = systems.System(p.f, list(p.conserve), jax.tree.map(np.dtype(dtype).type, p.args), 0)
    # Two backends take the same fixed steps, but may choose other adaptive ones.
    fixed, adaptive = partial(Check, tolerance=2000 * eps), partial(Check, tolerance=1000 * rtol)
    crossing = {"event": lambda t, y, _: y[0] - 0.1, "rtol": rtol}
    found = [
        fixed("fixed steps", _outcome(RIGID_BODY, (0, 5), True, dt=0.1, save_at=[1.3, 5]), bodies),
        adaptive(
            "adaptive steps",
            _outcome(RIGID_BODY, (0, 5), True, rtol=rtol, atol=rtol),
            bodies,
        ),
        adaptive("an event", _outcome(KEPLER, (0, 7), False, **crossing), systems.orbits(64, 0)),
        fixed("implicit", _outcome(RIGID_BODY, (0, 5), False, dt=0.1, method="ESDIRK436"), bodies),
        fixed("matrix products", _outcome(attitude, (0, 2), False, dt=0.05), np.array([p.y0] * 4)),
        fixed("a grid", _outcome(grid, (0, 50 * grid.dt), True, dt=grid.dt), pulse[None]),
    ]
    return [x._replace(y0s=x.y0s.astype(dtype)) for x in found]


def compare(check: Check, found: dict, on_cpu: dict) -> dict:
    """The drift in roundings, the differences from the CPU's, and whether all of it will do."""
    differences = {
        name: float(np.max(abs(found[name] - on_cpu[name])) / np.max(abs(on_cpu[name])))
        for name in ("result", "gradient")
        if name in found
    }
    drift = float(np.max(found["drift"]) / np.finfo(check.y0s.dtype).eps)
    close = all(x <= check.tolerance for x in differences.values())
    agrees = bool(np.all(found["ok"])) and drift <= _MOST_ROUNDINGS and close
    return {"check": check.name, "drift": drift, "agrees": agrees} | differences


def report(rows: list[dict]) -> str:
    lines = ["| check | backend | drift, in roundings | result | gradient | |", "|---" * 6 + "|"]
    for row in rows:
        cells = [f"{row['check']}, {row['dtype']}", row["backend"], f"{row['drift']:.0f}"]
        cells += [f"{row[name]:.0e}" if name in row else "" for name in ("result", "gradient")]
        lines.append(f"| {' | '.join(cells)} | {'agrees' if row['agrees'] else 'DIFFERS'} |")
    return "\n".join(lines)
