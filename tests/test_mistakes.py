"""Each mistake gets an error that names the argument; each harmless liberty simply works."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from systems import circle, rotation, squared_norm

import qojax

GOOD = {"f": rotation, "t_span": (0, 1), "y0": [1, 0], "args": (1.0, 0.0), "dt": 0.1}
LARGE = {"f": lambda t, y, _: -y, "y0": np.ones(10**6), "dt": 1e-8}
MISTAKES = [
    ({"y0": [np.nan, 0]}, "`y0`.*finite"),
    ({"y0": {"q": np.inf}}, "`y0`.*finite"),
    ({"y0": "one"}, "`y0`.*numbers"),
    ({"y0": [[1, 2], [3]]}, "`y0`.*equally long"),
    ({"y0": None}, "`y0` is empty"),
    ({"domain": [(0, None), (0, None)]}, "`domain`.*not a pair for each entry"),
    ({"mass": lambda t, y: y}, "`mass` takes a time"),
    ({"mass": 1j}, "`mass` is complex"),
    ({"t_span": (0, np.inf)}, "`t_span`.*finite"),
    ({"t_span": np.linspace(0, 1, 5)}, "`t_span`.*`save_at`"),
    ({"dt": np.nan}, "`dt`.*finite"),
    ({"dt": 0}, "`dt` is 0"),
    ({"dt": 1e-300}, "`dt` asks for 1e\\+300 steps.*larger"),
    ({"steps": 10}, "Both `dt` and `steps`"),
    ({"dt": None, "steps": 2.5}, "`steps`.*positive integer"),
    ({"dt": None, "steps": 5, "rtol": 1e-3}, "`steps`.*`rtol`"),
    ({"rtol": -1}, "`rtol`.*not negative"),
    ({"atol": [1e-3] * 3}, "`atol`.*shaped like `y0`"),
    ({"f": lambda t, y: y}, "`f` takes \\(t, y\\).*\\(t, y, args\\)"),
    ({"conserve": [squared_norm, lambda y: y]}, "`conserve\\[1\\]` takes \\(y\\)"),
    ({"conserve": 1.0}, "`conserve`.*function"),
    ({"f": lambda t, y, _: y[:1]}, "`f` returned shape \\(1,\\).*\\(2,\\)"),
    ({"f": lambda t, y, _: None}, "`f` returned"),
    ({"f": lambda t, y, _: 1j * y}, "`f` returned complex.*Make `y0` complex"),
    ({"f": lambda t, y, _: np.sin(y)}, "`f`.*test_mistakes.py.*jax.numpy"),
    ({"f": lambda t, y, _: y if t > 0 else -y}, "`f`.*jnp.where"),
    ({"dissipate": lambda t, y, _: 1j * y[0]}, "`dissipate` returned a complex"),
    ({"event": lambda t, y, _: y[0] < 0}, "`event` returned a truth value"),
    ({"event": lambda t, y, _: y}, "`event` returned 2 numbers"),
    ({"save_at": [0.5, 0.2]}, "`save_at` is not sorted"),
    ({"save_at": [0.5, 2]}, "`save_at`.*outside `t_span`"),
    ({"save_at": "all"}, '`save_at`.*"steps"'),
    ({"save_at": [0.5], "diagnostics": True}, "`diagnostics`.*steps"),
    ({"method": "RK45x"}, "`method`"),
    ({"method": "RK44", "rtol": 1e-6}, "`method` RK44 has no error estimate"),
    ({"method": "ARK324"}, "`method`.*Split"),
    ({"projection": qojax.Orthogonal}, "`projection`.*instance"),
    ({"projection": qojax.QuasiOrthogonal(scale=[1, 0])}, "`scale`.*positive"),
    (LARGE | {"checkpoints": 10**8}, "`checkpoints` asks for 7.* GiB"),
    ({"t_eval": [0.5]}, "no option `t_eval`. Use `save_at`"),
    ({"conserved": None}, "Did you mean `conserve`"),
    ({"method": "Radau"}, "nearest is 'ESDIRK436'"),
    ({"f": lambda t, y, rate, damping: y}, "`args` comes as one value"),
    ({"args": None}, "Pass its parameters as `args`"),
    ({"save_at": range(10**14)}, "`save_at` asks for [\\d,.]+ GiB"),
    (LARGE | {"save_at": "steps"}, "`save_at` asks for [\\d,.]+ GiB"),
]


@pytest.mark.parametrize(("change", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistake(change, message):
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        qojax.solve(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0s": 1.0}, "`y0s`.*leading axis"),
        ({"args_axes": 0}, "`args_axes`"),
        ({"devices": 2}, "`devices`"),
        ({"saveat": None}, "no option `saveat`"),
    ],
)
def test_mistake_in_a_batch(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qojax.solve_batch(
            **{"f": rotation, "t_span": (0, 1), "y0s": np.eye(2), "args": (1, 0)} | change
        )


def test_time_and_state_in_the_order_of_odeint_get_a_warning():
    with pytest.warns(UserWarning, match="The time comes first"):
        qojax.solve(lambda y, t, args: -y, (0, 1), 1.0, steps=1)


def _as_list(t, y, args):
    return [-args * y[1], args * y[0]]


@pytest.mark.parametrize(
    "y0", [[1, 0], (1.0, 0), np.array([1, 0]), pandas.Series([1.0, 0.0]), jnp.array([1, 0])]
)
def test_ways_to_write_a_state(y0):
    solution = qojax.solve(
        _as_list, np.array([0, 1]), y0, args=1, steps=np.int64(100), method="rk44"
    )
    assert solution.ys.shape == (1, 2) and solution.ys.dtype == np.float64
    assert_allclose(solution.y_final, circle(1), atol=1e-9)


def test_32_bit_mode_and_import_in_a_fresh_process():
    program = """
import warnings, jax, numpy as np
before = dict(jax.config.values)
import qojax
assert all(jax.config.values[name] == value for name, value in before.items())
f, g = lambda t, y, _: [-y[1], y[0]], lambda t, y, _: y @ y
for y0, count in ((np.float32([1, 0]), 0), (np.float64([1, 0]), 1)):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ys = qojax.solve(f, (0, 100), y0, conserve=g, dt=0.01, save_at="steps").ys
    assert [("jax_enable_x64" in str(w.message)) for w in caught] == [True] * count, caught
    assert ys.dtype == np.float32 and ys.shape == (10001, 2)
    assert np.abs((np.float64(ys) ** 2).sum(1) - 1).max() < 4 * np.finfo(np.float32).eps
ts = np.linspace(0, 2, 9)
fit = qojax.fit(lambda t, y, k: -k * y, ts, np.exp(-1.5 * ts), args=1.0, y0=np.float32(1), dt=0.05)
assert fit.converged and abs(fit.args - 1.5) < 1e-4
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
