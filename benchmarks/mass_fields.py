"""Equations with a mass matrix. The two DAEs and their values are from the Test Set for IVP Solvers
(Mazzia and Magherini, University of Bari).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array


class Model(NamedTuple):
    f: Callable  # its `args` may be NumPy, to run without JAX
    mass: Any
    y0: np.ndarray
    t1: float
    exact: Callable[[float], np.ndarray]  # for the DAEs, only at `t1`


def heat(elements: int) -> Model:
    """Linear finite elements on [0, 1] with no flux at the ends. Cosines are exact modes."""
    h, x = 1 / elements, np.linspace(0, 1, elements + 1)
    diagonal = np.r_[2, np.full(elements - 1, 4), 2]
    mass = scipy.sparse.diags([1, diagonal, 1], [-1, 0, 1], (len(x),) * 2, "csc", float) * h / 6

    def f(t: Array, u: Array, numpy: Any) -> Array:
        numpy = numpy or jnp
        return numpy.diff(numpy.pad(numpy.diff(u) / h, 1))

    def exact(t: float) -> np.ndarray:
        k = np.pi * np.array([0, 1, 4, 25])
        rates = 12 * np.sin(k * h / 2) ** 2 / (h**2 * (2 + np.cos(k * h)))
        return np.cos(np.outer(x, k)) @ (np.array([2, 1, 0.5, 0.1]) * np.exp(-rates * t))

    return Model(f, mass, exact(0), 0.1, exact)


def robertson() -> Model:
    def f(t: Array, y: Array, numpy: Any) -> Array:
        made = 0.04 * y[0] - 1e4 * y[1] * y[2]
        return (numpy or jnp).array([-made, made - 3e7 * y[1] ** 2, y[0] + y[1] + y[2] - 1])

    end = np.array([0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050])
    return Model(f, np.diag([1.0, 1, 0]), np.array([1.0, 0, 0]), 1e11, lambda _: end)


def amplifier() -> Model:
    """Two transistors. Three of the eight rows of M repeat another."""

    def f(t: Array, y: Array, numpy: Any) -> Array:
        numpy, supply, r = numpy or jnp, 6, 9000
        first, second = (1e-6 * numpy.expm1((y[i] - y[i + 1]) / 0.026) for i in (1, 4))
        currents = [(y[0] - 0.1 * numpy.sin(200 * np.pi * t)) / 1000]
        for i, g in ((1, first), (4, second)):
            currents += [(2 * y[i] - supply) / r + 0.01 * g, y[i + 1] / r - g]
            currents += [(y[i + 2] - supply) / r + 0.99 * g]
        return numpy.array([*currents, y[7] / r])

    link = np.array([[-1, 1], [1, -1]])
    mass = 1e-6 * scipy.linalg.block_diag(link, -2, 3 * link, -4, 5 * link)
    end = [-0.5562145012262709e-2, 3.006522471903042, 2.849958788608128, 2.926422536206241]
    end += [2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548]
    return Model(f, mass, np.array([0.0, 3, 3, 6, 3, 3, 6, 0]), 0.2, lambda _: np.array(end))
