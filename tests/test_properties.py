"""Random systems built to have known invariants: a solve holds them all, or says that it failed.

QOJAX_CASES=10000 runs the long version.
"""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import EPS

import qojax

CASES = int(os.environ.get("QOJAX_CASES", 400))
SETUPS = [(4, "RK44", "auto"), (6, "DP75", "qr"), (20, "SSPRK104", "auto"), (5, "Heun33", "auto")]


def nonlinear(t, y, args):
    x = y / args["size"]
    quartic = x @ args["quadratic"] @ x + args["bump"] * jnp.sum(x**4 / 4 + jnp.cos(x))
    return args["factor"] * quartic


def f(t, y, args):
    """S ∇H with S skew keeps H, and with d in the null space of S keeps d·y."""
    x = y / args["size"]
    gradient = 2 * args["quadratic"] @ x + args["bump"] * (x**3 - jnp.sin(x))
    return args["size"] * args["rate"] * (args["skew"] @ gradient)


def _system(seed, entries, size, factor, rate):
    random = np.random.default_rng(seed)
    d, skew, quadratic = (random.normal(size=(entries,) * n) for n in (1, 2, 2))
    d /= np.linalg.norm(d)
    across = np.eye(entries) - np.outer(d, d)
    args = {
        "skew": across @ (skew - skew.T) @ across / entries**0.5,
        "quadratic": quadratic @ quadratic.T / entries - random.choice([0, 0.5]) * np.eye(entries),
        "bump": random.choice([0.0, 1.0]),
    }
    y0 = size * random.normal(size=entries) * random.choice([1, 1, 1e-3])
    return args | {"size": size, "factor": factor, "rate": rate}, y0, d


def _powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@pytest.mark.parametrize(("entries", "method", "basis"), SETUPS)
@settings(max_examples=CASES // len(SETUPS))
@given(
    seed=st.integers(0, 2**32),
    size=_powers_of_ten(-12, 12),
    factor=_powers_of_ten(-12, 12),
    rate=_powers_of_ten(-9, 9),
    step=_powers_of_ten(-9, 0.5),
)
def test_success_means_every_invariant_is_held(
    entries, method, basis, seed, size, factor, rate, step
):
    args, y0, d = _system(seed, entries, size, factor, rate)
    options = {"method": method, "projection": qojax.QuasiOrthogonal(basis), "throw": False}
    solution = qojax.solve(
        f, (0, 30 * step / rate), y0, args=args, conserve=nonlinear, steps=30, **options
    )
    assert solution.ok or step > 0.01

    # A failed solve's last state is on the manifold too.
    y = np.asarray(solution.y_final)
    reach = max(np.linalg.norm(y), np.linalg.norm(y0))
    x = reach / size
    terms = factor * (np.linalg.norm(args["quadratic"], 2) * x**2 + args["bump"] * (x**4 + entries))
    assert abs(nonlinear(0, y, args) - nonlinear(0, y0, args)) <= 40 * EPS * terms
    assert abs(d @ (y - y0)) <= 1000 * EPS * reach


def test_a_step_that_blows_up_is_not_judged_by_its_own_size():
    args, y0, _ = _system(6556, 20, 1.0, 1.0, 1.0)
    options = {"method": "SSPRK104", "projection": qojax.QuasiOrthogonal("auto"), "throw": False}
    solution = qojax.solve(f, (0, 30), y0, args=args, conserve=nonlinear, steps=30, **options)
    assert not solution.ok
    assert abs(nonlinear(0, solution.y_final, args) - nonlinear(0, y0, args)) < 1e-12
