"""The exponential-entropy problems of Ranocha, Sayyari, Dalcin, Parsani and Ketcheson (2020)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._problem import Problem


def entropy(t: Array, y: Array, args: None) -> Array:
    return jnp.sum(jnp.exp(y))


def conserving_rate(t: Array, y: Array, args: None) -> Array:
    return jnp.array([-jnp.exp(y[1]), jnp.exp(y[0])])


def _conserving_exact(t: ArrayLike) -> np.ndarray:
    # eᵘ and eᵛ are logistic curves that share a constant total.
    total = math.exp(1.0) + math.exp(0.5)
    gap = 0.5 - total * np.asarray(t, float)
    return math.log(total) - np.logaddexp(0, np.stack([-gap, gap], axis=-1))


def exponential_entropy() -> Problem:
    """u' = −eᵛ, v' = eᵘ from (1, 0.5), conserving eᵘ + eᵛ."""
    return Problem(
        f=conserving_rate,
        t_span=(0.0, 5.0),
        y0=jnp.asarray([1.0, 0.5]),
        conserve=(entropy,),
        exact=_conserving_exact,
        name="exponential_entropy",
    )


def dissipating_rate(t: Array, y: Array, args: None) -> Array:
    return -jnp.exp(y)


def _dissipating_exact(t: ArrayLike) -> np.ndarray:
    return -np.log(math.exp(-0.5) + np.asarray(t, float)[..., None])


def dissipated_exponential_entropy() -> Problem:
    """u' = −eᵘ from 0.5, dissipating eᵘ. The state has shape (1,)."""
    return Problem(
        f=dissipating_rate,
        t_span=(0.0, 5.0),
        y0=jnp.asarray([0.5]),
        dissipate=(entropy,),
        exact=_dissipating_exact,
        name="dissipated_exponential_entropy",
    )
