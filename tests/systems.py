"""Small equations shared by the tests. Sharing them shares their compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qojax

EPS = np.finfo(float).eps
KEPLER_START = np.array([0.5, 0, 0, np.sqrt(3)])
ROTATED = [-0.84164685, -0.54002832]  # RK44, projected, after twenty steps of 0.5

compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and compilations.append(event)
)


def rotation(t, y, args):
    """args: the rate and the damping."""
    return args[0] * jnp.array([-y[1], y[0]]) - args[1] * y


def squared_norm(t, y, args):
    return sum(jnp.sum(jnp.real(x * jnp.conj(x))) for x in jax.tree.leaves(y))


def rotate(rate=1.0, damping=0.0, *, span=(0, 10), y0=(1.0, 0.0), **options):
    options = {"conserve": squared_norm} | options
    return qojax.solve(rotation, span, y0, args=(rate, damping), **options)


def circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def kepler(t, y, args):
    return jnp.concatenate([y[2:], -y[:2] / jnp.linalg.norm(y[:2]) ** 3])


def energy(t, y, args):
    return y[2:] @ y[2:] / 2 - 1 / jnp.linalg.norm(y[:2])


def momentum(t, y, args):
    return y[0] * y[3] - y[1] * y[2]


def runge_lenz(t, y, args):
    return momentum(t, y, args) * jnp.array([y[3], -y[2]]) - y[:2] / jnp.linalg.norm(y[:2])


def about_diagonal(t, y, args):
    return jnp.cross(jnp.ones(3), y)


def total(t, y, args):
    return jnp.sum(y)


def drift(function, solution, args=None):
    """The largest change of `function` over the saved states."""
    values = jax.vmap(function, (0, 0, None))(solution.ts, solution.ys, args)
    return float(jnp.max(jnp.abs(values - values[0])))


def central_difference(function, x, direction, step=1e-6):
    ahead, behind = (
        function(jax.tree.map(lambda a, b, s=sign: a + s * step * b, x, direction))
        for sign in (1, -1)
    )
    return jax.tree.map(lambda a, b: np.asarray(a - b) / (2 * step), ahead, behind)


def repeat(*values):
    """A case that only `make test-all` runs, since another covers the same mathematics."""
    return pytest.param(*values, marks=pytest.mark.repeat)


def repeats(cases, *chosen):
    assert set(chosen) <= set(cases)
    return [repeat(case) if case in chosen else case for case in cases]
