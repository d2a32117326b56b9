"""Random systems built to have known invariants: a solve holds them all, or says that it failed.

QOJAX_CASES=10000 runs the long version.
"""

import functools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qojax

CASES = int(os.environ.get("QOJAX_CASES", 400))


class Setup(NamedTuple):
    entries: int
    invariants: int  # nonlinear ones
    method: str
    projection: qojax.Projection = qojax.QuasiOrthogonal()
    adaptive: bool = False
    dtype: type = np.float64


SETUPS = {
    "small": Setup(4, 1, "RK44"),
    "qr": Setup(6, 1, "DP75", qojax.QuasiOrthogonal("qr")),
    "many stages": Setup(20, 1, "SSPRK104"),
    "long": Setup(150, 1, "RK44"),
    "two": Setup(7, 2, "RK44"),
    "adaptive": Setup(7, 2, "Tsit5", adaptive=True),
    "float32": Setup(5, 1, "Heun33", dtype=np.float32),
    "orthogonal": Setup(5, 2, "RK33", qojax.Orthogonal()),
    "directional": Setup(5, 1, "RK44", qojax.Directional()),
    "relaxation": Setup(5, 1, "RK44", qojax.Relaxation()),
}


def linear(t, y, args):
    return args["d"] @ y


def nonlinear(t, y, args):
    x = y / args["size"]
    return args["factor"] * (
        args["quadratic"] @ x @ x + args["bump"] * (x**4 / 4 + jnp.cos(x)).sum()
    )


def f(t, y, args):
    """A skew form of the gradients keeps each invariant, and d·y since it is built across d."""
    x, frames = y / args["size"], args["frames"]
    gradients = 2 * args["quadratic"] @ x + args["bump"] * (x**3 - jnp.sin(x))
    if len(gradients) == 1:
        return args["size"] * args["rate"] * (args["skew"] @ gradients[0])
    turns = jnp.cross(frames @ gradients[0], frames @ gradients[1])
    return args["size"] * args["rate"] * jnp.tensordot(turns, frames)


def _system(seed, setup, size, factor, rate):
    random, entries = np.random.default_rng(seed), setup.entries
    d, skew, root = (random.normal(size=(entries,) * n) for n in (1, 2, 2))
    d /= np.linalg.norm(d)
    across = np.eye(entries) - np.outer(d, d)
    shift = random.choice([0, 0.5]) * np.eye(entries)
    args = {"d": d, "size": size, "factor": factor, "rate": rate, "bump": random.choice([0.0, 1.0])}
    y0 = size * random.normal(size=entries) * random.choice([1, 1, 1e-3])
    roots = [root, random.normal(size=root.shape)][: setup.invariants]
    args["quadratic"] = [root @ root.T / entries - shift for root in roots]
    args["skew"] = across @ (skew - skew.T) @ across / entries**0.5
    args["frames"] = random.normal(size=(2, 3, entries)) @ across / (4 * entries) ** 0.5
    # A second invariant may be nearly a copy of the first.
    first, apart = args["quadratic"][0], random.choice([1, 10 ** random.uniform(-9, 0)])
    args["quadratic"] = [first + apart * (other - first) for other in args["quadratic"]]
    return {name: np.array(x, setup.dtype) for name, x in args.items()}, y0.astype(setup.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _solve(setup, args, y0, step):
    tolerance = jnp.minimum(step, 1e-2)
    keeps_linear = setup.projection.capacity(qojax.RK44) is not None
    return qojax.solve(
        f,
        (0, 30 * step / args["rate"].astype(float)),
        y0,
        args=args,
        conserve=nonlinear if keeps_linear else [nonlinear, linear],
        method=setup.method,
        projection=setup.projection,
        save_at="steps",
        throw=False,
        **({"rtol": tolerance, "max_steps": 2000} if setup.adaptive else {"steps": 30}),
    )


def _assert_held(args, y0, solution):
    """A failed solve's last state is on the manifold too."""
    eps, entries = np.finfo(y0.dtype).eps, len(y0)
    args = {name: x.astype(float) for name, x in args.items()}
    y0, y = np.asarray(y0, float), np.asarray(solution.y_final, float)
    reach = max(np.linalg.norm(y), np.linalg.norm(y0))
    x, stiffest = reach / args["size"], np.linalg.norm(args["quadratic"], 2, axis=(1, 2))
    terms = args["factor"] * (stiffest * x**2 + args["bump"] * (x**4 + entries))
    assert np.all(abs(nonlinear(0, y, args) - nonlinear(0, y0, args)) <= 40 * eps * terms)
    # Rounding at the largest state stays, and a long correction may use a slope as faint as 1e-4.
    largest = np.nanmax(np.linalg.norm(np.asarray(solution.ys, float), axis=1))
    correction = float(solution.stats.max_correction)
    allowed = 300 * largest + 1e5 * correction
    assert abs(linear(0, y - y0, args)) <= eps * allowed


@pytest.mark.parametrize("name", SETUPS)
@settings(max_examples=CASES // len(SETUPS))
@given(seed=st.integers(0, 2**32))
@example(seed=1_203_034_168)  # in float32, G is mostly a constant and ∇G is tiny beside it
@example(seed=2182)  # the same with many stages, whose faint slopes are noisy
@example(seed=97_914_707)  # relaxed steps so short that they barely reach G
@example(seed=8_152_137)  # in float32, a step blows up until the size of G's terms overflows
def test_success_means_every_invariant_is_held(name, seed):
    setup = SETUPS[name]
    decades = np.random.default_rng([seed, 1]).uniform([-12, -12, -9, -9], [12, 12, 9, 0.5])
    size, factor, rate, step = 10.0 ** (decades / (1 if setup.dtype is np.float64 else 2))
    args, y0 = _system(seed, setup, size, factor, rate)
    solution = _solve(setup, args, y0, step)
    assert solution.ok or step > 0.01
    _assert_held(args, y0, solution)


def test_a_step_that_blows_up_is_not_judged_by_its_own_size():
    args, y0 = _system(6556, SETUPS["many stages"], 1.0, 1.0, 1.0)
    solution = _solve(SETUPS["many stages"], args, y0, 1.0)
    assert not solution.ok
    _assert_held(args, y0, solution)
