"""The benchmark equations, written as a user would write them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qojax import problems


class System(NamedTuple):
    f: Callable
    conserve: list[Callable]
    args: Any
    dt: float


def rigid_body(t: Array, y: Array, args: Any) -> Array:
    alpha, beta = args
    return jnp.array(
        [(alpha - beta) * y[1] * y[2], (1 - alpha) * y[2] * y[0], (beta - 1) * y[0] * y[1]]
    )


def squared_norm(t: Array, y: Array, args: Any) -> Array:
    return jnp.sum(y**2)


def rigid_energy(t: Array, y: Array, args: Any) -> Array:
    alpha, beta = args
    return y[0] ** 2 + beta * y[1] ** 2 + alpha * y[2] ** 2


def kepler(t: Array, y: Array, args: Any) -> Array:
    q, p = y[:2], y[2:]
    return jnp.concatenate([p, -q / jnp.linalg.norm(q) ** 3])


def kepler_energy(t: Array, y: Array, args: Any) -> Array:
    return jnp.sum(y[2:] ** 2) / 2 - 1 / jnp.linalg.norm(y[:2])


def angular_momentum(t: Array, y: Array, args: Any) -> Array:
    return y[0] * y[3] - y[1] * y[2]


def burgers(t: Array, u: Array, dx: Any) -> Array:
    right = jnp.roll(u, -1)
    flux = (u**2 + u * right + right**2) / 6
    return -(flux - jnp.roll(flux, 1)) / dx


RIGID_BODY = System(
    rigid_body, [squared_norm, rigid_energy], (1 + 1.51**-0.5, 1 - 0.51 * 1.51**-0.5), 0.1
)
KEPLER = System(kepler, [kepler_energy, angular_momentum], None, 2 * np.pi / 100)


def burgers_system(cells: int) -> tuple[System, np.ndarray]:
    """The system at a CFL number of 0.3, and its initial state."""
    dx = 2 / cells
    return System(burgers, [squared_norm], dx, 0.3 * dx), pulse(-1 + dx * np.arange(cells))


def pulse(x: np.ndarray) -> np.ndarray:
    return np.exp(-30 * x**2)


def exact_burgers(cells: int, t: float) -> np.ndarray:
    """The PDE's solution by characteristics, well before the shock at t = 0.21."""
    x = -1 + 2 / cells * np.arange(cells)
    u = pulse(x)
    for _ in range(60):
        u = pulse(x - u * t)
    return u


def rigid_bodies(members: int, t: float) -> np.ndarray:
    """Exact states at time t of bodies spread along the paper's orbit, at differing speeds."""
    exact = problems.rigid_body().exact
    assert exact is not None
    speeds = 1 + 0.25 * np.sin(np.arange(members))
    return speeds[:, None] * np.asarray(exact(np.linspace(0, 7, members) + speeds * t))


def orbits(members: int, t: float) -> np.ndarray:
    """Exact states at time t of bodies spread along the orbit of eccentricity 0.5."""
    exact = problems.kepler().exact
    assert exact is not None
    return np.asarray(exact(np.linspace(0, 2 * np.pi, members, endpoint=False) + t))
