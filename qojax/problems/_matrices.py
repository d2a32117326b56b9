"""Matrices that stay orthogonal or unitary."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._problem import Problem, check_count, product

_FIELD = 1.0, 0.5, 0.8  # along z, across it, and the rate at which that part turns


def attitude_rate(t: Array, rotation: Array, args: tuple[Array, Array]) -> Array:
    inertia, momentum = args
    return jnp.cross(rotation, product(momentum, rotation) / inertia)


def orthogonality(t: Array, rotation: Array, args: tuple[Array, Array]) -> Array:
    return product(rotation, rotation.T)


def attitude_energy(t: Array, rotation: Array, args: tuple[Array, Array]) -> Array:
    inertia, momentum = args
    return jnp.sum(product(momentum, rotation) ** 2 / inertia) / 2


def attitude() -> Problem:
    """The attitude R of a tumbling body: R' = R [ω]×, with ω = I⁻¹ Rᵀ L in the body's frame.

    `args` is the principal moments I and the angular momentum L in space. The invariants are the
    nine entries of R Rᵀ, of which six are independent, and the energy.
    """
    return Problem(
        f=attitude_rate,
        t_span=(0.0, 50.0),
        y0=jnp.eye(3),
        args=(jnp.asarray([1.0, 2.0, 3.0]), jnp.asarray([0.3, 2.0, 0.5])),
        conserve=(orthogonality, attitude_energy),
        name="attitude",
    )


def _spin_matrices(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of J_z, and J₊."""
    spin = (levels - 1) / 2
    m = spin - np.arange(levels)
    return m, np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)


def propagator_rate(t: Array, u: Array, field: tuple[float, float, float]) -> Array:
    along, across, rate = field
    m, raising = (jnp.asarray(x, u.real.dtype) for x in _spin_matrices(len(u)))
    coupling = across / 2 * jnp.exp(-1j * rate * t).astype(u.dtype) * raising
    return -1j * product(along * jnp.diag(m) + coupling + coupling.conj().T, u)


def unitarity(t: Array, u: Array, field: tuple[float, float, float]) -> Array:
    return product(u.conj().T, u)


def _propagator_exact(levels: int, t: ArrayLike) -> np.ndarray:
    """In the frame that turns with the field, the Hamiltonian is constant."""
    (along, across, rate), (m, raising) = _FIELD, _spin_matrices(levels)
    steady = (along - rate) * np.diag(m) + across / 2 * (raising + raising.T)
    (energies, modes), t = np.linalg.eigh(steady), np.asarray(t, float)[..., None, None]
    return np.exp(-1j * rate * t * m[:, None]) * ((modes * np.exp(-1j * t * energies)) @ modes.T)


def propagator(levels: int = 32) -> Problem:
    """U' = −i H U for one spin in a rotating field: H = ω₀ J_z + a (J_x cos ωt + J_y sin ωt).

    U is a complex matrix of size `levels`, and `args` is (ω₀, a, ω). The invariant is UᴴU.
    """
    check_count("levels", levels, 2)
    return Problem(
        f=propagator_rate,
        t_span=(0.0, 5.0),
        y0=jnp.asarray(np.eye(levels, dtype=complex)),
        args=_FIELD,
        conserve=(unitarity,),
        exact=functools.partial(_propagator_exact, levels),
        name="propagator",
    )
