"""The four experiments of Najafian and Vermeire (arXiv:2409.18328)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._elliptic import sn_cn_dn
from ._problem import Problem, check_count, product


def squared_norm(t: Array, y: Array, args: object) -> Array:
    return jnp.sum(y**2)


_DECAY = ((-1.0, -2.0, -2.0), (0.0, -1.0, -2.0), (0.0, 0.0, -1.0))
# The first right singular vector of RK44's step matrix at dt = 0.5.
_MOST_AMPLIFIED = (0.31450944546624356, -0.79481231840449372, 0.51899632679334992)


def linear_rate(t: Array, y: Array, matrix: Array) -> Array:
    return product(matrix, y)


def _linear_exact(t: ArrayLike) -> np.ndarray:
    t = np.asarray(t, float)[..., None]
    # L + I is nilpotent, so the exponential's series ends.
    n, y0 = np.array(_DECAY) + np.eye(3), np.array(_MOST_AMPLIFIED)
    return np.exp(-t) * (y0 + t * (n @ y0) + t**2 / 2 * (n @ n @ y0))


def linear_dissipative() -> Problem:
    """y' = Ly, where |y|² cannot rise and yet a plain RK44 step raises it (Sun and Shu, 2017).

    `args` is the 3 by 3 matrix L, and `y0` the state that a step of 0.5 amplifies most.
    """
    return Problem(
        f=linear_rate,
        t_span=(0.0, 5.0),
        y0=jnp.asarray(_MOST_AMPLIFIED),
        args=jnp.asarray(_DECAY),
        dissipate=(squared_norm,),
        exact=_linear_exact,
        name="linear_dissipative",
    )


def oscillator_rate(t: Array, y: Array, args: None) -> Array:
    return jnp.array([-y[1], y[0]]) / (y[0] ** 2 + y[1] ** 2)


def _oscillator_exact(t: ArrayLike) -> np.ndarray:
    t = np.asarray(t, float)
    return np.stack([np.cos(t), np.sin(t)], axis=-1)


def nonlinear_oscillator() -> Problem:
    """y' = (−y₂, y₁) / |y|² from (1, 0), conserving |y|²."""
    return Problem(
        f=oscillator_rate,
        t_span=(0.0, 10.0),
        y0=jnp.asarray([1.0, 0.0]),
        conserve=(squared_norm,),
        exact=_oscillator_exact,
        name="nonlinear_oscillator",
    )


def burgers_rate(t: Array, y: Array, dx: float) -> Array:
    right = jnp.roll(y, -1)
    flux = (y**2 + y * right + right**2) / 6
    return (jnp.roll(flux, 1) - flux) / dx


def burgers(cells: int = 50) -> Problem:
    """The inviscid Burgers equation on the periodic interval [−1, 1), from exp(−30x²).

    Tadmor's symmetric flux conserves the energy Σy². It conserves the mass Σy too, which is
    linear and so is not listed. `args` is the cell width; the paper's step is 0.3 times that.
    """
    check_count("cells", cells, 3)
    x = np.linspace(-1, 1, cells, endpoint=False)
    return Problem(
        f=burgers_rate,
        t_span=(0.0, 2.0),
        y0=jnp.asarray(np.exp(-30 * x**2)),
        args=2 / int(cells),
        conserve=(squared_norm,),
        name="burgers",
    )


def rigid_body_rate(t: Array, y: Array, args: tuple[float, float]) -> Array:
    alpha, beta = args
    return jnp.array(
        [(alpha - beta) * y[1] * y[2], (1 - alpha) * y[2] * y[0], (beta - 1) * y[0] * y[1]]
    )


def kinetic_energy(t: Array, y: Array, args: tuple[float, float]) -> Array:
    alpha, beta = args
    return y[0] ** 2 + beta * y[1] ** 2 + alpha * y[2] ** 2


def _rigid_body_exact(t: ArrayLike) -> np.ndarray:
    sn, cn, dn = sn_cn_dn(t, 0.51)
    return np.stack([math.sqrt(1.51) * sn, cn, dn], axis=-1)


def rigid_body() -> Problem:
    """Euler's equations for the angular momentum of a free rigid body, from (0, 1, 1).

    `args` is (α, β). The invariants are |y|² and y₁² + βy₂² + αy₃², twice the kinetic energy.
    """
    return Problem(
        f=rigid_body_rate,
        t_span=(0.0, 5.0),
        y0=jnp.asarray([0.0, 1.0, 1.0]),
        args=(1 + 1 / math.sqrt(1.51), 1 - 0.51 / math.sqrt(1.51)),
        conserve=(squared_norm, kinetic_energy),
        exact=_rigid_body_exact,
        name="rigid_body",
    )
