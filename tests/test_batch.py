"""Batches: over devices, in blocks, and with members that fail."""

import re
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from systems import circle, repeat, rotate, rotation, squared_norm

import qojax
from qojax import Status, problems

MESH = Mesh(np.array(jax.devices()), ("x",))


def test_members_take_the_steps_that_they_would_alone(capsys):
    rates, y0s = np.linspace(0.1, 3, 131), circle(np.arange(131))  # two devices, ragged blocks
    options = {"conserve": squared_norm, "save_at": [1.0, 5.0], "progress": True}
    batch = qojax.solve_batch(
        rotation, (0, 5), y0s, args=(rates, 0.0), args_axes=(0, None), **options
    )
    assert "100%" in capsys.readouterr().err
    assert batch.ys.shape == (131, 2, 2) and batch.ts.shape == (131, 2) and batch.ok.all()
    for member in (0, 65, 66, 130):
        alone = rotate(rates[member], span=(0, 5), y0=y0s[member], save_at=[1.0, 5.0])
        assert batch.stats.steps[member] == alone.stats.steps
        assert_allclose(batch.ys[member], alone.ys, atol=1e-13)


@pytest.mark.parametrize("members", [0, 1, 3])
def test_any_batch_size_and_any_devices(members):
    y0s = jax.device_put(circle(np.arange(members)), jax.devices()[1])
    for devices in (None, jax.devices()[:1]):
        batch = qojax.solve_batch(rotation, (0, 1), y0s, args=(1.0, 0.0), dt=0.01, devices=devices)
        assert_allclose(batch.y_final, circle(np.arange(members) + 1), atol=1e-9)


class _Rate(eqx.Module):
    value: jax.Array
    activation: Callable = jnp.abs


@pytest.mark.parametrize(
    ("args", "axes", "rate"),
    [
        ([1.0, 2.0, 3.0], 0, lambda args: args),
        ((np.arange(6).reshape(2, 3) - 2.0, "a"), (-1, None), lambda args: args[0][1]),
        (_Rate(-jnp.arange(1.0, 4)), 0, lambda args: args.activation(args.value)),
    ],
)
def test_args_with_a_batch_axis(args, axes, rate):
    f = lambda t, y, args: rate(args) + 0 * y
    batch = qojax.solve_batch(f, (0, 1), np.zeros(3), args=args, args_axes=axes, steps=1)
    assert_allclose(batch.y_final, [1, 2, 3])


def _fragile(t, y, args):
    return args["gain"] * jnp.sqrt(args["end"] - t) * jnp.array([-y[1], y[0]])


def test_a_failed_member_harms_no_other():
    ends, y0s = jnp.array([2.0, 0.5, 3.0, 2.0]), circle(np.array([0, 1, 2, np.nan]))

    def batch(gain, y0s, **options):
        options |= {"args": {"gain": gain, "end": ends}, "args_axes": {"gain": None, "end": 0}}
        g = lambda t, y, args: args["gain"] * jnp.sqrt(y @ y)
        return qojax.solve_batch(_fragile, (0, 1), y0s, conserve=g, dt=0.02, **options)

    def loss(gain, y0s):
        solution = batch(gain, y0s)
        return jnp.sum(solution.y_final[::2, 1]), solution

    with pytest.warns(UserWarning, match="2 of 4 members failed.*member 1: NON_FINITE at t = 0.5"):
        (by_gain, by_start), solution = jax.grad(loss, (0, 1), has_aux=True)(1.0, y0s)
    assert_array_equal(solution.status, [0, Status.NON_FINITE] * 2)
    turned = 2 / 3 * (ends[::2] ** 1.5 - (ends[::2] - 1) ** 1.5)
    assert_allclose(solution.y_final[::2], circle(turned + np.array([0, 2])), atol=1e-7)
    assert by_gain == pytest.approx(float(turned @ np.cos(turned + np.array([0, 2]))), abs=1e-6)
    assert_allclose(by_start[::2], circle(turned)[:, ::-1], atol=1e-7)
    assert_array_equal(by_start[1::2], 0)


def test_throw_in_a_batch():
    with pytest.raises(qojax.SolveError, match="1 of 2 members") as raised:
        qojax.solve_batch(lambda t, y, _: -y, (0, 1), [1.0, np.inf], dt=0.5, throw=True)
    assert [message[:7] for message in raised.value.solution.message] == ["SUCCESS", "NON_FIN"]


def test_nested_vmap_and_the_users_own_shard_map():
    def final(rate, y0):
        return rotate(rate, span=(0, 1), y0=y0, conserve=None, dt=0.01).y_final

    rates, angles = jnp.array([1.0, 2.0]), np.arange(6.0)
    grid = jax.vmap(jax.vmap(final, (None, 0)), (0, None))
    expected = circle(rates[:, None] + angles)
    assert_allclose(grid(rates, circle(angles)), expected, atol=1e-8)
    rows = PartitionSpec("x")
    specs = {"mesh": MESH, "in_specs": (rows, PartitionSpec()), "out_specs": rows}
    spread = jax.jit(jax.shard_map(grid, check_vma=False, **specs))
    assert_allclose(spread(rates, circle(angles)), expected, atol=1e-8)
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.jit(jax.shard_map(grid, **specs))(rates, circle(angles))


def _collectives(function, argument):
    """The sizes of what the devices exchange, and the result."""
    compiled = jax.jit(function).lower(argument).compile()
    lines = re.findall(
        r"= (.*?) (?:all-\w+|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text()
    )
    shapes = [shape for line in lines for shape in re.findall(r"\[([\d,]*)\]", line)]
    return [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes], compiled(
        argument
    )


def test_members_on_a_mesh_never_communicate():
    y0s = jax.device_put(circle(np.arange(40)), NamedSharding(MESH, PartitionSpec("x")))
    options = {"args": (1.0, 0.0), "conserve": squared_norm, "devices": MESH}
    sizes, ys = _collectives(
        lambda y0s: qojax.solve_batch(rotation, (0, 1), y0s, **options).y_final, y0s
    )
    assert sizes == [] and len(ys.sharding.device_set) == 2
    assert_allclose(ys, circle(np.arange(40) + 1), atol=1e-7)


def test_a_sharded_state_exchanges_only_small_things():
    burgers = problems.burgers(1024)

    def final(u0):
        options = {"args": burgers.args, "conserve": burgers.conserve, "throw": False}
        return qojax.solve(burgers.f, (0, 0.3), u0, dt=0.5 * burgers.args, **options).y_final

    u0 = jax.device_put(burgers.y0, NamedSharding(MESH, PartitionSpec("x")))
    sizes, u = _collectives(final, u0)
    assert sizes and max(sizes) <= 64 and not u.sharding.is_fully_replicated
    assert_allclose(squared_norm(0, u, None), squared_norm(0, burgers.y0, None), rtol=2e-15)
    assert_allclose(u, final(burgers.y0), atol=1e-10)


def _skew(size):
    matrix = np.random.default_rng(0).normal(size=(size, size)) / size
    return matrix - matrix.T


def _with_a_mass_matrix(t, y, skew):
    return jnp.linalg.solve(jnp.eye(len(y)) + skew @ skew.T, skew @ y)


@pytest.mark.parametrize("spread_by", ["solve_batch", repeat("vmap")])
def test_lapack_on_every_device_at_once_does_not_deadlock(spread_by):
    y0s = np.random.default_rng(1).normal(size=(256, 64))
    y0s = jax.device_put(y0s, NamedSharding(MESH, PartitionSpec("x")))
    options = {"args": _skew(64), "dt": 0.1, "conserve": squared_norm, "throw": False}
    options["projection"] = qojax.QuasiOrthogonal("qr")
    if spread_by == "vmap":
        one = lambda y0: qojax.solve(_with_a_mass_matrix, (0, 1), y0, **options)
        solution = jax.jit(jax.vmap(one))(y0s)
    else:
        solution = qojax.solve_batch(_with_a_mass_matrix, (0, 1), y0s, **options)
    assert_allclose(np.sum(solution.y_final**2, axis=1), np.sum(y0s**2, axis=1), rtol=1e-14)
