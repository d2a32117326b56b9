"""The equations of the wide set, written as their users write them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import systems


@dataclasses.dataclass
class Model:
    f: Callable
    conserve: list[Callable]
    y0: Any
    args: Any = None


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def pendulum() -> Model:
    def f(t: Array, y: Array, g: Array) -> Array:
        return jnp.array([y[1], -g * jnp.sin(y[0])])

    def energy(t: Array, y: Array, g: Array) -> Array:
        return y[1] ** 2 / 2 - g * jnp.cos(y[0])

    return Model(f, [energy], np.array([1.0, 0.0]), 9.81)


def predators_and_prey() -> Model:
    def f(t: Array, y: Array, rates: Array) -> Array:
        (prey, predators), (a, b, c, d) = y, rates
        return jnp.array([prey * (a - b * predators), predators * (d * prey - c)])

    def level(t: Array, y: Array, rates: Array) -> Array:
        (prey, predators), (a, b, c, d) = y, rates
        return d * prey - c * jnp.log(prey) + b * predators - a * jnp.log(predators)

    return Model(f, [level], np.array([10.0, 5.0]), np.array([1.1, 0.4, 0.4, 0.1]))


def rigid_body() -> Model:
    body = systems.RIGID_BODY
    return Model(body.f, body.conserve, systems.rigid_bodies(1, 0)[0], body.args)


def henon_heiles() -> Model:
    def f(t: Array, state: Array, args: None) -> Array:
        x, y, px, py = state
        return jnp.array([px, py, -x - 2 * x * y, -y - x**2 + y**2])

    def energy(t: Array, state: Array, args: None) -> Array:
        x, y, px, py = state
        return (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3

    return Model(f, [energy], np.array([0.1, 0.1, 0.3, 0.15]))


def rigid_body_by_arrays() -> Model:
    """With its constants written into `f`."""
    model = rigid_body()
    weights = np.array([1, *model.args[::-1]])
    conserve = [lambda t, y, _: y @ y, lambda t, y, _: y @ (weights * y)]
    return Model(lambda t, y, _: jnp.cross(y, weights * y), conserve, model.y0)


def orbit_by_entries() -> Model:
    def f(t: Array, state: Array, args: None) -> Array:
        x, y, u, v = state
        cube = jnp.sqrt(x * x + y * y) ** 3
        return jnp.array([u, v, -x / cube, -y / cube])

    return dataclasses.replace(plane_orbit(), f=f)


def ion_by_entries() -> Model:
    def f(t: Array, state: Array, args: None) -> Array:
        x, y, z, u, v, w = state
        a, b, c = -x * z / 25, -y * z / 25, 1 + z**2 / 25
        return jnp.array([u, v, w, v * c - w * b, w * a - u * c, u * b - v * a])

    def energy(t: Array, y: Array, args: None) -> Array:
        return (y[3] ** 2 + y[4] ** 2 + y[5] ** 2) / 2

    return Model(f, [energy], np.array([1.0, 0, 0, 0, -1.0, 0.4]))


def plane_orbit() -> Model:
    """Four functions of rank three."""

    def runge_lenz(t: Array, y: Array, args: None) -> Array:
        turned = jnp.array([y[3], -y[2]])
        return systems.angular_momentum(t, y, args) * turned - y[:2] / jnp.linalg.norm(y[:2])

    return Model(systems.kepler, [*systems.KEPLER.conserve, runge_lenz], systems.orbits(1, 1)[0])


def star_in_a_galaxy() -> Model:
    """A Miyamoto-Nagai disc."""

    def potential(x: Array) -> Array:
        return -1 / jnp.sqrt(x[0] ** 2 + x[1] ** 2 + (0.5 + jnp.sqrt(x[2] ** 2 + 0.09)) ** 2)

    def f(t: Array, y: Array, args: None) -> Array:
        return jnp.concatenate([y[3:], -jax.grad(potential)(y[:3])])

    def integrals(t: Array, y: Array, args: None) -> Array:
        return jnp.array([y[3:] @ y[3:] / 2 + potential(y[:3]), y[0] * y[4] - y[1] * y[3]])

    return Model(f, [integrals], np.array([1.5, 0, 0.1, 0.15, 0.5, 0.1]))


def ion_in_a_mirror() -> Model:
    def f(t: Array, y: dict, args: None) -> dict:
        x, v = y["x"], y["v"]
        field = jnp.array([-x[0] * x[2] / 25, -x[1] * x[2] / 25, 1 + x[2] ** 2 / 25])
        return {"x": v, "v": jnp.cross(v, field)}

    def energy(t: Array, y: dict, args: None) -> Array:
        return jnp.sum(y["v"] ** 2) / 2

    return Model(f, [energy], {"x": np.array([1.0, 0, 0]), "v": np.array([0, -1.0, 0.4])})


def _gravity(q0: np.ndarray, v0: np.ndarray, masses: np.ndarray) -> Model:
    def distances(q: Array) -> tuple[Array, Array]:
        apart = q[:, None] - q[None]
        return apart, jnp.sqrt(jnp.sum(apart**2, axis=-1) + jnp.eye(len(q)))

    def f(t: Array, y: Array, masses: Array) -> Array:
        apart, r = distances(y[0])
        return jnp.stack([y[1], -jnp.sum(masses[:, None] * apart / r[..., None] ** 3, axis=1)])

    def energy(t: Array, y: Array, masses: Array) -> Array:
        binding = jnp.triu(masses[:, None] * masses / distances(y[0])[1], 1)
        return jnp.sum(masses[:, None] * y[1] ** 2) / 2 - jnp.sum(binding)

    return Model(f, [energy], np.stack([q0, v0]), masses)


def three_bodies() -> Model:
    """Chenciner and Montgomery's figure of eight."""
    q, v = np.array([0.97000436, -0.24308753]), np.array([-0.93240737, -0.86473146])
    return _gravity(np.array([q, -q, 0 * q]), np.array([-v / 2, -v / 2, v]), np.ones(3))


def planets() -> Model:
    radii, angles = np.array([1.0, 1.7, 2.9, 4.6]), np.arange(4.0) * 2
    outward = np.stack([np.cos(angles), np.sin(angles), 0.05 * np.sin(3 * angles)], axis=1)
    forward = np.stack([-np.sin(angles), np.cos(angles), 0 * angles], axis=1)
    q = np.vstack([np.zeros(3), radii[:, None] * outward])
    v = np.vstack([np.zeros(3), 0.95 * forward / radii[:, None] ** 0.5])
    return _gravity(q, v, np.array([1, 1e-3, 3e-4, 1e-3, 2e-4]))


def vortices() -> Model:
    def f(t: Array, z: Array, strengths: Array) -> Array:
        apart = z[:, None] - z[None]
        pull = strengths / (jnp.sum(apart**2, axis=-1) + jnp.eye(len(z)))
        return jnp.sum(pull[..., None] * apart[..., ::-1] * jnp.array([-1, 1]), axis=1)

    def energy(t: Array, z: Array, strengths: Array) -> Array:
        squared = jnp.sum((z[:, None] - z[None]) ** 2, axis=-1) + jnp.eye(len(z))
        return -strengths @ jnp.log(squared) @ strengths / 4

    def impulse(t: Array, z: Array, strengths: Array) -> Array:
        return strengths @ jnp.sum(z**2, axis=1)

    angles = np.arange(5) * 2 * np.pi / 5
    ring = np.vstack([np.stack([np.cos(angles), np.sin(angles)], axis=1), [0, 0]])
    return Model(f, [energy, impulse], 2 * ring + 0.15 * _noise(6, 2), np.ones(6))


def toda_lattice(sites: int = 16) -> Model:
    """In Flaschka's variables, with three of its nonlinear invariants."""

    def f(t: Array, y: Array, args: None) -> Array:
        a, b = y
        return jnp.stack([a * (jnp.roll(b, -1) - b), 2 * (a**2 - jnp.roll(a, 1) ** 2)])

    def invariants(t: Array, y: Array, args: None) -> Array:
        a, b = y
        cubic = b**3 + 3 * a**2 * (b + jnp.roll(b, -1))
        return jnp.array([jnp.sum(b**2 + 2 * a**2), jnp.sum(cubic), jnp.sum(jnp.log(a))])

    return Model(f, [invariants], np.array([[0.5], [0.2]]) + 0.1 * _noise(2, sites))


def fermi_pasta_ulam() -> Model:
    def f(t: Array, y: tuple, beta: Array) -> tuple:
        stretch = jnp.diff(jnp.pad(y[0], 1))
        return y[1], jnp.diff(stretch + beta * stretch**3)

    def energy(t: Array, y: tuple, beta: Array) -> Array:
        stretch = jnp.diff(jnp.pad(y[0], 1))
        return jnp.sum(y[1] ** 2) / 2 + jnp.sum(stretch**2 / 2 + beta * stretch**4 / 4)

    return Model(f, [energy], tuple(0.1 * _noise(2, 32)), 0.7)


def waveguides() -> Model:
    """The discrete nonlinear Schrödinger equation."""

    def f(t: Array, u: Array, args: None) -> Array:
        return 1j * (jnp.roll(u, 1) + jnp.roll(u, -1) + (u.real**2 + u.imag**2) * u)

    def power(t: Array, u: Array, args: None) -> Array:
        return jnp.sum(u.real**2 + u.imag**2)

    def energy(t: Array, u: Array, args: None) -> Array:
        hopping = 2 * jnp.real(jnp.conj(u) * jnp.roll(u, 1))
        return jnp.sum(hopping + (u.real**2 + u.imag**2) ** 2 / 2)

    return Model(f, [power, energy], 0.2 + 0.1 * (_noise(250, 2) @ [1, 1j]))


def scalar_field() -> Model:
    """φ⁴ on a periodic line."""

    def f(t: Array, y: Array, args: None) -> Array:
        phi, rate = y
        return jnp.stack([rate, jnp.roll(phi, 1) + jnp.roll(phi, -1) - 3 * phi - phi**3])

    def energy(t: Array, y: Array, args: None) -> Array:
        phi, rate = y
        return jnp.sum(rate**2 + (jnp.roll(phi, 1) - phi) ** 2 + phi**2 + phi**4 / 2) / 2

    return Model(f, [energy], 0.2 * _noise(2, 5000))


def stirred_tracer() -> Model:
    """Advection in skew-symmetric form, on a square of 256 by 256 cells."""

    def f(t: Array, c: Array, wind: tuple) -> Array:
        def along(u: Array, axis: int) -> Array:
            return u * jnp.roll(c, -1, axis) - jnp.roll(u * c, 1, axis)

        return -(along(wind[0], 0) + along(wind[1], 1)) / 2

    def variance(t: Array, c: Array, wind: tuple) -> Array:
        return jnp.sum(c**2)

    x, y = np.meshgrid(*[np.arange(256) * 2 * np.pi / 256] * 2, indexing="ij")
    return Model(f, [variance], _noise(256, 256), (np.sin(y), np.cos(x)))


def hamiltonian_network() -> Model:
    network = eqx.nn.MLP(4, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)

    def energy(t: Array, y: Array, weights: Any) -> Array:
        return y @ y / 2 + eqx.combine(weights, rest)(y)

    def f(t: Array, y: Array, weights: Any) -> Array:
        slope = jax.grad(energy, 1)(t, y, weights)
        return jnp.concatenate([slope[2:], -slope[:2]])

    return Model(f, [energy], np.array([1.0, 0.2, -0.3, 0.8]), weights)
