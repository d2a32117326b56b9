"""What is compiled and imported, and when."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import circle, compilations, squared_norm

import qojax
from qojax._inputs import choices


def _turning():
    return lambda t, y, _: jnp.array([-y[1], y[0]])


@pytest.mark.parametrize("saving", [False, True])
def test_a_new_step_or_span_does_not_compile_again(saving):
    f, counts = _turning(), []
    for end, dt in ((1, 0.1), (1, 0.05), (7.5, 0.01)):
        times = [end / 3, end] if saving else None
        ys = qojax.solve(f, (0, end), [1.0, 0.0], conserve=squared_norm, dt=dt, save_at=times).ys
        assert_allclose(np.asarray(ys)[-1], circle(end), atol=dt**4)
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[-1]


def test_one_program_takes_easy_and_hard_steps():
    f, counts = _turning(), []
    for dt in (0.1, 2.0):
        y = qojax.solve(f, (0, 6), [1.0, 0.0], conserve=squared_norm, dt=dt).y_final
        growth = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], 1j * dt)
        counts.append(len(compilations))
        assert_allclose(y, circle(6 / dt * np.angle(growth)), atol=1e-13)
    assert counts[0] == counts[1]


def test_the_rank_of_dependent_invariants_is_not_compiled_for_if_it_must_fit(monkeypatch):
    def powers(t, y, args):
        return squared_norm(t, y, args) ** jnp.arange(1, 5)

    monkeypatch.delattr(choices, "_first_rank")
    y = qojax.solve(_turning(), (0, 1), [1.0, 0.0], conserve=powers, dt=0.1).y_final
    assert_allclose(y @ y, 1, rtol=1e-15)


def test_slow_libraries_are_imported_on_first_use():
    program = """
import sys, qojax
slow = {"optax", "llvmlite", "lineax", "scipy", "matplotlib", "diffrax"}
assert not slow & set(sys.modules), slow & set(sys.modules)
from qojax import Fit, fit
assert not slow & set(sys.modules) and fit is qojax.fit and "fit" in dir(qojax)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_folders_import_one_another_in_one_direction():
    root, imports = Path(qojax.__file__).parent, {}
    for path in root.rglob("*.py"):
        own = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(own) and node.module:
                imports.setdefault(own[0], set()).add(node.module.split(".")[0])
    order = list(graphlib.TopologicalSorter(imports).static_order())
    layers = ["_backend", "_stages", "_projection", "_loop", "_inputs", "_api", "_fit"]
    assert [name for name in order if name in layers] == layers


def test_only_compat_uses_the_internals_of_jax():
    paths = Path(qojax.__file__).parent.rglob("*.py")
    internal = r"jax\.(extend|interpreters|_src)|from jax import .*(extend|interpreters)"
    assert [x.name for x in paths if re.search(internal, x.read_text("utf-8"))] == ["compat.py"]
