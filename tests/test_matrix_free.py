"""Invariants that are too many for a Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from systems import repeat

import qojax
from qojax import Status, problems
from qojax._projection.matrix_free import reaches_everywhere

SPINS = problems.spin_chain(64)


def solved(p, y0=None, end=1, solve=qojax.solve, **options):
    options = {"args": p.args, "conserve": p.conserve} | options
    return solve(p.f, (0, end), p.y0 if y0 is None else y0, **options)


def drift(p, ys, y0=None):
    levels = jax.jit(jax.vmap(p.invariants, (None, 0)))
    return abs(levels(0.0, ys) - levels(0.0, (p.y0 if y0 is None else y0)[None])).max(0)


def test_local_and_global_invariants_are_held_at_the_plain_error_and_order():
    exact, errors = solved(SPINS, conserve=None, dt=1e-3).y_final, []
    for dt in (0.1, 0.05):
        held, plain = solved(SPINS, dt=dt), solved(SPINS, conserve=None, dt=dt)
        errors.append(np.linalg.norm(held.y_final - exact))
        assert errors[-1] < 1.5 * np.linalg.norm(plain.y_final - exact)
        assert drift(SPINS, held.ys)[:64].max() < 2e-15 and drift(SPINS, held.ys).max() < 4e-14
        assert held.stats.widened == held.stats.steps and held.stats.orthogonal == 0
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_it_is_the_orthogonal_projection():
    class Dense(qojax.Projection):
        def directions(self, step):
            return step.gradients

    p = problems.spin_chain(34)
    free, dense = (
        solved(p, dt=0.1, conserve=p.conserve[0], projection=strategy).y_final
        for strategy in (qojax.Orthogonal(), Dense())
    )
    assert_allclose(free, dense, rtol=0, atol=1e-14)


def test_the_program_does_not_grow_with_the_number_of_invariants():
    def lines(sites):
        p = problems.spin_chain(sites)
        run = jax.jit(lambda y0: solved(p, y0, dt=0.1, throw=False, tuned=False).y_final)
        return run.lower(p.y0).as_text().count("\n")

    assert lines(100_000) <= 1.1 * lines(1000)


def test_a_unitary_with_adaptive_steps_and_saved_times():
    p, ts = problems.propagator(8), np.linspace(0, 2, 7)
    solution = solved(p, end=2, save_at=ts, rtol=1e-7, atol=1e-7)
    assert_allclose(solution.ys, p.exact(ts), rtol=0, atol=2e-6)
    assert drift(p, solution.ys).max() < 3e-15


@pytest.mark.parametrize("dtype", [repeat(np.complex64), np.complex128])
def test_entries_that_start_at_zero_cause_no_failure_or_warning(dtype):
    """A banded generator leaves the corners of U empty, and the correction fills them in."""
    p = problems.propagator(12)
    for end in np.geomspace(1e-6, 1, 7):
        y = solved(p, p.y0.astype(dtype), end, steps=12).y_final
        assert_allclose(y.conj().T @ y, np.eye(12), rtol=0, atol=16 * np.finfo(dtype).eps)


def test_complex_invariants_may_be_few():
    p = problems.propagator(2)
    solution = solved(p, dt=0.2, end=5)
    assert_allclose(solution.y_final, p.exact(5), rtol=0, atol=1e-4)
    assert drift(p, solution.ys).max() < 2e-15


def test_rigid_bonds_in_single_precision():
    p = problems.rigid_chain(40)
    single = solved(p, p.y0.astype(np.float32), dt=0.01)
    assert single.y_final.dtype == np.float32
    assert_allclose(single.y_final, solved(p, conserve=None, dt=0.01).y_final, rtol=0, atol=2e-3)
    assert drift(p, single.ys.astype(float))[:40].max() < 1e-4 / 40**2


@pytest.mark.parametrize("p", [SPINS, repeat(problems.propagator(6))], ids=lambda p: p.name)
def test_both_modes_of_differentiation_match_finite_differences(p):
    direction, weights = np.random.default_rng(0).normal(size=(2, *p.y0.shape))

    def loss(x, end):
        args = jax.tree.map(lambda a: a * (1 + x[1]), p.args)
        y = solved(p, p.y0 + x[0] * direction / 10, end, args=args, steps=8).y_final
        return jnp.sum(weights * y.real)

    reverse, forward = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.jacfwd(loss))
    for end in (1.0, 1e-4):
        central = [(reverse(x, end)[0] - reverse(-x, end)[0]) / 2e-5 for x in 1e-5 * np.eye(2)]
        gradient = reverse(np.zeros(2), end)[1]
        assert_allclose(gradient, central, rtol=1e-7, atol=2e-9)
        assert_allclose(forward(np.zeros(2), end), gradient, rtol=1e-10, atol=1e-12)


def test_no_root_is_a_status_that_spares_the_rest_of_the_batch():
    y0s = jnp.stack([SPINS.y0, 8 * SPINS.y0, SPINS.y0[::-1]])
    with pytest.warns(UserWarning, match="1 of 3"):
        batch = solved(SPINS, y0s, solve=qojax.solve_batch, dt=0.25)
    assert batch.status.tolist() == [Status.SUCCESS, Status.PROJECTION_FAILED, Status.SUCCESS]
    assert_allclose(batch.y_final[0], solved(SPINS, dt=0.25).y_final, rtol=0, atol=1e-13)
    assert drift(SPINS, batch.y_final[1:2], y0s[1]).max() < 3e-12


def test_a_sharded_state_stays_sharded():
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("sites",)), PartitionSpec("sites"))
    run = jax.jit(lambda y0: solved(SPINS, y0, dt=0.1, throw=False).y_final)
    y0 = jax.device_put(SPINS.y0, rows)
    compiled = run.lower(y0).compile()
    assert_allclose(compiled(y0), solved(SPINS, dt=0.1).y_final, rtol=0, atol=1e-13)
    assert compiled(y0).sharding.is_equivalent_to(rows, 2)


@pytest.mark.parametrize(
    ("levels", "unit", "expected"),
    [(8, 1, True), (7, 1, False), (8, 1e3, False)],
    ids=["no linear invariant", "a dark state", "mixed units"],
)
def test_corrections_go_any_way_only_if_nothing_hinders_them(levels, unit, expected):
    """A skew matrix of odd size is singular."""
    skew = np.eye(levels, k=1) - np.eye(levels, k=-1)
    units = unit ** (np.arange(levels) % 2)[:, None]
    f = lambda t, y: (t * units * (skew @ (y.reshape(levels, -1) / units))).ravel()
    for dtype in (np.float32, np.float64):
        start = jnp.zeros(()), jnp.ones(()), jnp.ones(levels**2, dtype)
        assert reaches_everywhere(lambda t, y: f(t, y).astype(y.dtype), *start) == expected


def test_a_large_unitary_by_default():
    p = problems.propagator(32)
    found, expected = (solved(p, dt=0.01, projection=x) for x in (None, qojax.Orthogonal()))
    assert_allclose(found.y_final, expected.y_final, rtol=0, atol=1e-13)
