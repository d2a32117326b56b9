"""From three invariants to a million, beside Diffrax with no projection: RK44."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import qojax
from qojax import problems

from . import fields, rivals
from .measure import Contender, Workload, measure
from .systems import System


def _workload(
    name: str,
    p: problems.Problem | fields.Model,
    held: Sequence[Callable],
    dt: float,
    gradient: bool = False,
    steps: int = 100,
    default: bool = True,
) -> Workload:
    def ours(y0: jax.Array, args: Any, **options: Any) -> jax.Array:
        options = {"conserve": held, "dt": dt, "throw": False} | options
        return qojax.solve(p.f, (0, steps * dt), y0, args=args, **options).ys[0]

    def measured(solve: Callable) -> Callable:
        loss = lambda *inputs: jnp.sum(jnp.sin(solve(*inputs).real))  # noqa: E731
        return (lambda *x: jnp.stack(jax.grad(loss, 1)(*x))) if gradient else solve

    theirs = partial(rivals.diffrax_fixed, System(p.f, held, p.args, dt), steps)
    adjoint = diffrax.RecursiveCheckpointAdjoint(steps + 1) if gradient else diffrax.ForwardMode()
    solves: dict[str, Callable] = {"qojax": ours} if default else {}
    solves |= {"qojax, Orthogonal": partial(ours, projection=qojax.Orthogonal())}
    solves |= {"Diffrax": theirs(), "Diffrax, tuned": theirs(adjoint=adjoint)}
    inputs = p.y0, jax.tree.map(jnp.asarray, p.args)
    exact = jax.jit(measured(partial(ours, conserve=None, method="Tsit5")))(*inputs)
    levels = lambda y: jnp.concatenate([g(0.0, y, p.args).ravel() for g in held])  # noqa: E731
    return Workload(
        name,
        1,
        [
            Contender(label, measured(solve), inputs, 0.1, rival="Diffrax" in label)
            for label, solve in solves.items()
        ],
        error=lambda result: np.max(abs(result - exact)) / np.max(abs(exact)),
        drift=None if gradient else lambda y: np.max(abs(levels(y) - levels(p.y0))),
    )


def _spins(sites: int, everything: bool = False, **options: Any) -> Workload:
    p, name = problems.spin_chain(sites), f"{sites:,} spins"
    if everything:
        return _workload(f"{name}, with energy and total spin", p, p.conserve, 0.05, **options)
    return _workload(name, p, p.conserve[:1], 0.05, **options)


def _unitary(gradient: bool) -> Workload:
    p = problems.propagator(32)
    return _workload("32 × 32 unitary" + ", gradient" * gradient, p, p.conserve, 0.01, gradient)


def _chain(bonds: int) -> Workload:
    p = problems.rigid_chain(bonds)
    return _workload(f"{bonds:,} rigid bonds", p, p.conserve, 0.4 / bonds)


def _attitude() -> Workload:
    p = problems.attitude()
    return _workload("attitude matrix, 5,000 steps", p, p.conserve, 0.05, steps=5000)


def _toda() -> Workload:
    p = fields.toda_lattice(10_000)
    return _workload("10,000 Toda sites", p, p.conserve, 0.1)


def run() -> list[dict]:
    cases: list[Callable] = [_attitude, partial(_spins, 256), partial(_spins, 16_384)]
    cases += [partial(_spins, 1_000_000, default=False)]  # the default takes minutes
    cases += [partial(_spins, 16_384, True), partial(_unitary, False), partial(_unitary, True)]
    cases += [partial(_chain, 64), _toda]
    return [row for case in cases for row in measure(case(), patience=1)]
