"""Lotka-Volterra systems, whose invariants exist only while the populations are positive."""

import jax.numpy as jnp
from jax import Array

from ._problem import Problem

_Rates = tuple[float, float, float, float]


def lotka_volterra_rate(t: Array, y: Array, rates: _Rates) -> Array:
    alpha, beta, gamma, delta = rates
    u, v = y
    return jnp.array([u * (alpha - beta * v), v * (delta * u - gamma)])


def first_integral(t: Array, y: Array, rates: _Rates) -> Array:
    alpha, beta, gamma, delta = rates
    u, v = y
    return delta * u - gamma * jnp.log(u) + beta * v - alpha * jnp.log(v)


def lotka_volterra() -> Problem:
    """Prey and predators, u' = u(α − βv) and v' = v(δu − γ), from (3, 1).

    `args` is (α, β, γ, δ), each 1. The invariant is δu − γ ln u + βv − α ln v.
    """
    return Problem(
        f=lotka_volterra_rate,
        t_span=(0.0, 20.0),
        y0=jnp.asarray([3.0, 1.0]),
        args=(1.0, 1.0, 1.0, 1.0),
        conserve=(first_integral,),
        name="lotka_volterra",
    )


def lotka_volterra_3d_rate(t: Array, y: Array, args: None) -> Array:
    u, v, w = y
    return jnp.array([u * (w - v), v * (u - w + 1), w * (v - u - 1)])


def casimir(t: Array, y: Array, args: None) -> Array:
    return jnp.sum(jnp.log(y))


def hamiltonian(t: Array, y: Array, args: None) -> Array:
    u, v, w = y
    return u + v + w - jnp.log(v) - jnp.log(w)


def lotka_volterra_3d() -> Problem:
    """u' = u(w − v), v' = v(u − w + 1), w' = w(v − u − 1) from (1, 1.9, 0.5).

    A Poisson system with the two invariants ln(uvw) and u + v + w − ln(vw).
    """
    return Problem(
        f=lotka_volterra_3d_rate,
        t_span=(0.0, 20.0),
        y0=jnp.asarray([1.0, 1.9, 0.5]),
        conserve=(casimir, hamiltonian),
        name="lotka_volterra_3d",
    )
