import importlib
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

from qojax import plot

plt.switch_backend("agg")
TS = np.linspace(0, 10, 21)
CIRCLE = np.stack([np.cos(TS), np.sin(TS)], axis=-1)
SPIRAL = CIRCLE * np.sqrt(1 + 1e-3 * TS)[:, None]
STEPS = 0.5 ** np.arange(1, 15)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def run(ys, ts=TS):
    return SimpleNamespace(ts=ts, ys=ys)


def energy(t, y, args):
    return args * jnp.sum(y**2)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_drift_shows_the_change():
    ax = plot.drift(run(SPIRAL), energy, args=-2.0, label="plain")
    assert plot.drift(run(CIRCLE), energy, args=-2.0, label="projected", ax=ax, ls=":") is ax
    plain, projected = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(plain, 2e-3 * TS, atol=1e-14)
    assert (projected > 0).all() and (projected < 1e-15).all()
    assert legend(ax) == ["plain", "projected"] and ax.get_yscale() == "log"
    ax.figure.canvas.draw()


def test_signed_relative_drift():
    ax = plot.drift(run(SPIRAL), energy, args=-2.0, relative=True, log=False)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -1e-3 * TS, atol=1e-14)
    assert ax.get_yscale() == "linear" and ax.get_legend() is None


def test_drift_of_several_invariants_of_a_pytree_that_stopped_early():
    reached = np.where(TS < 5, 1, np.nan)

    def both(t, y, args):
        return jnp.array([y["q"], y["p"]])

    solution = run({"q": SPIRAL[:, 0] * reached, "p": SPIRAL[:, 1] * reached}, TS * reached)
    ax = plot.drift(solution, [both, lambda t, y, args: 0.0], label="run", relative=True)
    assert legend(ax) == ["run: both[0]", "run: both[1]", "run: G"]
    assert all(np.isfinite(line.get_xydata()).all(1).sum() == 10 for line in ax.lines)
    ax.figure.canvas.draw()


def test_each_member_of_a_batch_drifts_from_its_own_start():
    ax = plot.drift(run(np.stack([SPIRAL, 2 * SPIRAL]), np.stack([TS, TS])), energy, args=1.0)
    expected = np.concatenate([1e-3 * TS, [np.nan], 4e-3 * TS])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-14)


@pytest.mark.parametrize(
    "errors, slope",
    [
        (STEPS**2, 2),
        (np.maximum(STEPS**5, 1e-16), 5),
        (STEPS**5 + 1e-15 / STEPS, 5),
        (np.float32(STEPS**3 + 5e-6), 3),
        (np.where(STEPS > 0.2, np.nan, np.where(STEPS < 1e-3, 0, STEPS**4)), 4),
        (0.027 + 0 * STEPS, 0),
    ],
)
def test_slopes_ignore_round_off_and_failed_runs(errors, slope):
    (text,) = legend(plot.convergence(STEPS, errors))
    assert float(text.removeprefix("slope ")) == pytest.approx(slope, abs=0.15)


def test_convergence_labels_and_floor():
    errors = {"a": np.maximum(STEPS, 1e-2)[::-1], "b": np.full(14, 1e-3)}
    ax = plot.convergence(STEPS[::-1], errors, floor=1e-2, marker="s")
    assert legend(ax) == ["a (slope 1.00)", "b"]
    assert ax.get_xscale() == ax.get_yscale() == "log"


@pytest.mark.parametrize(
    "ys", [CIRCLE, {"a": CIRCLE[:, 0], "b": CIRCLE[:, 1]}, np.exp(1j * TS), CIRCLE[:, None]]
)
def test_phase_portrait_flattens_the_state(ys):
    ax = plot.phase_portrait(run(ys))
    np.testing.assert_allclose(ax.lines[0].get_xydata(), CIRCLE)
    assert ax.get_ylabel() == ("Im y[0]" if np.iscomplexobj(ys) else "y[1]")


def test_phase_portrait_of_a_batch_in_three_dimensions():
    helix = np.column_stack([CIRCLE, TS])
    ax = plot.phase_portrait(run(np.stack([helix, -helix]), np.stack([TS, TS])), (1, 0, 2))
    np.testing.assert_allclose(ax.lines[0].get_data_3d()[2], [*TS, np.nan, *-TS])
    assert (ax.get_xlabel(), ax.get_zlabel()) == ("y[1]", "y[2]")


def test_work_precision():
    runs = {"a": ([100, 10], [1e-6, 1e-2]), "b": ([1, 2, 3], [np.nan, 1e-1, 1e-3])}
    ax = plot.work_precision(runs, work_label="seconds")
    assert legend(ax) == ["a", "b"] and ax.get_xlabel() == "seconds"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[10, 1e-2], [100, 1e-6]])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: plot.drift(run(CIRCLE[:1], TS[:1]), energy), "save_at"),
        (lambda: plot.drift(run(CIRCLE), ()), "`invariant`"),
        (lambda: plot.convergence([1, 2], [1]), "`step_sizes` and `errors`"),
        (lambda: plot.phase_portrait(run(CIRCLE), (0, 2)), "`components`"),
        (lambda: plot.phase_portrait(run(CIRCLE), (0,)), "`components`"),
        (lambda: plot.phase_portrait(run(CIRCLE), (0, 1, 0), ax=plt.gca()), "3d"),
        (lambda: plot.work_precision([([1], [1])]), "`runs`"),
        (lambda: plot.work_precision({"a": ([1, 2], [1])}), r"`runs\['a'\]`"),
    ],
)
def test_mistakes_name_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "qojax.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("qojax.plot")
