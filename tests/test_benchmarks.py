"""The benchmarks' bookkeeping. Nothing here depends on a time."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import agreement, devices, kernels, report
from benchmarks.measure import Contender, Workload, measure


def _rows(backend, times):
    where = {"backend": backend, "dtype": "float32", "kind": "members", "contender": "qojax"}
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


def test_a_backend_that_differs_or_drifts_is_found_out():
    check = agreement.Check("", None, np.ones(1, np.float32), 1e-4)
    sound = {"ok": np.array([True]), "drift": 1e-7, "result": np.ones(2), "gradient": np.ones(2)}
    faults = {"ok": False, "drift": 1e-4, "result": np.nan, "gradient": np.array([1, 1.001])}
    assert agreement.compare(check, sound, sound)["agrees"]
    for name, value in faults.items():
        assert not agreement.compare(check, sound | {name: value}, sound)["agrees"]


def test_loops_and_waits_are_read_from_a_compiled_program():
    def nested(y):
        burst = lambda y: jax.lax.fori_loop(0, 16, lambda _, y: jnp.sin(y) + y[::-1], y)
        return jax.lax.while_loop(lambda y: y[0] < 9, burst, y)

    text = jax.jit(nested).lower(jnp.ones(4096)).compile().as_text()
    outer, inner = kernels.loops(text)
    assert (outer.path, outer.waits, inner.path, inner.waits) == ((None,), 1, (None, 16), 0)
    assert inner.kernels > 0
