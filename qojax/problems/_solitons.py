"""Solitons on a periodic grid, with Fourier derivatives. `args` is the length of the domain."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._inputs.calling import Split
from ._problem import Problem, check_count

_LEFT, _LENGTH = -20.0, 80.0


def _grid(nodes: int) -> np.ndarray:
    check_count("nodes", nodes, 4)
    return _LEFT + _LENGTH * np.arange(nodes) / nodes


def _from_crest(x: np.ndarray, speed: float, t: ArrayLike) -> np.ndarray:
    """The signed distance from the nearest periodic copy of the point speed · t."""
    return (x - speed * np.asarray(t, float)[..., None] + _LENGTH / 2) % _LENGTH - _LENGTH / 2


def _derivative_symbol(u: Array, length: float) -> Array:
    """ik for `rfft`. An odd derivative of the shortest wave vanishes on the grid."""
    modes = np.arange(len(u) // 2 + 1)
    return 2j * math.pi / length * jnp.asarray(np.where(2 * modes == len(u), 0, modes), u.dtype)


def _multiply(symbol: Array, u: Array) -> Array:
    return jnp.fft.irfft(symbol * jnp.fft.rfft(u), len(u))


def kdv_advection(t: Array, u: Array, length: float) -> Array:
    """-6 u u_x, split so that the discrete energy is conserved."""
    ik = _derivative_symbol(u, length)
    return -2 * (u * _multiply(ik, u) + _multiply(ik, u**2))


def kdv_dispersion(t: Array, u: Array, length: float) -> Array:
    return _multiply(-(_derivative_symbol(u, length) ** 3), u)


def kdv_solve(t: Array, u: Array, shift: Array, b: Array, length: float) -> Array:
    return _multiply(1 / (1 + shift * _derivative_symbol(u, length) ** 3), b)


def kdv_energy(t: Array, u: Array, length: float) -> Array:
    return length * jnp.mean(u**2) / 2


def _kdv_exact(x: np.ndarray, t: ArrayLike) -> np.ndarray:
    return np.cosh(_from_crest(x, 2, t) / math.sqrt(2)) ** -2


_KDV = Split(kdv_advection, kdv_dispersion, kdv_solve)


def kdv(nodes: int = 512) -> Problem:
    """u_t + 6 u u_x + u_xxx = 0 on [−20, 60), with the soliton sech²((x − 2t) / √2), to t = 20.

    The invariant is the energy ½ Δx Σu². The mass Δx Σu is linear, so it needs no projection.
    `f` is a `Split` with a Fourier `solve`, and `exact` solves the PDE, not its discretisation.
    The setting is Biswas and Ketcheson's.
    """
    exact = functools.partial(_kdv_exact, _grid(nodes))
    return Problem(
        f=_KDV,
        t_span=(0.0, 20.0),
        y0=jnp.asarray(exact(0.0)),
        args=_LENGTH,
        conserve=(kdv_energy,),
        exact=exact,
        name="kdv",
    )


def _squared_wavenumbers(u: Array, length: float) -> Array:
    modes = np.fft.fftfreq(len(u), 1 / len(u)).astype(u.real.dtype)
    return (2 * math.pi / length * jnp.asarray(modes)) ** 2


def _density(u: Array) -> Array:
    return u.real**2 + u.imag**2


def schrodinger_focusing(t: Array, u: Array, length: float) -> Array:
    return 2j * _density(u) * u


def schrodinger_dispersion(t: Array, u: Array, length: float) -> Array:
    return jnp.fft.ifft(-1j * _squared_wavenumbers(u, length) * jnp.fft.fft(u))


def schrodinger_solve(t: Array, u: Array, shift: Array, b: Array, length: float) -> Array:
    return jnp.fft.ifft(jnp.fft.fft(b) / (1 + 1j * shift * _squared_wavenumbers(u, length)))


def schrodinger_mass(t: Array, u: Array, length: float) -> Array:
    return length * jnp.mean(_density(u))


def schrodinger_energy(t: Array, u: Array, length: float) -> Array:
    kinetic = _squared_wavenumbers(u, length) * _density(jnp.fft.fft(u, norm="ortho"))
    return length * jnp.mean(kinetic - _density(u) ** 2)


def _schrodinger_exact(x: np.ndarray, t: ArrayLike) -> np.ndarray:
    offset = _from_crest(x, 1, t)
    return np.exp(1j * (offset / 2 + 1.25 * np.asarray(t, float)[..., None])) / np.cosh(offset)


_SCHRODINGER = Split(schrodinger_focusing, schrodinger_dispersion, schrodinger_solve)


def nonlinear_schrodinger(nodes: int = 512) -> Problem:
    """i u_t + u_xx + 2 |u|² u = 0 on [−20, 60), with sech(x − t) exp(i (x/2 + 3t/4)), to t = 20.

    The state is complex. The invariants are the mass ∫|u|² and the energy ∫(|u_x|² − |u|⁴).
    `f` is a `Split` with a Fourier `solve`, and `exact` solves the PDE, not its discretisation.
    """
    exact = functools.partial(_schrodinger_exact, _grid(nodes))
    return Problem(
        f=_SCHRODINGER,
        t_span=(0.0, 20.0),
        y0=jnp.asarray(exact(0.0)),
        args=_LENGTH,
        conserve=(schrodinger_mass, schrodinger_energy),
        exact=exact,
        name="nonlinear_schrodinger",
    )
