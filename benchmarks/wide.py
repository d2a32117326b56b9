"""The wide set: qojax with projection beside Diffrax without, at every size and in every use."""

import dataclasses
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import qojax

from . import fields, rivals
from .measure import Contender, Workload, measure

_TOLERANCE = 0.1  # on the error, relative to the largest entry: a check that the work is done
_MOST_DRIFT = 200  # roundings
_OTHERS = {"monodromy matrix": 12, "Kepler, 1,000 orbits to 1e-4": 4}  # with their unknowns


@dataclasses.dataclass(frozen=True)
class Case:
    """RK44 with `dt`, or Tsit5 with `tolerance`; `method` names another for fixed steps."""

    model: Callable[[], fields.Model]
    end: float
    dt: float | None = None
    tolerance: float | None = None
    method: str | None = None
    members: int = 0
    saved: int = 0
    gradient: bool = False
    forward: bool = False  # that gradient is a Jacobian, by forward mode
    single_precision: bool = False


CASES = {
    "pendulum": Case(fields.pendulum, 1000, dt=0.02),
    "pendulum, fitted": Case(fields.pendulum, 100, tolerance=1e-8, saved=100, gradient=True),
    "predators, Jacobian": Case(
        fields.predators_and_prey, 200, tolerance=1e-8, gradient=True, forward=True
    ),
    "predators": Case(fields.predators_and_prey, 50, tolerance=1e-7, members=1024, saved=20),
    "coarse rigid bodies": Case(fields.rigid_body, 40, dt=0.4, members=4096),
    "coarse rigid bodies, by arrays": Case(fields.rigid_body_by_arrays, 40, dt=0.4, members=4096),
    "Hénon-Heiles": Case(fields.henon_heiles, 60, dt=0.3, members=4096, single_precision=True),
    "plane orbits": Case(fields.plane_orbit, 10, dt=0.04, members=1024),
    "plane orbits, by entries": Case(fields.orbit_by_entries, 10, dt=0.04, members=1024),
    "ion": Case(fields.ion_in_a_mirror, 1000, dt=0.05),
    "ion, by entries": Case(fields.ion_by_entries, 1000, dt=0.05),
    "star": Case(fields.star_in_a_galaxy, 2000, tolerance=1e-8),
    "three bodies": Case(fields.three_bodies, 4, dt=0.04, members=1024),
    "vortices": Case(fields.vortices, 200, tolerance=1e-8, saved=100),
    "planets": Case(fields.planets, 250, dt=0.05),
    "Toda": Case(fields.toda_lattice, 20, dt=0.2, method="Tsit5", members=128),
    "Fermi-Pasta-Ulam": Case(fields.fermi_pasta_ulam, 250, dt=0.05, saved=200),
    "Fermi-Pasta-Ulam, fitted": Case(fields.fermi_pasta_ulam, 50, dt=0.05, gradient=True),
    "waveguides": Case(fields.waveguides, 50, dt=0.05),
    "scalar field": Case(fields.scalar_field, 20, dt=0.1),
    "tracer": Case(fields.stirred_tracer, 20, dt=0.25),
    "network": Case(fields.hamiltonian_network, 5, dt=0.1, members=64, gradient=True),
}


def _times(case: Case) -> np.ndarray:
    return np.linspace(0, case.end, max(case.saved, 1) + 1)[1:]


def _ours(case: Case, model: fields.Model, **changes: Any) -> Callable:
    options = {"conserve": model.conserve, "dt": case.dt, "method": case.method, "throw": False}
    options |= {"rtol": case.tolerance, "atol": case.tolerance}
    options |= {"save_at": _times(case) if case.saved else None, **changes}
    solve = qojax.solve_batch if case.members else qojax.solve
    return lambda y0, args: solve(model.f, (0, case.end), y0, args=args, **options).ys


def _theirs(case: Case, model: fields.Model) -> dict[str, Callable]:
    """Diffrax in each configuration that may be its fastest."""
    steps = 2**14 if case.dt is None else round(case.end / case.dt) + 1
    options: dict = {"max_steps": steps, "throw": False}
    if case.saved:
        options["saveat"] = diffrax.SaveAt(ts=_times(case))
    if case.tolerance:
        options["stepsize_controller"] = diffrax.PIDController(case.tolerance, case.tolerance)
    solver = diffrax.Tsit5() if case.tolerance or case.method else rivals.RK44()
    problem = diffrax.ODETerm(model.f), solver, 0.0, case.end, case.dt

    def solve(adjoint: Any, y0: Any, args: Any) -> Any:
        return diffrax.diffeqsolve(*problem, y0, args, adjoint=adjoint, **options).ys

    adjoints = {"": diffrax.RecursiveCheckpointAdjoint()}
    if case.forward:
        adjoints = {", ForwardMode": diffrax.ForwardMode()}
    elif case.gradient:
        adjoints[", all checkpoints"] = diffrax.RecursiveCheckpointAdjoint(steps)
    else:
        adjoints[", ForwardMode"] = diffrax.ForwardMode()
    solves = {name: partial(solve, adjoint) for name, adjoint in adjoints.items()}
    if case.members:
        solves = {name: rivals.vmapped(solve) for name, solve in solves.items()}
    if case.members and not case.gradient:  # its reverse mode raises under shard_map
        solves |= {f"{k}, shard_map": rivals.on_all_devices(solve) for k, solve in solves.items()}
    return {f"Diffrax{name}": solve for name, solve in solves.items()}


def workload(name: str) -> Workload:
    case = CASES[name]
    model = case.model()
    y0, args = jax.tree.map(jnp.asarray, (model.y0, model.args))
    if case.members:
        random = np.random.default_rng(1)
        y0 = jax.tree.map(lambda x: x * random.uniform(0.97, 1.03, (case.members, *x.shape)), y0)

    def measured(solve: Callable) -> Callable:
        loss = lambda *x: jnp.sum(jnp.sin(ravel_pytree(solve(*x))[0]))  # noqa: E731
        if case.forward:
            return jax.jacfwd(solve, (0, 1))
        return jax.grad(loss, (0, 1)) if case.gradient else solve

    finer = {"conserve": None, "method": "DOP853", "dt": None, "rtol": 1e-11, "atol": 1e-11}
    exact = ravel_pytree(jax.jit(measured(_ours(case, model, **finer)))(y0, args))[0]
    if case.single_precision:
        y0 = y0.astype(np.float32)

    def invariants(y: Any) -> jax.Array:
        return ravel_pytree([g(0.0, y, args) for g in model.conserve])[0]

    def member_drift(y0: Any, ys: Any) -> jax.Array:
        y0, ys = jax.tree.map(lambda x: x.astype(jnp.result_type(x, np.float64)), (y0, ys))
        return jnp.max(abs(jax.vmap(invariants)(ys) - invariants(y0))) / abs(invariants(y0)).max()

    drift = jax.jit(jax.vmap(member_drift) if case.members else member_drift)
    solves = {"qojax": _ours(case, model), **_theirs(case, model)}
    return Workload(
        name,
        1,
        [
            Contender(label, measured(solve), (y0, args), _TOLERANCE, rival=label != "qojax")
            for label, solve in solves.items()
        ],
        error=lambda result: abs(ravel_pytree(result)[0] - exact).max() / abs(exact).max(),
        drift=None if case.gradient else lambda ys: np.max(drift(y0, ys)),
    )


def run(name: str) -> list[dict]:
    """It stops unless the plain steps drift by more than a rounding each, and ours do not."""
    case, rows = CASES[name], measure(workload(name))
    eps = np.finfo(np.float32 if case.single_precision else float).eps
    if not case.gradient:
        steps = case.end / case.dt if case.dt else 1e5
        ours, theirs = rows[0]["drift"], rows[1]["drift"]
        if not (ours < _MOST_DRIFT * eps and theirs > steps * eps):
            raise AssertionError(f"{name}: drift {ours:.1e} with projection, {theirs:.1e} without")
    return rows


def summary(rows: list[dict]) -> str:
    """Over the cases, the monodromy matrix, and the race to a given error with our best method."""
    ours = {
        row["workload"]: row
        for row in sorted(rows, key=lambda row: row.get("speed", 0))
        if row["workload"] in (*CASES, *_OTHERS) and row["contender"].startswith("qojax")
    }
    sizes = {name: ravel_pytree(case.model().y0)[0].size for name, case in CASES.items()} | _OTHERS
    lines, small = [], [row for name, row in ours.items() if sizes[name] <= 16]
    for key, label, chosen in (
        ("speed", "warm", [*ours.values()]),
        ("first_speed", "first call under jit", [*ours.values()]),
        ("first_speed", "first call, up to 16 unknowns", small),
    ):
        if chosen:
            mean = statistics.geometric_mean(row[key] for row in chosen)
            worst = min(chosen, key=lambda row: row[key])
            lines.append(
                f"- {len(chosen)} wide workloads, {label}: geometric mean {mean:.2f}, "
                f"worst {worst[key]:.2f} ({worst['workload']})"
            )
    return "\n".join(lines)
