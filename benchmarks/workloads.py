"""The fixed-step workloads: RK44 in float64, beside Diffrax with no projection."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import qojax

from . import rivals, stiff, systems
from .measure import Contender, Workload
from .systems import KEPLER, RIGID_BODY, System

VARIANTS: dict[str, dict] = {
    "no projection": {"conserve": None},
    'basis="qr"': {"projection": qojax.QuasiOrthogonal(basis="qr")},
    'basis="gram-schmidt"': {"projection": qojax.QuasiOrthogonal(basis="gram-schmidt")},
    "Orthogonal": {"projection": qojax.Orthogonal()},
    "Directional": {"projection": qojax.Directional()},
    "Relaxation": {"projection": qojax.Relaxation()},
    "tuned=False": {"tuned": False},
}


def ours(system: System, steps: int, batch: bool, **options: Any) -> Callable:
    """The final state, or NaN after a failure, so that failure detection is timed too."""
    solve = qojax.solve_batch if batch else qojax.solve
    options = {"conserve": system.conserve, "dt": system.dt, "throw": False} | options

    def final(y0: Array, args: Any) -> Array:
        return solve(system.f, (0, steps * system.dt), y0, args=args, **options).ys[..., 0, :]

    return final


def forward(
    name: str,
    system: System,
    steps: int,
    ends: tuple[np.ndarray, np.ndarray],
    tolerances: tuple[float, float],
    variants: list[str],
) -> Workload:
    """`ends` are the first state and the exact last one; `tolerances` are ours and the others'."""
    (y0, exact), (strict, loose) = ends, tolerances
    batch, inputs = y0.ndim == 2, (jnp.asarray(y0), system.args)
    contenders = [Contender("qojax", ours(system, steps, batch), inputs, strict)]
    for variant in variants:
        function = ours(system, steps, batch, **VARIANTS[variant])
        contenders.append(Contender(f"qojax, {variant}", function, inputs, loose, optional=True))

    spreads: dict[str, Callable] = {"": lambda solve: solve}
    if batch:
        spreads = {", vmap": rivals.vmapped}
        spreads[", shard_map"] = lambda solve: rivals.on_all_devices(rivals.vmapped(solve))
    for label, spread in spreads.items():
        for mode, options in (("", {}), (", ForwardMode", {"adjoint": diffrax.ForwardMode()})):
            function = spread(rivals.diffrax_fixed(system, steps, **options))
            contenders.append(
                Contender(f"Diffrax{label}{mode}", function, inputs, loose, rival=True)
            )
    if variants:
        function = [*spreads.values()][-1](rivals.diffrax_fixed(system, steps, project=True))
        contenders.append(Contender("Diffrax + Newton projection", function, inputs, loose))

    def invariants(y: Any) -> np.ndarray:
        rows = jnp.atleast_2d(np.asarray(y))
        return np.array(
            [jax.vmap(g, (None, 0, None))(0.0, rows, system.args) for g in system.conserve]
        )

    return Workload(
        name,
        steps * (len(y0) if batch or len(y0) > 4 else 1),
        contenders,
        error=lambda y: np.max(np.abs(np.asarray(y) - exact)),
        drift=lambda y: np.max(np.abs(invariants(y) / invariants(y0) - 1)),
    )


def rigid_single(full: bool) -> Workload:
    first, last = (systems.rigid_bodies(1, t)[0] for t in (0, 10_000))
    name, variants = "rigid body, one trajectory", [*VARIANTS] * full
    return forward(name, RIGID_BODY, 100_000, (first, last), (0.02, 3.0), variants)


def rigid_batch(full: bool) -> Workload:
    ends = systems.rigid_bodies(4096, 0), systems.rigid_bodies(4096, 50)
    name, variants = "rigid body, 4,096 members", [*VARIANTS] * full
    workload = forward(name, RIGID_BODY, 500, ends, (2e-4, 0.05), variants)
    if full and (in_c := rivals.c_rigid_bodies(RIGID_BODY, 500)):
        inputs = ends[0], RIGID_BODY.args
        workload.contenders.append(Contender("C, one core", in_c, inputs, 2e-4, jitted=False))
    return workload


def kepler_batch(full: bool) -> Workload:
    ends = systems.orbits(4096, 0), systems.orbits(4096, 500 * KEPLER.dt)
    variants = ["no projection", "Orthogonal"] * full
    return forward("Kepler, 4,096 members", KEPLER, 500, ends, (2e-3, 0.1), variants)


def burgers(full: bool) -> Workload:
    cells, steps = 65_536, 500
    system, u0 = systems.burgers_system(cells)
    ends = u0, systems.exact_burgers(cells, steps * system.dt)
    return forward(
        "Burgers, 65,536 cells", system, steps, ends, (1e-8, 1e-8), [*VARIANTS][:-1] * full
    )


def rough(name: str, shape: tuple[int, ...], steps: int, variants: list[str]) -> Workload:
    """Rough data, which need a correction at every step; the smooth pulse hardly ever does."""
    system, u0 = systems.burgers_system(shape[-1])
    u0 = u0 * (1 + 0.1 * np.random.default_rng(0).normal(size=shape))
    finer = ours(system._replace(dt=system.dt / 4), 4 * steps, u0.ndim == 2, conserve=None)
    ends = u0, np.asarray(finer(u0, system.args))
    return forward(name, system, steps, ends, (0.01, 0.01), variants)


def rough_burgers(full: bool) -> Workload:
    return rough("Burgers, 65,536 cells, rough", (65_536,), 100, [*VARIANTS][1:4] * full)


def short_burgers(full: bool) -> Workload:
    return rough("Burgers, 256 cells, rough", (256,), 100, [])


def burgers_batch(full: bool) -> Workload:
    return rough("Burgers, 1,024 members of 32 cells, rough", (1024, 32), 20, [])


def gradient(name: str, y0: np.ndarray, steps: int) -> Workload:
    """The gradient of Σ y(t1) in y0 and the parameters, checked by central differences."""
    batch, inputs = y0.ndim == 2, (jnp.asarray(y0), jnp.asarray(RIGID_BODY.args))

    def gradient_of(final: Callable) -> Callable:
        return jax.grad(lambda y0, args: jnp.sum(final(y0, args)), (0, 1))

    def error_of(final: Callable) -> Callable:
        move, loss = 1e-8, jax.jit(lambda y0, args: jnp.sum(final(y0, args)))
        ahead, behind = (loss(*(x + sign * move for x in inputs)) for sign in (1, -1))
        slope = (ahead - behind) / (2 * move)
        return lambda gradients: abs(sum(np.sum(part) for part in gradients) / slope - 1)

    mine, plain = ours(RIGID_BODY, steps, batch), rivals.diffrax_fixed(RIGID_BODY, steps)
    theirs = {"Diffrax": plain}
    keep_all = diffrax.RecursiveCheckpointAdjoint(steps)
    theirs["Diffrax, all checkpoints"] = rivals.diffrax_fixed(RIGID_BODY, steps, adjoint=keep_all)
    theirs = {label: rivals.vmapped(solve) if batch else solve for label, solve in theirs.items()}
    # Diffrax's reverse mode raises under shard_map, so its batch stays on one device.
    gradients = {label: gradient_of(solve) for label, solve in theirs.items()}
    their_error = error_of(theirs["Diffrax"])
    contenders = [Contender("qojax", gradient_of(mine), inputs, 1e-4, error=error_of(mine))]
    contenders += [Contender(k, g, inputs, 1e-4, rival=True) for k, g in gradients.items()]
    return Workload(name, steps * (len(y0) if batch else 1), contenders, their_error)


def gradient_single(full: bool) -> Workload:
    return gradient("gradient, one trajectory", systems.rigid_bodies(1, 0)[0], 10_000)


def gradient_batch(full: bool) -> Workload:
    return gradient("gradient, 1,024 members", systems.rigid_bodies(1024, 0), 100)


def kdv(full: bool) -> Workload:
    runs = stiff.contenders()
    for run in runs.values():
        run()  # compiles
    contenders = [
        Contender(k, run, (), 0.004, jitted=False, rival=k != "qojax") for k, run in runs.items()
    ]
    return Workload("KdV soliton, equal error", 1, contenders, stiff.error)


WORKLOADS = {
    function.__name__: function
    for function in (
        rigid_single,
        rigid_batch,
        kepler_batch,
        gradient_single,
        gradient_batch,
        burgers,
        rough_burgers,
        short_burgers,
        burgers_batch,
        kdv,
    )
}
