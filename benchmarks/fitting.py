"""Fits beside SciPy's `least_squares` and beside Optimistix with Diffrax, and a training step."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import qojax

from .measure import Contender, Workload, measure

_RTOL, _ATOL = 1e-8, 1e-10  # of every solve
_SAME = 1e-3  # the most that an optimum may differ from SciPy's, relative to each parameter


class Case(NamedTuple):
    slopes: Callable  # (y, p) -> a list, for NumPy and JAX alike
    ts: np.ndarray
    y0s: np.ndarray
    true: np.ndarray
    guess: np.ndarray
    noise: Any
    seen: Callable = lambda y, p: y
    stiff: bool = False


def _lotka_volterra(y: Any, p: Any) -> list:
    return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])]


def _robertson(y: Any, p: Any) -> list:
    first, second = 0.04 * p[0] * y[0] - 1e4 * p[2] * y[1] * y[2], 3e7 * p[1] * y[1] ** 2
    return [-first, first - second, second]


CASES = {
    "predators and prey": Case(
        _lotka_volterra,
        np.linspace(0, 10, 101),
        np.ones((1, 2)),
        np.array([1.5, 1, 3, 1]),
        np.array([1.4, 1.1, 3.2, 0.95]),  # from further off, Optimistix ends in another minimum
        0.1,
    ),
    "a dose in two compartments": Case(
        lambda y, p: [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]],
        np.array([0, 0.25, 0.5, 1, 2, 4, 6, 8, 12, 24]),
        np.array([[4.0, 0]]),
        np.array([1.7, 0.08, 0.45]),
        np.array([1.0, 0.1, 0.5]),
        0.3,
        lambda y, p: y[1:] / p[2],
    ),
    "Robertson's kinetics": Case(
        _robertson,
        np.append(0, np.logspace(-3, 4, 29)),
        np.array([[1.0, 0, 0]]),
        np.ones(3),
        np.array([1.5, 0.6, 1.4]),
        np.array([1e-2, 3e-7, 1e-2]),
        stiff=True,
    ),
    "eight Duffing oscillators": Case(
        lambda y, p: [y[1], -p[0] * y[1] - p[1] * y[0] - p[2] * y[0] ** 3],
        np.linspace(0, 10, 41),
        np.random.default_rng(0).uniform(-1.5, 1.5, (8, 2)),
        np.array([0.2, 1, 0.5]),
        np.array([0.3, 1.2, 0.4]),
        0.05,
    ),
}


def _by_scipy(case: Case, p: np.ndarray, method: str) -> np.ndarray:
    options = {"method": method, "t_eval": case.ts, "rtol": _RTOL, "atol": _ATOL}
    f = lambda t, y: case.slopes(y, p)  # noqa: E731
    runs = [solve_ivp(f, case.ts[[0, -1]], y0, **options).y for y0 in case.y0s]
    return np.stack([case.seen(ys, p).T for ys in runs])


def _observed(case: Case) -> np.ndarray:
    exact = _by_scipy(case, case.true, "LSODA")
    return exact + case.noise * np.random.default_rng(1).normal(size=exact.shape)


def _scipy(case: Case, observed: np.ndarray, method: str) -> Callable:
    residuals = lambda p: ((_by_scipy(case, p, method) - observed) / case.noise).ravel()  # noqa: E731
    # Its default differences are below the tolerance of the solve, and would stop it short.
    return lambda guess: least_squares(residuals, guess, diff_step=_RTOL**0.5).x


def _ours(case: Case, observed: np.ndarray) -> Callable:
    options = {"y0": case.y0s, "batch": True, "sigma": case.noise, "rtol": _RTOL, "atol": _ATOL}
    options |= {"observe": lambda t, y, p: case.seen(y, p)}
    options |= {"method": "ESDIRK436" if case.stiff else None}
    f = lambda t, y, p: jnp.array(case.slopes(y, p))  # noqa: E731
    return lambda guess: qojax.fit(f, case.ts, observed, args=guess, **options).args


def _jax_pair(case: Case, observed: np.ndarray) -> Callable:
    import diffrax
    import optimistix

    term = diffrax.ODETerm(lambda t, y, p: jnp.array(case.slopes(y, p)))
    problem = term, diffrax.Kvaerno5() if case.stiff else diffrax.Tsit5(), 0.0, case.ts[-1], None
    options = {"saveat": diffrax.SaveAt(ts=case.ts), "adjoint": diffrax.ForwardMode()}
    options |= {"stepsize_controller": diffrax.PIDController(_RTOL, _ATOL)}

    def residuals(p: jax.Array, observed: jax.Array) -> jax.Array:
        def seen(y0: jax.Array) -> jax.Array:
            return case.seen(diffrax.diffeqsolve(*problem, y0, p, **options).ys.T, p).T

        found = jax.vmap(seen)(case.y0s) if len(case.y0s) > 1 else seen(case.y0s[0])
        return (found - observed) / case.noise

    solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
    return lambda guess: optimistix.least_squares(residuals, solver, guess, observed).value


_COMPILED = {"qojax": _ours, "Optimistix with Diffrax": _jax_pair}


def _first_fit(name: str, contender: str) -> float:
    """In a new process. Imports are not timed."""
    command = [sys.executable, "-m", __name__, name, contender]
    return float(subprocess.check_output(command))


def _fits(name: str) -> list[dict]:
    """Ratios are to SciPy's fastest method for a repeated fit, and to the JAX pair for a first."""
    case = CASES[name]
    observed = _observed(case)
    methods = ["LSODA", "BDF"] if case.stiff else ["LSODA", "RK45", "DOP853"]
    fits = {label: make(case, observed) for label, make in _COMPILED.items()}
    fits |= {f"SciPy, {method}": _scipy(case, observed, method) for method in methods}
    best = fits[f"SciPy, {methods[-1]}"](case.guess)
    for label in _COMPILED:
        fits[label](case.guess)
    contenders = [
        Contender(label, fit, (case.guess,), _SAME, jitted=False, rival="SciPy" in label)
        for label, fit in fits.items()
    ]
    rows = measure(Workload(name, 1, contenders, lambda p: np.max(abs(p / best - 1))))
    firsts = [_first_fit(name, label) for label in _COMPILED]
    for row, seconds in zip(rows, firsts, strict=False):
        row |= {"first_s": seconds, "first_speed": firsts[1] / seconds}
    return rows


def _training_step() -> Workload:
    """A Hamiltonian network, 32 trajectories of 10 steps, and Adam."""
    import diffrax
    import optax

    from .rivals import RK44

    network = eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    (weights, rest), adam = eqx.partition(network, eqx.is_array), optax.adam(1e-2)
    random, ts = np.random.default_rng(0), np.linspace(0, 2, 11)
    y0s, observed = random.normal(size=(32, 2)), random.normal(size=(32, 11, 2))

    def energy(t: Any, y: jax.Array, weights: Any) -> jax.Array:
        return y @ y / 2 + eqx.combine(weights, rest)(y)

    def f(t: Any, y: jax.Array, weights: Any) -> jax.Array:
        slope = jax.grad(energy, 1)(t, y, weights)
        return jnp.array([slope[1], -slope[0]])

    def ours(y0: jax.Array, weights: Any) -> jax.Array:
        options = {"conserve": energy, "steps": 10, "save_at": "steps", "throw": False}
        return qojax.solve(f, (0, 2), y0, args=weights, **options).ys

    def theirs(y0: jax.Array, weights: Any) -> jax.Array:
        options = {"saveat": diffrax.SaveAt(t0=True, steps=True), "max_steps": 10, "throw": False}
        options |= {"stepsize_controller": diffrax.StepTo(ts)}
        options |= {"adjoint": diffrax.RecursiveCheckpointAdjoint(10)}
        return diffrax.diffeqsolve(
            diffrax.ODETerm(f), RK44(), 0, 2, None, y0, weights, **options
        ).ys

    def training(solve: Callable) -> Callable:
        def step(weights: Any, state: Any, y0s: jax.Array, observed: jax.Array) -> tuple:
            loss = lambda w: jnp.mean((jax.vmap(solve, (0, None))(y0s, w) - observed) ** 2)  # noqa: E731
            gradient = jax.grad(loss)(weights)
            updates, state = adam.update(gradient, state)
            return gradient.layers[0].weight, optax.apply_updates(weights, updates), state

        return step

    inputs = weights, adam.init(weights), jnp.asarray(y0s), jnp.asarray(observed)
    plain = jax.jit(training(theirs))(*inputs)[0]
    contenders = [
        Contender("qojax", training(ours), inputs, 1e-2),
        Contender("Diffrax", training(theirs), inputs, 1e-2, rival=True),
    ]
    error = lambda result: abs(result[0] - plain).max() / abs(plain).max()  # noqa: E731
    return Workload("a training step", 1, contenders, error)


def run() -> list[dict]:
    return [*(row for name in CASES for row in _fits(name)), *measure(_training_step())]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    case = CASES[sys.argv[1]]
    fit, _ = _COMPILED[sys.argv[2]](case, _observed(case)), qojax.fit
    start = time.perf_counter()
    jax.block_until_ready(fit(case.guess))
    print(time.perf_counter() - start)
