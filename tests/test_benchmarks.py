"""The benchmarks' bookkeeping. Nothing here depends on a time."""

import json

import jax.numpy as jnp
import pytest

from benchmarks import devices, report
from benchmarks.measure import Contender, Workload, measure


def _rows(backend, times):
    where = {"backend": backend, "dtype": "float32", "kind": "members"}
    return [where | {"size": 10**power, "ns": ns} for power, ns in enumerate(times)]


def test_report_for_two_backends_and_for_one():
    cpu = _rows("cpu", [100, 40, 30, 30])
    both = cpu + _rows("gpu", [90, 900, 20, 2])  # its win at one member does not last
    assert "GPU is faster from 100 members" in devices.report(both)
    assert len(devices.plot(both).axes[0].lines) == 2
    assert "never overtakes" in devices.report(cpu + _rows("gpu", [900] * 4))
    assert "No GPU was found" in devices.report(cpu)


def test_an_inaccurate_contender_is_refused(tmp_path):
    def workload(function):
        contenders = [Contender("doubling", function, (jnp.ones(3),), 1e-9, rival=True)]
        return Workload("double", 3, contenders, error=lambda y: jnp.abs(y - 2).max())

    with pytest.raises(AssertionError, match="misses its tolerance"):
        measure(workload(lambda y: 3 * y))
    curves = {"doubling": [(1.0, 1e-3), (2.0, 1e-6)]}
    rows = measure(workload(lambda y: 2 * y))
    report.write({"machine": "", "rows": rows, "work_precision": curves, "memory": {}}, tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["rows"][0]["speed"] == 1
    assert "| double | doubling |" in (tmp_path / "results.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 2
