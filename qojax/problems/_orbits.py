"""Gravitational orbits."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._problem import Problem


def kepler_rate(t: Array, y: Array, args: None) -> Array:
    q1, q2, p1, p2 = y
    r_squared = q1**2 + q2**2
    r_cubed = r_squared * jnp.sqrt(r_squared)
    return jnp.array([p1, p2, -q1 / r_cubed, -q2 / r_cubed])


def kepler_energy(t: Array, y: Array, args: None) -> Array:
    q1, q2, p1, p2 = y
    return (p1**2 + p2**2) / 2 - 1 / jnp.sqrt(q1**2 + q2**2)


def kepler_angular_momentum(t: Array, y: Array, args: None) -> Array:
    q1, q2, p1, p2 = y
    return q1 * p2 - q2 * p1


def _eccentric_anomaly(e: float, t: np.ndarray) -> np.ndarray:
    """The root E of Kepler's equation E − e sin E = t, modulo 2π."""
    mean = np.arctan2(np.sin(t), np.cos(t))
    # The equation is convex on [0, π], so Newton's method from π cannot overshoot for any e < 1.
    anomaly = np.full_like(mean, np.pi)
    for _ in range(100):
        step = (anomaly - e * np.sin(anomaly) - np.abs(mean)) / (1 - e * np.cos(anomaly))
        anomaly = anomaly - step
        if not np.any(step > 1e-15):
            break
    return np.copysign(anomaly, mean)


def _kepler_exact(e: float, t: ArrayLike) -> np.ndarray:
    anomaly = _eccentric_anomaly(e, np.asarray(t, float))
    cos, sin, minor = np.cos(anomaly), np.sin(anomaly), math.sqrt(1 - e**2)
    r = 1 - e * cos
    return np.stack([cos - e, minor * sin, -sin / r, minor * cos / r], axis=-1)


def kepler(eccentricity: float = 0.5) -> Problem:
    """q'' = −q / |q|³ for ten orbits of period 2π, from the point of closest approach.

    The state is (q₁, q₂, p₁, p₂). The invariants are the energy, −1/2, and the angular momentum.
    """
    if not 0 <= eccentricity < 1:
        raise ValueError(
            f"`eccentricity` must be in [0, 1) for the orbit to close; got {eccentricity!r}."
        )
    e = float(eccentricity)
    return Problem(
        f=kepler_rate,
        t_span=(0.0, 20 * math.pi),
        y0=jnp.asarray([1 - e, 0.0, 0.0, math.sqrt((1 + e) / (1 - e))]),
        conserve=(kepler_energy, kepler_angular_momentum),
        exact=functools.partial(_kepler_exact, e),
        name="kepler",
    )


# Hairer, Lubich and Wanner, Geometric Numerical Integration: solar masses, AU and days.
_GRAVITY = 2.95912208286e-4
_MASSES = (
    1.00000597682,
    0.000954786104043,
    0.000285583733151,
    0.0000437273164546,
    0.0000517759138449,
    1 / 1.3e8,
)
_POSITIONS = (
    (0.0, 0.0, 0.0),
    (-3.5023653, -3.8169847, -1.5507963),
    (9.0755314, -3.0458353, -1.6483708),
    (8.3101420, -16.2901086, -7.2521278),
    (11.4707666, -25.7294829, -10.8169456),
    (-15.5387357, -25.2225594, -3.1902382),
)
_VELOCITIES = (
    (0.0, 0.0, 0.0),
    (0.00565429, -0.00412490, -0.00190589),
    (0.00168318, 0.00483525, 0.00192462),
    (0.00354178, 0.00137102, 0.00055029),
    (0.00288930, 0.00114527, 0.00039677),
    (0.00276725, -0.00170702, -0.00136504),
)


def _pairs(q: Array) -> tuple[Array, Array]:
    """q_j − q_i and 1 / |q_j − q_i|, which is zero with a finite derivative where i = j."""
    offsets = q[None] - q[:, None]
    same = jnp.eye(len(q), dtype=q.dtype)
    return offsets, (1 - same) / jnp.sqrt(jnp.sum(offsets**2, axis=-1) + same)


def n_body_rate(t: Array, y: Array, args: tuple[float, Array]) -> Array:
    gravity, masses = args
    q, v = y.reshape(2, -1, 3)
    offsets, closeness = _pairs(q)
    pull = gravity * masses[None] * closeness**3
    return jnp.stack([v, jnp.sum(pull[..., None] * offsets, axis=1)]).ravel()


def n_body_energy(t: Array, y: Array, args: tuple[float, Array]) -> Array:
    gravity, masses = args
    q, v = y.reshape(2, -1, 3)
    _, closeness = _pairs(q)
    kinetic = jnp.sum(masses[:, None] * v**2) / 2
    return kinetic - gravity * jnp.sum(jnp.outer(masses, masses) * closeness) / 2


def n_body_angular_momentum(t: Array, y: Array, args: tuple[float, Array]) -> Array:
    _, masses = args
    q, v = y.reshape(2, -1, 3)
    return jnp.sum(masses[:, None] * jnp.cross(q, v), axis=0)


def outer_solar_system() -> Problem:
    """The Sun, Jupiter, Saturn, Uranus, Neptune and Pluto for 100,000 days.

    The state is flat: `y.reshape(2, 6, 3)` gives positions in AU and velocities in AU a day.
    `args` is (gravitational constant, masses). The invariants are the energy and the angular
    momentum vector. Components differ in size by a factor of millions, so project with
    `QuasiOrthogonal(scale=problem.scale)`. The data are Hairer, Lubich and Wanner's.
    """
    y0 = np.array([_POSITIONS, _VELOCITIES])
    sizes = np.linalg.norm(y0, axis=-1)
    # The Sun starts at rest at the origin; its motion is mostly its recoil from Jupiter.
    sizes[:, 0] = sizes[:, 1] * _MASSES[1] / _MASSES[0]
    return Problem(
        f=n_body_rate,
        t_span=(0.0, 100_000.0),
        y0=jnp.asarray(y0.ravel()),
        args=(_GRAVITY, jnp.asarray(_MASSES)),
        conserve=(n_body_energy, n_body_angular_momentum),
        scale=jnp.asarray(np.repeat(sizes, 3)),
        name="outer_solar_system",
    )
