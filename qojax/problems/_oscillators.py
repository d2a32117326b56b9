"""Hamiltonian oscillators. The state holds the positions and then the momenta."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._elliptic import sn_cn_dn
from ._problem import Problem

_GRAVITY = 9.81
_RELEASE_ANGLE = 1.0


def pendulum_rate(t: Array, y: Array, g: float) -> Array:
    return jnp.array([y[1], -g * jnp.sin(y[0])])


def pendulum_energy(t: Array, y: Array, g: float) -> Array:
    return y[1] ** 2 / 2 - g * jnp.cos(y[0])


def _pendulum_exact(t: ArrayLike) -> np.ndarray:
    k, omega = math.sin(_RELEASE_ANGLE / 2), math.sqrt(_GRAVITY)
    sn, cn, dn = sn_cn_dn(omega * np.asarray(t, float), k**2)
    angle = 2 * np.arcsin(k * cn / dn)
    return np.stack([angle, -omega * math.sin(_RELEASE_ANGLE) * sn / dn], axis=-1)


def pendulum() -> Problem:
    """θ'' = −g sin θ from rest at one radian, conserving the energy. `args` is g = 9.81."""
    return Problem(
        f=pendulum_rate,
        t_span=(0.0, 100.0),
        y0=jnp.asarray([_RELEASE_ANGLE, 0.0]),
        args=_GRAVITY,
        conserve=(pendulum_energy,),
        exact=_pendulum_exact,
        name="pendulum",
    )


_AMPLITUDE = 1.4142  # the separatrix is at √2


def duffing_rate(t: Array, y: Array, args: None) -> Array:
    return jnp.array([y[1], y[0] - y[0] ** 3])


def duffing_energy(t: Array, y: Array, args: None) -> Array:
    return y[1] ** 2 / 2 - y[0] ** 2 / 2 + y[0] ** 4 / 4


def _duffing_exact(t: ArrayLike) -> np.ndarray:
    omega, m = _AMPLITUDE / math.sqrt(2), 2 - 2 / _AMPLITUDE**2
    sn, cn, dn = sn_cn_dn(omega * np.asarray(t, float), m)
    return _AMPLITUDE * np.stack([dn, -omega * m * sn * cn], axis=-1)


def duffing() -> Problem:
    """q'' = q − q³ from rest at 1.4142, conserving the energy.

    The orbit lies just inside the separatrix: q stays positive unless the energy drifts up.
    """
    return Problem(
        f=duffing_rate,
        t_span=(0.0, 500.0),
        y0=jnp.asarray([_AMPLITUDE, 0.0]),
        conserve=(duffing_energy,),
        exact=_duffing_exact,
        name="duffing",
    )


def henon_heiles_rate(t: Array, y: Array, args: None) -> Array:
    q1, q2, p1, p2 = y
    return jnp.array([p1, p2, -q1 - 2 * q1 * q2, -q2 - q1**2 + q2**2])


def henon_heiles_energy(t: Array, y: Array, args: None) -> Array:
    q1, q2, p1, p2 = y
    return (p1**2 + p2**2 + q1**2 + q2**2) / 2 + q1**2 * q2 - q2**3 / 3


def henon_heiles() -> Problem:
    """Hénon and Heiles's star in a galaxy (1964), with state (q₁, q₂, p₁, p₂).

    The energy is conserved. It is 0.03 here, low enough for the orbit to be regular.
    """
    return Problem(
        f=henon_heiles_rate,
        t_span=(0.0, 100.0),
        y0=jnp.asarray([0.12, 0.12, 0.12, 0.12]),
        conserve=(henon_heiles_energy,),
        name="henon_heiles",
    )
