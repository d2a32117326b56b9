"""Run the suite on the CPU, with nothing else running. It stops if a result is inaccurate."""

import argparse
import platform
from pathlib import Path

import diffrax
import jax

from . import (
    derivatives,
    events,
    first_call,
    fitting,
    many,
    mass,
    precision,
    report,
    scaling,
    structured,
    use_every_core,
    wide,
)
from .measure import measure
from .workloads import WORKLOADS

_OTHERS = {
    x.__name__.split(".")[-1]: x
    for x in (derivatives, first_call, many, events, structured, mass, fitting, scaling)
}


def main() -> None:
    everything = ["wide", *WORKLOADS, *_OTHERS, "precision", "memory"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"any of {', '.join(everything)}, or a case of the wide set; default: all",
    )
    parser.add_argument(
        "--brief", action="store_true", help="only the default strategy and Diffrax"
    )
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    options = parser.parse_args()
    if unknown := set(options.parts) - {*everything, *wide.CASES}:
        parser.error(f"unknown parts {sorted(unknown)}")

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    use_every_core()
    machine = (
        f"{platform.machine()}, {jax.device_count()} CPU devices, Python "
        f"{platform.python_version()}, JAX {jax.__version__}, Diffrax {diffrax.__version__}"
    )
    results: dict = {"machine": machine, "rows": [], "work_precision": {}, "memory": {}}
    parts = options.parts or everything
    for part in (name for asked in parts for name in (wide.CASES if asked == "wide" else [asked])):
        if part == "memory":
            results["memory"] = scaling.memory()
            print(results["memory"], flush=True)
        else:
            if part == "precision":
                rows, results["work_precision"] = precision.run(not options.brief)
            elif part in wide.CASES:
                rows = wide.run(part)
            elif part in WORKLOADS:
                rows = measure(WORKLOADS[part](not options.brief))
            else:
                rows = _OTHERS[part].run()
            results["rows"] += rows
            results["summary"] = wide.summary(results["rows"])
            print(report.table(rows), end="\n\n", flush=True)
        report.write(results, options.output)
    print(results.get("summary", ""))


if __name__ == "__main__":
    main()
