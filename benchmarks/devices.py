"""The same workloads on every backend that JAX finds: `python -m benchmarks.devices`."""

import argparse
import contextlib
import json
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from . import scaling, use_every_core
from .measure import measure

SIZES = {"members": [1, 100, 10_000, 1_000_000], "cells": [64, 1024, 32_768, 1_000_000]}


def backends() -> dict[str, list]:
    found = {}
    for name in ("cpu", "gpu", "tpu"):
        with contextlib.suppress(RuntimeError):
            found[name] = jax.local_devices(backend=name)
    return found


def run(sizes: dict[str, list[int]], dtypes: tuple = (np.float32, np.float64)) -> list[dict]:
    """Rigid bodies by members and Burgers by cells, in nanoseconds a step and member or cell."""
    rows = []
    for backend, devices in backends().items():
        for dtype in dtypes:
            for kind, counts in sizes.items():
                for size in counts:
                    steps = int(np.clip(2e7 // size, 20, 2000))
                    with jax.default_device(devices[0]):
                        if kind == "members":
                            workload = scaling.bodies(size, steps, dtype, devices=devices)
                        else:
                            workload = scaling.grid(size, steps, dtype)
                        (row,) = measure(workload, rounds=3, patience=0.5)
                    where = {"backend": backend, "dtype": np.dtype(dtype).name, "kind": kind}
                    rows.append(where | {"size": size, "ns": row["ns"], "error": row["error"]})
    return rows


def _curves(rows: list[dict]) -> dict[tuple[str, str], dict[str, dict[int, float]]]:
    curves: dict = {}
    for row in rows:
        by_backend = curves.setdefault((row["kind"], row["dtype"]), {})
        by_backend.setdefault(row["backend"], {})[row["size"]] = row["ns"]
    return curves


def crossover(cpu: dict[int, float], other: dict[int, float]) -> int | None:
    """The smallest measured size from which on `other` is faster."""
    last_loss = max((size for size in cpu if other[size] >= cpu[size]), default=0)
    return min((size for size in cpu if size > last_loss), default=None)


def report(rows: list[dict]) -> str:
    lines = ["| workload | backend | ns a step and member or cell, by size |", "|---|---|---|"]
    verdicts = []
    for (kind, dtype), by_backend in _curves(rows).items():
        for backend, curve in by_backend.items():
            figures = "; ".join(f"{size:,}: {ns:.1f}" for size, ns in curve.items())
            lines.append(f"| {kind}, {dtype} | {backend} | {figures} |")
            if backend != "cpu":
                size = crossover(by_backend["cpu"], curve)
                when = f"is faster from {size:,} {kind}" if size else f"never overtakes by {kind}"
                verdicts.append(f"In {dtype} the {backend.upper()} {when}.")
    return "\n".join([*lines, "", *(verdicts or ["No GPU was found: this is the CPU half."])])


def plot(rows: list[dict]) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = dict(zip(SIZES, figure.subplots(1, 2), strict=True))
    for (kind, dtype), by_backend in _curves(rows).items():
        for backend, curve in by_backend.items():
            axes[kind].loglog(list(curve), list(curve.values()), "o-", label=f"{backend}, {dtype}")
        axes[kind].set(xlabel=kind, ylabel=f"ns a step and {kind[:-1]}")
        axes[kind].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    use_every_core()
    rows = run(SIZES)
    (folder / "devices.json").write_text(json.dumps(rows, indent=1))
    plot(rows).savefig(folder / "devices.png")
    print(report(rows))


if __name__ == "__main__":
    main()
