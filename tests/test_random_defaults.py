"""Random problems with known solutions, solved with default options: right, or a failure.

QOJAX_CASES=5000 runs the long version.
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
from jax.scipy.special import erf

import qojax

CASES = int(os.environ.get("QOJAX_CASES", 250))
# The error allowed, in tolerances: it adds up over many steps, and estimates see little of a jump.
MULTIPLE = 1000
FRACTIONS = np.array([0.2, 0.55, 1.0])


class Setup(NamedTuple):
    forced: bool
    mode: str
    method: str | None = None
    dtype: type = np.float64


SETUPS = {
    "autonomous": Setup(False, "jacrev"),
    "forced": Setup(True, "jacfwd"),
    "values only": Setup(True, "none"),
    "eighth order": Setup(True, "none", "DOP853"),
    "float32": Setup(True, "none", dtype=np.float32),
}


def _draw(seed, dtype):
    """Fixed numbers, and the parameters, which are of size 1 or exactly 0."""
    random = np.random.default_rng(seed)
    decades = lambda low, high, *shape: 10 ** random.uniform(low, high, shape)
    single = dtype is np.float32
    span = decades(-3, 3) if single else decades(-9, 9)
    fixed = {
        "units": decades(*[(-20, 20), (-8, 8)][single], 6) if random.random() < 0.8 else np.ones(6),
        "t0": span * random.choice([0, 0, -0.5, decades(0, 5)]),
        "span": span * random.choice([1, -1]),
        "rates": np.array([decades(-1, 1.5), decades(-1, 3), decades(-1, 3)]),
        "growth": random.uniform(-30, 30),
        "late": random.choice([random.uniform(0.02, 0.9), 0.55, 0.5]),
        "width": decades(-2, -1),
        "start": random.choice([0, 1, 1e-10, random.normal()]),
    }
    either = lambda *values: random.choice([*values, random.uniform(0.5, 2)])
    return fixed, np.array([either(1), either(0, 1), either(0), either(0, 0)], dtype)


def _field(forced, t, y, args):
    """An oscillator, a forced relaxation, a mode that the oscillator drives, growth, a constant."""
    fixed, (tuning, level, pulse, coupling) = args
    (x, v, relaxing, mode, growing, _), (turn, relax, damp) = y / fixed["units"], fixed["rates"]
    if forced:
        since = (t - fixed["t0"]) / fixed["span"] - fixed["late"]
        level += jnp.where((since >= 0) & (since < fixed["width"]), pulse, 0)
    turn *= tuning
    slopes = turn * v, -turn * x, relax * (level - relaxing), damp * (coupling * x - mode)
    return (
        jnp.array([*slopes, fixed["growth"] * tuning * growing, 0]) * fixed["units"] / fixed["span"]
    )


def _exact(forced, fixed, parameters, s):
    (tuning, level, pulse, coupling), (turn, relax, damp) = parameters, fixed["rates"]
    turn, rise = turn * tuning, lambda since: -jnp.expm1(-relax * jnp.maximum(since, 0))
    relaxing = fixed["start"] * jnp.exp(-relax * s) + level * rise(s)
    relaxing += (
        forced * pulse * (rise(s - fixed["late"]) - rise(s - fixed["late"] - fixed["width"]))
    )
    mode = coupling * jnp.real(
        (jnp.exp(1j * turn * s) - jnp.exp(-damp * s)) / (1 + 1j * turn / damp)
    )
    growing = jnp.exp(fixed["growth"] * tuning * s)
    return jnp.stack([jnp.cos(turn * s), -jnp.sin(turn * s), relaxing, mode, growing, 1 + 0 * s], 1)


@functools.cache
def _compiled(setup):
    def solved(fixed, parameters):
        y0 = jnp.array([1, 0, fixed["start"], 0, 1, 1]) * fixed["units"]
        times = fixed["t0"] + fixed["span"] * FRACTIONS
        solution = qojax.solve(
            functools.partial(_field, setup.forced),
            (fixed["t0"], times[-1]),
            y0.astype(setup.dtype),
            args=(fixed, parameters),
            method=setup.method,
            save_at=times,
            throw=False,
        )
        return solution.ys / fixed["units"], solution

    def both(fixed, parameters):
        exact = lambda p: _exact(setup.forced, fixed, p.astype(float), FRACTIONS)
        if setup.mode == "none":
            return None, solved(fixed, parameters)[1], None, exact(parameters)
        jacobian = getattr(jax, setup.mode)(solved, 1, has_aux=True)
        return *jacobian(fixed, parameters), jax.jacfwd(exact)(parameters), exact(parameters)

    return jax.jit(both)


def _errors(setup, seed):
    """The solution, and the errors of its values and derivatives in tolerances of their sizes."""
    fixed, parameters = _draw(seed, setup.dtype)
    jacobian, solution, exact_jacobian, exact = jax.device_get(_compiled(setup)(fixed, parameters))
    (_, level, pulse, coupling), (turn, relax, _) = parameters.astype(float), fixed["rates"]
    relaxed = -np.expm1(-relax * np.array([1, fixed["width"]]))
    relaxing = abs(fixed["start"]) + relaxed @ [level, setup.forced * pulse]
    sizes = np.tile([1, 1, relaxing + 1e-300, coupling + 1e-300, 1, 1], (len(FRACTIONS), 1))
    sizes[:, 4] = np.maximum(exact[:, 4], 1e-20)
    errors = (abs(solution.ys / fixed["units"] - exact) / sizes)[..., None]
    if jacobian is not None:
        slopes = np.zeros(jacobian.shape) + 1e-300
        slopes[..., 0] += sizes * (1 + np.array([turn, turn, 0, turn, abs(fixed["growth"]), 0]))
        slopes[:, 2, 1:3], slopes[:, 3, 3] = relaxed[0], 1  # level and pulse share one tangent
        errors = np.concatenate([errors, abs(jacobian - exact_jacobian) / slopes], -1)
    return solution, errors / (1e-8 if setup.dtype is np.float64 else 1e-5)


@pytest.mark.parametrize("name", SETUPS)
@settings(max_examples=CASES // len(SETUPS))
@given(seed=st.integers(0, 2**32))
@example(seed=243)  # a jump that DOP853's own estimate hardly sees
def test_values_and_derivatives_are_within_the_tolerance(name, seed):
    solution, errors = _errors(SETUPS[name], seed)
    assert solution.ok  # a failure would be no wrong answer, but none of these needs to fail
    assert errors.max() <= MULTIPLE


def _draw_quiet(seed, dtype):
    """Each part may be absent, so that the steps for one do not happen to serve the others."""
    random = np.random.default_rng(seed)
    decades = lambda low, high, *shape: 10 ** random.uniform(low, high, shape)
    single, maybe = dtype is np.float32, lambda value: random.choice([0, value])
    parameters = random.uniform(0.5, 2, 3).astype(dtype)
    fixed = {
        "units": decades(-3, 3, 4) if single else decades(-20, 20, 4),
        "span": decades(-3, 3),
        "depth": maybe(random.uniform(0, 25 if single else 250)),
        "rate": maybe(decades(0, 3)),
        "start": random.choice([0, 1, 1 - 1e-9, random.random()]) * float(parameters[1]) ** 0.5,
        "place": random.uniform(0.05, 0.95),
        "width": decades(-2 if single else -5, -1),
    }
    return fixed, parameters


def _quiet_field(t, y, args):
    """A clock, a decay that grows back, an approach to √level, and a bump that the clock passes."""
    fixed, (depth, level, height) = args
    clock, dipping, settling, _ = y / fixed["units"]
    slopes = (
        1,
        4 * depth * fixed["depth"] * (2 * clock - 1) * dipping,
        fixed["rate"] * (level - settling**2),
        height / fixed["width"] * jnp.exp(-(((clock - fixed["place"]) / fixed["width"]) ** 2)),
    )
    return jnp.array(slopes) * fixed["units"] / fixed["span"]


def _quiet_exact(fixed, parameters, s=FRACTIONS):
    (depth, level, height), start = parameters, fixed["start"]
    root, passed = jnp.sqrt(level), lambda s: erf((s - fixed["place"]) / fixed["width"])
    rise = jnp.tanh(fixed["rate"] * root * s)
    dipping = jnp.exp(4 * depth * fixed["depth"] * s * (s - 1))
    settling = root * (start + root * rise) / (root + start * rise)
    bumped = 1 + height * np.sqrt(np.pi) / 2 * (passed(s) - passed(0))
    return jnp.stack([s, dipping, settling, bumped], 1)


@functools.cache
def _compiled_quiet(setup):
    def solved(fixed, parameters):
        y0 = (jnp.array([0, 1, fixed["start"], 1]) * fixed["units"]).astype(setup.dtype)
        times = fixed["span"] * FRACTIONS
        options = {"args": (fixed, parameters), "save_at": times, "throw": False}
        solution = qojax.solve(_quiet_field, (0, times[-1]), y0, **options)
        return solution.ys / fixed["units"], solution

    def both(fixed, parameters):
        exact = functools.partial(_quiet_exact, fixed)
        expected = jax.jacfwd(exact)(parameters.astype(float)), exact(parameters.astype(float))
        if setup.mode == "none":
            return None, solved(fixed, parameters)[1], *expected
        return *getattr(jax, setup.mode)(solved, 1, has_aux=True)(fixed, parameters), *expected

    return jax.jit(both)


QUIET_SETUPS = {
    "values only": Setup(False, "none"),
    "reverse": Setup(False, "jacrev"),
    "float32": Setup(False, "jacfwd", dtype=np.float32),
}


@pytest.mark.parametrize("name", QUIET_SETUPS)
@settings(max_examples=CASES // len(SETUPS))
@given(seed=st.integers(0, 2**32))
def test_regrowth_settling_and_features_of_the_state(name, seed):
    setup = QUIET_SETUPS[name]
    fixed, parameters = _draw_quiet(seed, setup.dtype)
    jacobian, solution, exact_jacobian, exact = _compiled_quiet(setup)(fixed, parameters)
    allowed = MULTIPLE * (1e-8 if setup.dtype is np.float64 else 1e-5) * np.array(exact)
    assert solution.ok and np.all(abs(solution.ys / fixed["units"] - exact) <= allowed)
    if jacobian is not None:
        allowed[:, 1] *= 1 + fixed["depth"]
        assert np.all(abs(jacobian - exact_jacobian) <= allowed[..., None])
