"""Check every backend that JAX finds against the CPU, and time it beside Diffrax: `make gpu`."""

import argparse
import contextlib
import itertools
import json
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure

from . import agreement, rivals, scaling, systems, use_every_core
from .measure import Contender, Workload, measure

SIZES = {"members": [1, 2**7, 2**14, 2**21], "cells": [2**6, 2**11, 2**16, 2**21]}
_DTYPES = "float32", "float64"


def backends() -> dict[str, list]:
    found = {}
    for name in ("cpu", "gpu", "tpu"):
        with contextlib.suppress(RuntimeError):
            found[name] = jax.local_devices(backend=name)
    return found


def _compiled(programs: Iterable[tuple[Callable, tuple]]) -> list[Callable]:
    """Compiling takes most of the time, and XLA can do it for several programs at once."""
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(jax.jit(f).lower(*inputs).compile) for f, inputs in programs]
    return [job.result() for job in jobs]


def check(devices: dict[str, Any], dtypes: tuple = _DTYPES) -> list[dict]:
    """Compare each device with the first, which is the CPU."""
    cases = [
        (x, dtype, name) for dtype in dtypes for x in agreement.checks(dtype) for name in devices
    ]
    programs = [(x.run, (jax.device_put(x.y0s, devices[name]),)) for x, _, name in cases]
    rows, first = [], {}
    for (x, dtype, name), (_, inputs), run in zip(
        cases, programs, _compiled(programs), strict=True
    ):
        found = jax.device_get(run(*inputs))
        row = agreement.compare(x, found, first.setdefault((x.name, dtype), found))
        rows.append(row | {"backend": name, "dtype": dtype})
    return rows


def _workload(devices: list, dtype: str, kind: str, size: int) -> Workload:
    steps, batch = int(np.clip(2e7 // size, 32, 2000)), kind == "members"
    workload = (scaling.bodies if batch else scaling.grid)(size, steps, dtype)
    system = systems.RIGID_BODY if batch else scaling.smooth_burgers(size, steps)[0]
    (ours,) = workload.contenders
    y0, theirs = ours.inputs[0], rivals.diffrax_fixed(system, steps, adjoint=diffrax.ForwardMode())
    place = spread = devices[0]
    if batch:
        theirs = rivals.vmapped(theirs)
    if batch and place.platform == "cpu":  # Diffrax needs a device for each core that it uses
        mesh = jax.sharding.Mesh(np.array(devices[: math.gcd(size, len(devices))]), "members")
        theirs, spread = (
            rivals.on_all_devices(theirs, mesh),
            jax.NamedSharding(mesh, jax.P("members")),
        )
    workload.contenders = [
        Contender(name, function, (jax.device_put(y0, where), system.args), bound, jitted=False)
        for name, function, where, bound in (
            ("qojax", ours.function, place, ours.tolerance),
            ("Diffrax", theirs, spread, 20 * ours.tolerance),  # it drifts, and so loses phase
        )
    ]
    return workload


def run(sizes: dict[str, list[int]], dtypes: tuple = _DTYPES) -> list[dict]:
    """Rigid bodies by members and Burgers by cells, in nanoseconds a step and member or cell."""
    found, names = backends(), ("backend", "dtype", "kind", "size")
    cases = [(*x, size) for x in itertools.product(found, dtypes, sizes) for size in sizes[x[-1]]]
    workloads = [_workload(found[backend], *rest) for backend, *rest in cases]
    contenders = [x for workload in workloads for x in workload.contenders]
    functions = _compiled((x.function, x.inputs) for x in contenders)
    for contender, function in zip(contenders, functions, strict=True):
        contender.function = function
    return [
        dict(zip(names, case, strict=True)) | {x: row[x] for x in ("contender", "ns", "error")}
        for case, workload in zip(cases, workloads, strict=True)
        for row in measure(workload, rounds=4, patience=1)
    ]


def _curves(rows: list[dict]) -> dict[tuple[str, str], dict[tuple[str, str], dict[int, float]]]:
    curves: dict = {}
    for row in rows:
        own = curves.setdefault((row["kind"], row["dtype"]), {})
        own.setdefault((row["contender"], row["backend"]), {})[row["size"]] = row["ns"]
    return curves


def crossover(cpu: dict[int, float], other: dict[int, float]) -> int | None:
    """The smallest measured size from which on `other` is faster."""
    last_loss = max((size for size in cpu if other[size] >= cpu[size]), default=0)
    return min((size for size in cpu if size > last_loss), default=None)


def report(rows: list[dict]) -> str:
    lines = ["| workload | contender | ns a step and member or cell, by size |", "|---|---|---|"]
    verdicts = []
    for (kind, dtype), own in _curves(rows).items():
        for (contender, backend), curve in own.items():
            figures = "; ".join(f"{size:,}: {ns:,.2f}" for size, ns in curve.items())
            lines.append(f"| {kind}, {dtype} | {contender}, {backend} | {figures} |")
            if contender == "qojax" and backend != "cpu":
                size = crossover(own["qojax", "cpu"], curve)
                when = f"is faster from {size:,} {kind}" if size else f"never overtakes by {kind}"
                verdicts.append(f"In {dtype} the {backend.upper()} {when}.")
    return "\n".join([*lines, "", *(verdicts or ["No GPU was found: this is the CPU half."])])


def plot(rows: list[dict]) -> Figure:
    curves = _curves(rows)
    figure = Figure(figsize=(9, 3.2 * -(-len(curves) // 2)), layout="constrained")
    for place, ((kind, dtype), own) in enumerate(curves.items()):
        axes = figure.add_subplot(-(-len(curves) // 2), 2, place + 1)
        for (contender, backend), curve in own.items():
            style = f"C{int(backend != 'cpu')}" + ("o-" if contender == "qojax" else "x:")
            axes.loglog(list(curve), list(curve.values()), style, label=f"{contender}, {backend}")
        axes.set(xlabel=kind, ylabel=f"ns a step and {kind[:-1]}", title=dtype)
        axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    use_every_core()
    devices = {name: found[0] for name, found in backends().items()}
    machine = f"JAX {jax.__version__} on {', '.join(x.device_kind for x in devices.values())}"
    checks = check(devices)
    print(text := f"{machine}\n\n{agreement.report(checks)}\n", flush=True)
    rows = run(SIZES)
    print(report(rows))
    (folder / "devices.md").write_text(f"{text}\n{report(rows)}\n")
    (folder / "devices.json").write_text(json.dumps({"checks": checks, "times": rows}, indent=1))
    plot(rows).savefig(folder / "devices.png")
    if not all(row["agrees"] for row in checks):
        sys.exit("A check failed: see the first table.")


if __name__ == "__main__":
    main()
