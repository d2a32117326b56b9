"""Count the kernels and host waits in a step on an H100, with no GPU. Counts are not times.

pip install --no-deps --target DIR jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
python -m benchmarks.kernels DIR
"""

import argparse
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import qojax
from qojax._fit import objective, problem, shooting

from . import rivals, systems

_H100 = {  # the 80 GB SXM model, in the terms of XLA's `GpuDeviceInfoProto`
    **{"core_count": 132, "fpus_per_core": 128, "clock_rate_ghz": 1.98, "threads_per_warp": 32},
    **{"threads_per_block_limit": 1024, "threads_per_core_limit": 2048},
    **{"registers_per_block_limit": 2**16, "registers_per_core_limit": 2**16},
    **{"shared_memory_per_block": 48 * 1024, "shared_memory_per_block_optin": 227 * 1024},
    **{"shared_memory_per_core": 228 * 1024, "l2_cache_size": 50 * 2**20},
    **{"memory_bandwidth": 3_352_320_000_000, "device_memory_size": 84_942_979_072},
    **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65_535, "block_dim_limit_z": 65_535},
    **{"thread_dim_limit_x": 1024, "thread_dim_limit_y": 1024, "thread_dim_limit_z": 64},
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    **dict.fromkeys(("driver_version", "runtime_version"), '"12.8.0"'),
    **{"compile_time_toolkit_version": '"12.8.0"', "dnn_version": '"9.10.0"'},
}
_LAUNCHES = "fusion", "custom-call", "copy", "sort"
_MEMBERS, _STEPS = 65_536, 1000


class Loop(NamedTuple):
    """What one pass of its body costs, without the loops and branches inside."""

    path: tuple[int | None, ...]  # the passes of the loops round it, and its own; None if unknown
    kernels: int
    waits: int  # loops of unknown length and branches inside, and its own test


def loops(hlo: str) -> list[Loop]:
    """Read the text of a compiled program."""
    blocks = re.finditer(r"^(ENTRY )?%?([\w.-]+) .*\{$((?:\n  .*)*)", hlo, re.MULTILINE)
    bodies = {"ENTRY" if x[1] else x[2]: x[3].splitlines() for x in blocks}

    def instructions(name: str) -> Iterator[tuple[str, str]]:
        for line in bodies[name]:
            found = re.search(r"[\])}] ([a-z-]+)\(", line)
            if found and found[1] == "call":
                yield from instructions(line.split("to_apply=%")[1].split(",")[0])
            elif found:
                yield found[1], line

    def below(name: str, path: tuple) -> Iterator[Loop]:
        for line in (line for kind, line in instructions(name) if kind == "while"):
            body = line.split("body=%")[1].split(",")[0]
            own = [*instructions(body)]
            waits = sum(
                kind == "conditional" or (kind == "while" and not _passes(x)) for kind, x in own
            )
            kernels = sum(kind in _LAUNCHES for kind, _ in own)
            yield Loop((*path, _passes(line)), kernels, waits + (not _passes(line)))
            yield from below(body, (*path, _passes(line)))

    return list(below("ENTRY", ()))


def _passes(line: str) -> int | None:
    found = re.search(r"known_trip_count\W+n\W+(\d+)", line)
    return found and int(found[1])


def programs() -> Iterator[tuple[str, str, Callable, tuple]]:
    """Yield the workload, the contender, its function and the shape of its input."""
    system, batch = systems.RIGID_BODY, (_MEMBERS, 3)

    def ours(system: systems.System = system, **options: Any) -> Callable:
        options |= {"args": system.args, "conserve": system.conserve, "throw": False}
        return lambda y0: qojax.solve(system.f, (0, _STEPS * system.dt), y0, **options).y_final

    def gradient(solve: Callable) -> Callable:
        return jax.grad(lambda y0s: jnp.sum(jax.vmap(solve)(y0s) ** 3))

    def fixed(system: systems.System = system, **options: Any) -> Callable:
        return lambda y0: rivals.diffrax_fixed(system, _STEPS, **options)(y0, system.args)

    def adaptive(adjoint: Any) -> Callable:
        own = system._replace(f=lambda t, y, _: system.f(t, y, system.args))
        options = {"adjoint": adjoint, "max_steps": 4096}
        solve = rivals.diffrax_adaptive(own, diffrax.Tsit5(), _STEPS * system.dt, **options)
        return lambda y0: solve(y0, 1e-6)

    forward, reverse = diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()
    for name, solve, plain, differentiable in (
        ("fixed", ours(steps=_STEPS), fixed(adjoint=forward), fixed()),
        ("adaptive", ours(rtol=1e-6, atol=1e-6), adaptive(forward), adaptive(reverse)),
    ):
        yield name, "qojax", jax.vmap(solve), batch
        yield name, "Diffrax", jax.vmap(plain), batch
        yield f"{name}, gradient", "qojax", gradient(solve), batch
        yield f"{name}, gradient", "Diffrax", gradient(differentiable), batch
    yield "adaptive, no atol", "qojax", jax.vmap(ours(rtol=1e-6)), batch
    yield "fit", "qojax", *_fit_jacobian(system)
    grid = systems.burgers_system(2**20)[0]
    yield "Burgers", "qojax", ours(grid, steps=_STEPS), (2**20,)
    yield "Burgers", "Diffrax", fixed(grid, adjoint=forward), (2**20,)


def _fit_jacobian(system: systems.System) -> tuple[Callable, tuple]:
    """Return the program that `fit` runs in each iteration, and the shape of the unknowns."""
    ts, observed = np.linspace(0, 10, 21), np.random.default_rng(0).normal(size=(256, 21, 3))
    given = system.f, ts, observed, observed[:, 0], {"conserve": system.conserve}
    defaults = {"observe": None, "sigma": None, "bounds": None, "fixed": False, "fit_y0": False}
    fit = problem.check_problem(*given, args=system.args, batch=True, segments=1, **defaults)
    whole = objective.Objective(fit, forward=True)
    stage = jax.tree.map(jnp.asarray, whole._stage)
    return lambda x: shooting._push(fit.model, stage, x, whole._seeds), fit.guess.shape


def h100(folder: Path) -> jax.Device:
    """Return a device that can be compiled for. JAX must not have done any work yet."""
    (plugin,) = folder.glob("jax_plugins/*/xla_cuda_plugin.so")
    os.environ["PJRT_NAMES_AND_LIBRARY_PATHS"] = f"cuda:{plugin}"
    tools = folder / "nvidia" / "cuda_nvcc"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={tools} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{{fields}}}'
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[
        0
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the CUDA plugin was installed")
    parser.add_argument("only", nargs="*", help="names of workloads; default: all")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array([h100(options.folder)]), "x"), jax.P())
    for workload, contender, function, shape in programs():
        if workload in (options.only or [workload]):
            lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, float, sharding=sharding))
            print(f"{workload}: {contender}")
            for path, kernels, waits in loops(lowered.compile().as_text() or ""):
                passes = f"{path[-1]} passes" if path[-1] else "a loop"
                print(f"{'  ' * len(path)}{passes}: {kernels} kernels, {waits} waits", flush=True)


if __name__ == "__main__":
    main()
