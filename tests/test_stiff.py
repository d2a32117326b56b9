"""Implicit and IMEX steps, and their stage equations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import repeat

import qojax
from benchmarks import stiff as benchmark
from qojax import Split, Status, problems
from qojax._backend.rewriting import with_steep_slopes
from qojax._backend.structure import is_affine
from qojax._backend.traced import trace
from qojax._stages.linear_solvers import by_krylov
from qojax._stages.stage_solver import Stage

KDV = problems.kdv()


def run_kdv(f, method, **options):
    """The largest change of the energy and of the mass, and the largest error at the end."""
    sol = qojax.solve(
        f, KDV.t_span, KDV.y0, args=KDV.args, method=method, dt=0.1, save_at="steps", **options
    )
    us = np.asarray(sol.ys)
    energy, mass = 40 * np.mean(us**2, axis=1), 80 * np.mean(us, axis=1)
    error = np.abs(us[-1] - KDV.exact(20)).max()
    return np.abs(energy - energy[0]).max(), np.abs(mass - mass[0]).max(), error


@pytest.mark.parametrize(
    "method, solve, published",
    [
        ("ARK324", KDV.f.solve, "5.38149e-02"),
        ("ARK436", KDV.f.solve, "1.05426e-02"),
        ("ARK324", None, "5.38149e-02"),
    ],
    ids=["ARK324", "ARK436", "dense"],
)
def test_kdv_energy_drifts_as_biswas_and_ketcheson_found(method, solve, published):
    energy, mass, _ = run_kdv(Split(KDV.f.explicit, KDV.f.implicit, solve), method)
    assert f"{energy:.5e}" == published
    assert mass < 1e-14


@pytest.mark.parametrize("method, bound", [repeat("ARK324", 0.05), ("ARK436", 0.0035)])
def test_projected_kdv(method, bound):
    energy, mass, error = run_kdv(KDV.f, method, conserve=KDV.conserve)
    assert energy < 4e-15 and mass < 1e-14 and error <= bound


def test_a_batch_of_complex_solitons_with_adaptive_steps():
    p, phases = problems.nonlinear_schrodinger(), np.array([[1], [1j]])
    options = {"args": p.args, "conserve": p.conserve, "method": "ARK324", "rtol": 1e-7}
    sol = qojax.solve_batch(p.f, (0, 1), phases * p.y0, **options)
    assert sol.ok.all()
    assert_allclose(sol.y_final, phases * p.exact(1), rtol=0, atol=2e-6)
    values = jax.vmap(p.invariants, (None, 0))(0.0, sol.y_final)
    # The energy's terms add up to about 20, and four roundings of them may be left alone.
    assert np.all(abs(values - p.invariants(0.0, p.y0)) < np.array([1e-14, 80 * 2.0**-52]))


@pytest.mark.parametrize(
    "method, order", [("ARK324", 3), ("ARK436", 4), ("ESDIRK324", 3), ("ESDIRK436", 4)]
)
def test_observed_order(method, order):
    """Both parts are nonlinear and depend on time; y = 2 + sin t. It runs backward."""
    f = Split(
        explicit=lambda t, y, args: jnp.cos(t) * y / (2 + jnp.sin(t)) + y**2,
        implicit=lambda t, y, args: -(y**3) / (2 + jnp.sin(t)),
    )
    start, exact = 2 + np.sin([1, 0.5])
    final = jax.jit(lambda dt: qojax.solve(f, (1, 0.5), start, method=method, dt=dt).y_final)
    ratio = (final(1 / 100) - exact) / (final(1 / 200) - exact)
    assert np.log2(ratio) == pytest.approx(order, abs=0.1)


def robertson(t, y, args):
    slow, fast, fastest = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([fast - slow, slow - fast - fastest, fastest])


def test_robertson_over_eleven_decades():
    """The reference is that of the Bari test set for initial value problems."""
    atol = np.array([1e-14, 1e-18, 1e-12])
    sol = qojax.solve(robertson, (0, 1e11), [1, 0, 0], method="ESDIRK436", rtol=1e-7, atol=atol)
    assert_allclose(sol.y_final, [2.083340149701e-8, 8.333360770335e-14, 0.99999997916650], 1e-5)
    assert abs(sol.y_final.sum() - 1) < 4e-15
    assert sol.stats.steps < 1000


@pytest.mark.parametrize("copies", [1, 7], ids=["fresh inverse", "shared inverse"])
def test_robertson_gains_digits_with_its_tiny_entries_solved_to_their_own_round_off(copies):
    f = lambda t, y, args: robertson(t, y.reshape(3, -1), args).ravel()
    y0, options = np.repeat([1.0, 0, 0], copies), {"method": "ESDIRK436", "atol": 1e-30}
    for rtol, most in [(1e-8, 2000), (1e-10, 8000)]:
        sol = qojax.solve(f, (0, 1e11), y0, rtol=rtol, **options)
        assert_allclose(
            sol.y_final[::copies][:2], [2.083340149701e-8, 8.33336077033e-14], 20 * rtol
        )
        assert sol.stats.steps + sol.stats.rejected < most


def test_van_der_pol_through_a_jump():
    """Ten oscillators, so that the stages share an inverse that goes stale."""

    def f(t, y, args):
        q, p = y.reshape(2, -1)
        return jnp.concatenate([p, 1e5 * ((1 - q**2) * p - q)])

    y0 = np.concatenate([np.tile([2, 1.9], 5), np.zeros(10)])
    sol = qojax.solve(f, (0, 1), y0, method="ESDIRK436", rtol=1e-7, atol=1e-7)
    pair = lambda t, y: [y[1], 1e5 * ((1 - y[0] ** 2) * y[1] - y[0])]
    for index in (0, 1):
        exact = solve_ivp(pair, (0, 1), y0[index::10], "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
        assert exact[0] < 0
        assert_allclose(sol.y_final[index::10], exact, rtol=1e-5)
    assert sol.stats.steps < 3000


def heat(t, u, viscosity):
    padded = jnp.pad(u, 1)
    return viscosity * (len(u) + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])


def amplification(tableau, z):
    """The stability function, at an array of arguments."""
    matrices = np.eye(tableau.stages) - z[:, None, None] * tableau.a
    return 1 + z * (np.linalg.inv(matrices).sum(-1) @ tableau.b)


def test_matrix_free_heat_equation_and_its_gradient():
    """With 2,000 nodes and rough data; h λ reaches 1e4. Sines give the exact discrete answer."""
    x = np.arange(1, 2001) / 2001
    u0 = np.sin(np.pi * x) + (np.abs(x - 0.4) < 0.1)
    z = -0.02 * 0.03 * (2 * 2001 * np.sin(np.pi * x / 2)) ** 2
    steps = lambda u: scipy.fft.idst(
        amplification(qojax.ESDIRK436, z) ** 3 * scipy.fft.dst(u, 1), 1
    )

    def final(u0):
        return qojax.solve(Split(None, heat), (0, 0.06), u0, args=0.03, steps=3).y_final

    @jax.jit
    def both(u0):
        u, pull = jax.vjp(final, u0)
        return u, pull(x)[0]

    u, gradient = both(u0)
    assert_allclose(u, steps(u0), rtol=0, atol=1e-11)
    assert_allclose(gradient, steps(x), rtol=0, atol=1e-11)


def test_matrix_free_allen_cahn_front_moves_at_its_exact_speed():
    """u_t = u_xx + u (1 - u)(u - 1/4), all of it implicit, on 2,000 nodes."""
    x, dx = np.linspace(-40, 40, 2000, retstep=True)

    def f(t, u, args):
        return jnp.diff(jnp.pad(u, 1, mode="edge"), 2) / dx**2 + u * (1 - u) * (u - 0.25)

    front = lambda t: 1 / (1 + np.exp(x / 2**0.5 - t / 4))
    sol = qojax.solve(f, (0, 2), front(0), method="ESDIRK436", steps=4)
    assert_allclose(sol.y_final, front(2), rtol=0, atol=1e-5)


def test_krylov_solves_of_waves_an_eigenvector_and_zero():
    """BiCGStab breaks down on the last two, and on strong dispersion."""
    wave = lambda u: jnp.roll(u, 1) - jnp.roll(u, -1)
    solve = jax.jit(lambda shift, b: by_krylov(Stage(None, None, 0.0, shift, b, None), wave, b))
    rough = np.random.default_rng(0).normal(size=1500)
    for shift, b in [(1.0, rough), (50.0, rough), (1.0, np.ones(1500)), (1.0, np.zeros(1500))]:
        x = solve(shift, b)
        assert np.abs(x - shift * wave(x) - b).max() <= 1e-2 * np.abs(b).max()


def test_only_affine_functions_are_taken_for_affine():
    """A constant Jacobian is not enough, as `sign` shows."""
    p = problems.nonlinear_schrodinger(8)
    affine = [
        lambda t, y: KDV.f.implicit(t, y, 80.0),
        lambda t, y: p.f.implicit(t, y + 0j, 80.0).imag,
        lambda t, y: heat(t, y, jnp.exp(t)) + jnp.sin(t),
        lambda t, y: (jnp.eye(8) @ jnp.roll(y, 1) / t).at[0].set(0),
    ]
    others = [
        lambda t, y: y * y,
        lambda t, y: t / y,
        lambda t, y: y + jnp.sign(y),
        lambda t, y: y.astype(int) + y,
        lambda t, y: jnp.where(y > 0, y, 0),
        lambda t, y: jax.nn.relu(y),
        lambda t, y: jax.jit(jnp.dot)(y, y) + y,
    ]
    found = [is_affine(trace(f, 1.0, jnp.ones(8))) for f in affine + others]
    assert found == [True] * len(affine) + [False] * len(others)


def exchange(t, y, rate):
    """Neither this nor `leak` keeps Σy, but their sum does."""
    return rate * (jnp.roll(y, 1) ** 2 - y**2) - jnp.sin(y)


def leak(t, y, rate):
    return jnp.sin(y)


def jacobi(t, y, shift, b, rate):
    return b / (1 + shift * (2 * rate * y + 1))


def test_an_inexact_solve_gives_the_same_answer_and_a_useless_one_a_status():
    y0, options = jnp.array([1.0, 2.0, 0.5]), {"args": 20.0, "steps": 20, "throw": False}

    @jax.jit
    def run(factor):
        f = Split(leak, exchange, lambda *arguments: factor * jacobi(*arguments))
        return qojax.solve(f, (0, 1), y0, save_at="steps", **options)

    sol, rougher = run(1.0), run(0.6)
    assert sol.ok and rougher.ok
    assert_allclose(rougher.ys, sol.ys, rtol=0, atol=1e-14)
    assert_allclose(rougher.ys.sum(1), 3.5, rtol=0, atol=4e-15)
    assert_allclose(sol.y_final, 3.5 / 3, atol=1e-8)
    for factor in (0.0, 1e-12, -1.0, np.nan):
        assert run(factor).status == Status.STAGE_FAILED


def test_a_tiny_nonlinear_component_is_solved_beside_a_huge_one():
    f = lambda t, y, unit: jnp.array([0 * y[0], -50 * y[1] ** 3 / unit**2])

    @jax.jit
    def final(unit):
        y0 = jnp.array([1, unit])
        return (
            qojax.solve(f, (0, 0.1), y0, args=unit, method="ESDIRK324", steps=4).y_final[1] / unit
        )

    assert_allclose(final(1e-13), final(1.0), rtol=1e-7)


def filling(t, h, q):
    return q - jnp.sqrt(h)


def outflow(h):
    return jnp.sqrt(jnp.maximum(h, 0))


@pytest.mark.parametrize("dtype, error", [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_tanks_fill_from_empty_and_run_dry(dtype, error):
    """With s = √h the first has t = -2 s - 2 ln(1 - s); the second is (2 - t/2)² until t = 4."""
    sol = qojax.solve(filling, (0, 2), dtype(0), args=1, method="ESDIRK436")
    assert sol.y_final == pytest.approx(0.70796349, abs=error)
    sol = qojax.solve(lambda t, h, _: -outflow(h), (0, 6), dtype(4), method="ESDIRK436")
    assert sol.y_final == pytest.approx(0, abs=error)


def test_long_fixed_steps_get_past_infinite_slopes():
    """A start beside the point, a cube root, a stiff root, two tanks that level, one left idle."""

    def f(t, h, _):
        flow, idle = jnp.sign(h[3] - h[4]) * jnp.sqrt(abs(h[3] - h[4])), jnp.sqrt(h[5])
        firsts = [filling(t, h[0], 1), -jnp.cbrt(h[1]), 1 - 1e4 * h[2] ** 0.5]
        return jnp.array([*firsts, -flow, flow, -idle, idle + 1e3 * (1 - h[6])])

    sol = qojax.solve(f, (0, 2), [1e-100, 1, 0, 2, 1, 0, 0], method="ESDIRK436", steps=37)
    assert_allclose(sol.y_final[0], 0.70796349, 2e-4)
    assert_allclose(sol.y_final[1:], [0, 1e-8, 1.5, 1.5, 0, 1], 1e-9, 1e-15)


def test_a_reaction_of_half_order_leaves_a_dead_core():
    """u_t = u_xx - √u settles to (√12 - x)⁴ / 144 beside each wall, and to zero between."""
    x = np.arange(1, 100) / 10
    f = lambda t, u, _: 100 * jnp.diff(jnp.pad(u, 1, constant_values=1), 2) - outflow(u)
    sol = qojax.solve(f, (0, 30), 0 * x, method="ESDIRK436", rtol=1e-4, atol=1e-6)
    assert_allclose(sol.y_final, np.maximum(12**0.5 - np.minimum(x, 10 - x), 0) ** 4 / 144, 0, 2e-4)
    assert sol.stats.steps + sol.stats.rejected < 500


def steep_slopes(t, y, q):
    """A tank that fills, one that runs dry into a third, a fall with drag, and a power."""
    root = jax.lax.cond(t >= 0, jnp.cbrt, jnp.zeros_like, y[5])
    drag, flow = jnp.linalg.norm(y[3:5]) * y[3:5], outflow(y[1])
    return jnp.array([filling(t, y[0], q), -q * flow, flow, -drag[0], q - drag[1], q - root**1.5])


@pytest.mark.parametrize(
    "method, mode", [("ESDIRK436", jax.jacfwd), (None, jax.jacfwd), (None, jax.jacrev)]
)
def test_no_change_passes_an_infinite_slope(method, mode):
    y0, options = np.array([0, 0.25, 0, 0, 0, 0]), {"method": method}
    final = lambda q: qojax.solve(steep_slopes, (0, 2), y0, args=q, **options).y_final
    speed = np.tanh(2) / 2 + 1 / np.cosh(2) ** 2  # of √q tanh(√q t)
    assert_allclose(mode(final)(1.0), [1.0987383, 0, -0.25, 0, speed, 1.0987383], 0, 2e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fit_to_the_outflow_of_a_tank_that_starts_empty(dtype):
    flows = np.linspace(0, 0.8, 9)
    ts, options = -2 * flows - 2 * np.log1p(-flows), {"observe": lambda t, h, q: jnp.sqrt(h)}
    result = qojax.fit(filling, ts, flows.astype(dtype), y0=dtype(0), args=dtype(2), **options)
    assert result.converged and result.args == pytest.approx(1, abs=1e-4)


def test_a_change_that_meets_an_infinite_slope_is_not_lost():
    f = trace(lambda t, y: jnp.sqrt(y) + jnp.arccos(1 - y), 0.0, jnp.zeros(3))
    slope = lambda y, dy: jax.jvp(partial(with_steep_slopes(f), 0.0), (y,), (dy,))[1]
    assert_allclose(slope(jnp.array([0, 0, 1.0]), jnp.array([0, 1e-200, 2])), [0, np.inf, 3])
    curvature = jax.jacfwd(slope)(jnp.ones(3), jnp.ones(3))
    assert_allclose(curvature, -np.eye(3) / 4)


def square(t, y, rate):
    return rate * y**2


def test_a_stage_with_no_root_is_rejected_by_adaptive_steps():
    """In float32. Y = rest + shift · Y² has no real root if rest · shift > 1/4."""
    y0 = np.float32(1)
    sol = qojax.solve(square, (0, 0.9), y0, args=1.0, method="ESDIRK324", dt=0.9, rtol=1e-5)
    assert sol.stats.rejected >= 1 and sol.y_final.dtype == np.float32
    assert sol.y_final == pytest.approx(10, rel=2e-3)


def test_a_failed_stage_is_a_status_and_leaks_nothing_into_the_batchs_gradient():
    def loss(rate):
        y0s = jnp.array([0.1, 30.0, jnp.nan])
        sol = qojax.solve_batch(square, (0, 1), y0s, args=rate, method="ESDIRK436", steps=10)
        return jnp.sum(jnp.where(sol.ok, sol.y_final, 0)), sol

    (value, sol), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(1.0)
    assert sol.status.tolist() == [Status.SUCCESS, Status.STAGE_FAILED, Status.NON_FINITE]
    assert (sol.t_final[1], sol.y_final[1]) == (0, 30)
    assert "implicit stage" in sol.message[1]
    assert (value, gradient) == pytest.approx((1 / 9, 1 / 81), rel=1e-8)


@pytest.mark.parametrize("size", [20, 1100], ids=["shared inverse", "Krylov"])
def test_default_solves_can_be_spread_over_devices(size):
    """Lineax is particular about shardings. Tracing is enough to show it."""
    run = lambda y0s: qojax.solve_batch(square, (0, 1), y0s, args=1.0, method="ESDIRK324", steps=2)
    assert jax.eval_shape(run, jnp.ones((4, size))).y_final.shape == (4, size)


def spin(t, y, rate):
    return rate * (1 + y[0] ** 2) * jnp.cross(jnp.array([1.0, 0.5, 0.2]), y)


def turn(t, y, rate):
    return jnp.cos(t) * jnp.array([-y[1], y[0], 0])


def projected_loss(x):
    conserve = lambda t, y, rate: y @ y
    f = Split(turn, spin)
    sol = qojax.solve(f, (0, x[4]), x[:3], args=x[3], conserve=conserve, method="ARK324", steps=5)
    return sol.y_final @ jnp.array([1.0, 2.0, 3.0])


def supplied_loss(x):
    f = Split(leak, exchange, jacobi)
    sol = qojax.solve(f, (0, x[4]), x[:3], args=x[3], method="ARK324", steps=5)
    return sol.y_final @ jnp.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize("loss", [projected_loss, supplied_loss])
def test_both_modes_agree_with_finite_differences(loss):
    """With respect to `y0`, `args` and the end time."""
    at, steps = np.array([1.0, 0.6, 0.3, 2.0, 0.5]), np.eye(5)
    forward = jax.jit(lambda x, v: jax.jvp(loss, (x,), (v,)))
    value = lambda x: forward(x, at)[0]
    expected = [(value(at + 1e-6 * v) - value(at - 1e-6 * v)) / 2e-6 for v in steps]
    tangents = [forward(at, v)[1] for v in steps]
    assert_allclose(tangents, expected, rtol=0, atol=2e-8)
    assert_allclose(jax.jit(jax.grad(loss))(at), tangents, rtol=0, atol=1e-12)


def test_second_derivative():
    """y = (1 + 2at)^(-1/2)."""
    f = lambda t, y, a: -a * y**3
    final = lambda a: qojax.solve(f, (0, 0.5), 1.0, args=a, method="ESDIRK324", steps=40).y_final
    assert_allclose(jax.jit(jax.hessian(final))(1.0), 0.75 * 2**-2.5, rtol=1e-4)


def test_memory_is_linear_in_the_grid_up_to_65536_nodes():
    small, large = benchmark.working_bytes(4096), benchmark.working_bytes(65536)
    assert large <= 17 * small and large < 60 * 8 * 65536
    p = problems.kdv(65536)
    u = benchmark.few_steps(65536)(p.y0)
    assert_allclose(u, p.exact(benchmark.SHORT_SPAN[1]), rtol=0, atol=1e-5)


def test_a_split_can_be_called_and_its_mistakes_are_named():
    f = Split(lambda t, y, args: [1, 2], lambda t, y, args: -y)
    assert_allclose(f(0, jnp.ones(2), None), [0, 1])
    assert_allclose(Split(None, f.implicit)(0, jnp.ones(2), None), -1)
    for bad, message in [
        (Split(None, None), "`f.implicit` is None"),
        (Split(None, square, lambda b: b), r"`f.solve` takes \(b\)"),
        (Split(None, square, lambda t, y, shift, b, args: b[0]), "`f.solve` returned shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            qojax.solve(bad, (0, 1), [1.0, 2.0], args=1.0, dt=0.1)
