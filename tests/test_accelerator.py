"""The route for GPUs, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import circle, squared_norm

import qojax
from qojax._backend import program
from qojax._backend.accelerator import bursts
from qojax._backend.compat import Target, bodies_in, equations


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    run = program.route.run
    monkeypatch.setattr(program.route, "run", lambda job, _, *x: run(job, Target(), *x))


def _turning(t, y, height):
    """Slow, but for a while that only the robust projection can take if `height` is near 20."""
    return (0.1 + height * jnp.exp(-((t - 3) ** 2))) * jnp.array([-y[1], y[0]])


def _solved(height, span=(0, 6), **options):
    options |= {"args": height, "conserve": squared_norm, "throw": False}
    return qojax.solve(_turning, span, [1.0, 0], **options)


def test_hard_members_go_on_in_groups(monkeypatch):
    monkeypatch.setattr(bursts, "SMALLEST_GROUP", 2)
    heights = np.array([1, 19, 0.5, 20, 2, 3, 19.5, np.nan, 18, 1.5, 18.5])
    found = jax.jit(jax.vmap(lambda x: _solved(x, dt=0.1, save_at="steps")))(heights)
    expected = jax.vmap(lambda x: _solved(x, dt=0.1, save_at="steps", tuned=False))(heights)
    assert np.array_equal(found.ok, ~np.isnan(heights))
    assert np.array_equal(found.stats.steps, expected.stats.steps)
    assert_allclose(found.ys, expected.ys, atol=1e-12)


def test_adaptive_steps_to_an_event():
    rates = np.array([0.5, 1, 7])

    def solve(rate):
        options = {"conserve": squared_norm, "event": lambda t, y, _: y[0], "save_at": [0.1]}
        f = lambda t, y, rate: rate * jnp.array([-y[1], y[0]])
        return qojax.solve(f, (0, 3), [1.0, 0], args=rate, atol=1e-10, rtol=1e-10, **options)

    found = jax.jit(jax.vmap(solve))(rates)
    assert found.status.tolist() == [qojax.Status.SUCCESS, *[qojax.Status.EVENT] * 2]
    assert_allclose(found.t_final, np.minimum(np.pi / 2 / rates, 3), rtol=1e-9)
    assert_allclose(found.ys[:, 0], circle(rates / 10), atol=1e-9)
    assert_allclose(np.sum(found.y_final**2, 1), 1, rtol=1e-15)


@pytest.mark.parametrize("breaks", [None, [0.85]], ids=["grid", "broken grid"])
def test_a_saved_time_on_a_node_however_products_are_fused(breaks):
    """Without LLVM's passes, some copies of t0 + n dt are rounded twice, and others once."""
    times = np.array([0, -0.3, -0.7, -1.95])

    def rows(rate):
        f = lambda t, y, rate: rate * jnp.array([-y[1], y[0]])
        options = {"dt": 0.1, "save_at": times, "breaks": breaks, "throw": False}
        return qojax.solve(f, (1, -1.95), [1.0, 0], args=rate, **options).ys.sum()

    rates, options = np.array([1, 0.5]), {"xla_backend_optimization_level": 0}
    slopes = jax.jit(jax.vmap(jax.grad(rows)), compiler_options=options)(rates)
    angles = np.outer(rates, times - 1)
    assert_allclose(slopes, (np.cos(angles) - np.sin(angles)) @ (times - 1), atol=1e-4)


def _bursts_in(jaxpr):
    scans = (x for x in equations(jaxpr) if x.primitive.name == "scan")
    return [x for x in scans if x.params["length"] == bursts.BURST]


@pytest.mark.parametrize("options", [{"dt": 0.1}, {"rtol": 1e-6}], ids=["fixed", "adaptive"])
def test_a_burst_never_waits_and_no_library_is_called(options, monkeypatch):
    seen, rewrite = [], program.route.in_bursts

    def watched(jaxpr, gathers):
        function = rewrite(jaxpr, gathers)

        def traced(*operands):
            seen.append(jax.make_jaxpr(function)(*operands))
            return jax.core.eval_jaxpr(seen[-1].jaxpr, seen[-1].consts, *operands)

        return traced

    monkeypatch.setattr(program.route, "in_bursts", watched)
    text = jax.jit(lambda x: _solved(x, **options).y_final).lower(1.0).as_text()
    assert "lapack" not in text
    (burst,) = _bursts_in(seen[0])
    inside = {x.primitive.name for body in bodies_in(burst.params) for x in equations(body)}
    assert "mul" in inside and not inside & {"while", "cond", "scan", "dot_general"}
