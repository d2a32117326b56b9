"""Derivatives with several directions or many invariants: a monodromy matrix and a pulse."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import qojax

from . import fields
from .measure import Contender, Workload, measure

_PERIOD = 6.32591398  # of the figure of eight


def monodromy() -> Workload:
    """The Jacobian of one period of three bodies, with an eighth-order method."""
    model, tolerance = fields.three_bodies(), 1e-10

    def ours(y0: Array, **options: Any) -> Array:
        options = {"conserve": model.conserve, "rtol": tolerance, "atol": tolerance} | options
        span, fixed = (0, _PERIOD), {"args": model.args, "method": "DOP853", "throw": False}
        return qojax.solve(model.f, span, y0, **fixed, **options).y_final

    def theirs(y0: Array) -> Array:
        problem = diffrax.ODETerm(model.f), diffrax.Dopri8(), 0.0, _PERIOD, None, y0, model.args
        control, mode = diffrax.PIDController(tolerance, tolerance), diffrax.ForwardMode()
        solution = diffrax.diffeqsolve(
            *problem, stepsize_controller=control, adjoint=mode, throw=False
        )
        return solution.ys[0]

    inputs = (jnp.asarray(model.y0),)
    exact = jax.jacfwd(lambda y: ours(y, conserve=None, rtol=1e-13, atol=1e-13))(*inputs)
    contenders = [
        Contender("qojax", jax.jacfwd(ours), inputs, 1e-6),
        Contender("Diffrax", jax.jacfwd(theirs), inputs, 1e-6, rival=True),
    ]
    return Workload(
        "monodromy matrix", 1, contenders, lambda x: abs(x - exact).max() / abs(exact).max()
    )


def pulse() -> Workload:
    """The gradient of a gate's fidelity in the 8 amplitudes of a pulse on two qubits."""
    flip, one, sign = np.array([[0, 1], [1, 0]]), np.eye(2), np.diag([1, -1])
    drift = np.kron(sign, sign) + np.kron(one, sign) / 2
    drive = np.kron(flip, one) + np.kron(one, flip)

    def f(t: Array, u: Array, amplitudes: Array) -> Array:
        return -1j * (drift + amplitudes @ jnp.sin(np.arange(1, 9) * np.pi * t / 5) * drive) @ u

    def gradient(conserve: Callable | None, steps: int = 200) -> Callable:
        def fidelity(amplitudes: Array) -> Array:
            options = {"args": amplitudes, "conserve": conserve, "steps": steps, "throw": False}
            u = qojax.solve(f, (0, 5), np.eye(4, dtype=complex), **options).y_final
            return abs(jnp.trace(u[np.array([0, 1, 3, 2])])) ** 2 / 16

        return jax.grad(fidelity)

    inputs = (jnp.linspace(0.5, -0.3, 8),)
    exact = gradient(None, 4000)(*inputs)
    contenders = [
        Contender("qojax", gradient(lambda t, u, _: u.conj().T @ u), inputs, 1e-3),
        Contender("qojax, nothing held", gradient(None), inputs, 1e-3, rival=True),
    ]
    return Workload(
        "a pulse's gradient", 1, contenders, lambda x: abs(x - exact).max() / abs(exact).max()
    )


def run() -> list[dict]:
    return [*measure(monodromy()), *measure(pulse())]
