"""The native compiler against XLA, on random programs and awkward numbers; and its runtime."""

import gc
import os
import signal
import subprocess
import sys
import textwrap
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from systems import rotation, squared_norm

import qojax
from qojax._backend.compat import PASS, Target
from qojax._backend.native import runtime

AWKWARD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 2.5]


def natively(function, *operands, lanes=0, batched=None, hot=True):
    """With `lanes`, the `batched` operands have a leading axis of members."""
    batched = batched or [bool(lanes)] * len(operands)
    named = lambda *x: function(*x)
    named.__name__ = PASS if hot else "once"
    members = [x[0] if flag else x for x, flag in zip(operands, batched, strict=True)]
    jaxpr, shapes = jax.make_jaxpr(jax.jit(named), return_shape=True)(*members)
    kept = []
    target = Target(cpu=True, keep=kept.append)
    results = jax.jit(lambda *x: runtime.call(jaxpr, x, batched, lanes or 1, target))(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.block_until_ready(results))


def _scanned(a, b, k):
    step = lambda total, row: (jnp.where(row[0] > 0, total, row[1]), jnp.maximum(total, row[0]))
    end, rows = lax.scan(step, a[0], (a, b), reverse=True)
    return rows.at[k].set(end)


def _counted(a, b, k):
    swap = lambda x: (x[0] + 1, x[2].at[x[0]].set(x[1][0]), x[1])
    return lax.while_loop(lambda x: x[0] < k, swap, (0, a, b))[1]


@jax.jit
def _long(a, b):
    for shift in range(1, 9):
        a, b = jnp.where(a > shift / 9, jnp.roll(b, shift, 0), a), jnp.minimum(-a, b)
    return a


# Each maps two arrays of one shape, and an index that may be out of range, to a third. All are
# exact on small multiples of 1/2, so that results can be compared bit for bit.
OPERATIONS = [
    *(lambda a, b, k, f=f: f(a, b) for f in (jnp.add, jnp.subtract, jnp.maximum, jnp.minimum)),
    *(lambda a, b, k, f=f: f(a) for f in (jnp.abs, jnp.sign, jnp.floor, jnp.round, jnp.flip)),
    lambda a, b, k: jnp.clip(a, -2, 2) * jnp.sign(b),
    lambda a, b, k: jnp.where((a < b) | ~jnp.isfinite(b), a, -b),
    lambda a, b, k: jnp.roll(a, 1, 0) - jnp.roll(b, -2, -1),
    lambda a, b, k: a.T.reshape(a.shape),
    lambda a, b, k: jnp.concatenate([a[1::2], b[::2]]),
    lambda a, b, k: lax.pad(
        a[::2], b.ravel()[0], [(0, 1 - len(a) % 2, 1)] + [(0, 0, 0)] * (a.ndim - 1)
    ),
    lambda a, b, k: jnp.pad(a, 1)[(slice(2, None),) * a.ndim],
    lambda a, b, k: a - jnp.max(b, 0),
    lambda a, b, k: a + jnp.sum(jnp.nan_to_num(b, posinf=1, neginf=-1), -1, keepdims=True) % 4,
    lambda a, b, k: a + jnp.argmax(b, 0) % 3 - jnp.argmin(b) % 2 + jnp.any(b > 1, 0),
    lambda a, b, k: a + lax.dynamic_index_in_dim(b, k, 0),
    lambda a, b, k: lax.dynamic_update_slice_in_dim(a, b[:2], k, 0),
    lambda a, b, k: a.at[(k + 2 * jnp.arange(len(a)))].get(mode="fill", fill_value=3),
    lambda a, b, k: a[np.arange(len(a))[::-1] // 2] + b.at[k].get(mode="clip"),
    lambda a, b, k: a.at[jnp.array([0, k, 0])].add(b[:3]),
    lambda a, b, k: a.at[np.array([2, 0])].max(b[:2]),
    lambda a, b, k: (
        (a.astype(jnp.int32) // k + (b.astype(jnp.int32) % 3 << 1)).clip(-9, 9).astype(a.dtype)
    ),
    lambda a, b, k: lax.cummax(a, reverse=True) + jnp.cumsum(b > 0, 0) % 2,
    lambda a, b, k: jnp.tensordot(
        jnp.eye(len(a), k=1, dtype=a.dtype), jnp.sign(jnp.nan_to_num(a)), 1
    ),
    lambda a, b, k: jnp.sort(a.ravel()).reshape(a.shape),
    lambda a, b, k: jnp.lexsort((a, jnp.round(b / 3)), axis=0) % 5,
    lambda a, b, k: lax.top_k(jnp.nan_to_num(a) + 0.25, a.shape[-1])[1] % 5,
    lambda a, b, k: jnp.polyval(jnp.array([2.0, 0.0, -1.0]), jnp.clip(a, -1, 2)),
    lambda a, b, k: jnp.searchsorted(jnp.sort(a.ravel()), b, "right") % 5,
    lambda a, b, k: jnp.sign(jnp.nextafter(a + 0.25, b) - (a + 0.25)),
    lambda a, b, k: (
        jnp.stack(jnp.unstack(a)[::-1]) + jnp.tile(b[:1], (len(a),) + (1,) * (a.ndim - 1))
    ),
    lambda a, b, k: lax.cond(k > 1, lambda: a.at[k].set(b[0]), lambda: b),
    lambda a, b, k: lax.switch(k, [lambda: a, lambda: _long(b, a), lambda: _long(a, b) - 1]),
    _scanned,
    _counted,
]


@pytest.mark.parametrize("lanes", [0, 1, 4], ids=["alone", "in turn", "in lanes"])
@pytest.mark.parametrize("shape", [(3,), (4, 3), (21,), (7, 18), (19, 2, 5)], ids=str)
def test_random_programs(shape, lanes):
    random = np.random.default_rng([lanes, *shape])
    dtype, order = random.choice([np.float32, np.float64]), random.permutation(len(OPERATIONS))
    sources = random.integers(0, 2 + np.arange(len(order))[:, None], (len(order), 2))

    def program(a, b, k):
        found = [a, b]
        for operation, (i, j) in zip(order, sources, strict=True):
            found.append(OPERATIONS[operation](found[i], found[j], k).astype(dtype))
        return found[2:]

    a, b = random.integers(-6, 7, (2, 7, *shape)).astype(dtype) / 2
    for x in (a, b):
        x.flat[random.integers(x.size, size=x.size // 12)] = random.choice(AWKWARD, x.size // 12)
    k, hot = np.array([2, -1, 0, 1, 3, 25, 2]), bool(random.integers(2))
    one_by_xla = jax.jit(program)
    expected = [one_by_xla(a[i], b[0], k[i]) for i in range(7 if lanes else 1)]
    if lanes:
        found = natively(program, a, b[0], k, lanes=lanes, batched=[True, False, True], hot=hot)
    else:
        found = [x[None] for x in natively(program, a[0], b[0], k[0], hot=hot)]
    for operation, x, *wanted in zip(order, found, *expected, strict=True):
        assert_array_equal(x, np.stack(wanted), err_msg=f"operation {operation}")


ELEMENTARY = "exp expm1 log sin cos tanh tan arctan log1p sqrt cbrt sinh negative abs sign ceil"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_over_the_whole_range(dtype):
    random, precision = np.random.default_rng(0), np.finfo(dtype)
    sizes = 2.0 ** random.uniform(precision.minexp + 2, precision.maxexp - 1, 3000)
    turns = np.pi / 2 * np.round(2.0 ** random.uniform(0, 45, 1000))
    x = np.concatenate([sizes, turns, 2.0 ** random.uniform(-8, 10, 4000), AWKWARD]).astype(dtype)
    x, names = np.concatenate([x, -x]), ELEMENTARY.split()
    powers = {f"x ** {p}": p for p in (1.5, -0.5, -3.0, 0.3)}
    found = natively(
        lambda x: [getattr(jnp, f)(x) for f in names] + [x**p for p in powers.values()], x
    )
    with np.errstate(all="ignore"):
        exact = [getattr(np, f)(x.astype(np.longdouble)) for f in names]
        exact += [x.astype(np.longdouble) ** dtype(p) for p in powers.values()]
        exact = [y.astype(dtype) for y in exact]
    for name, y, wanted in zip([*names, *powers], found, exact, strict=True):
        assert_allclose(y, wanted, 3 * precision.eps, 4 * precision.tiny, err_msg=name)
        zeros = (x == 0) & (wanted == 0) & (name != "sign")
        assert_array_equal(np.signbit(y[zeros]), np.signbit(wanted[zeros]), err_msg=name)


@pytest.mark.parametrize(("size", "lanes"), [(3, 0), (3, 4), (20, 0)])
def test_linear_algebra_and_complex_numbers(size, lanes):
    def function(a, z):
        w = jnp.exp(z / 3) / (z.conj() ** 2 + 1j)
        solved = jnp.linalg.solve(a, z.real), jax.grad(lambda b: jnp.linalg.solve(a, b)[0, 1])(a)
        solved += (jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), z.imag),)
        return *solved, jnp.linalg.qr(a[:, 1:], "r"), w @ w.T, abs(w).sum(0)

    a, *parts = np.random.default_rng(size).normal(size=(3, *(5,) * bool(lanes), size, size))
    z = parts[0] + 1j * parts[1]
    expected = jax.jit(jax.vmap(function) if lanes else function)(a, z)
    for x, wanted in zip(natively(function, a, z, lanes=lanes), expected, strict=True):
        assert_allclose(x, wanted, rtol=0, atol=1e-11 * abs(wanted).max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(120_001,), (40_000, 3), (2100, 17)], ids=str)
def test_long_sums_of_equal_terms_round_little(shape, dtype):
    x = np.full(shape, 300.1, dtype)
    expected = x[0].astype(np.longdouble) * len(x)
    assert_allclose(natively(lambda x: x.sum(0), x), expected, rtol=12 * np.finfo(dtype).eps)


def _turned(y0, f=rotation, **options):
    options |= {"args": (1.0, 0.0), "conserve": squared_norm, "dt": 0.1, "throw": False}
    return qojax.solve(f, (0, 1), y0, **options).y_final


def test_what_takes_plain_xla_gives_the_same_result(monkeypatch):
    def by_fft(t, y, args):
        return jnp.fft.ifft(jnp.fft.fft(rotation(t, y, args))).real

    expected = _turned(y0 := jnp.array([1.0, 0.0]))
    custom = lambda function: "custom_call @qojax_solve" in jax.jit(function).lower(y0).as_text()
    exported = jax.export.export(jax.jit(_turned))(y0)
    others = [partial(_turned, f=by_fft), partial(_turned, tuned=False), exported.call]
    assert custom(_turned) and not any(map(custom, others))
    for function in others:
        assert_allclose(function(y0), expected, rtol=0, atol=1e-15)
    monkeypatch.setenv("QOJAX_TUNED", "0")
    assert not custom(partial(_turned))


def test_a_typed_random_key_in_args():
    f = lambda t, y, key: jax.random.uniform(key) * jnp.ones_like(y)
    solution = qojax.solve(f, (0, 1), 0.0, args=(key := jax.random.key(0)), steps=2)
    assert_allclose(solution.y_final, jax.random.uniform(key))


def test_code_is_freed_with_its_program():
    def solve(k):
        f = lambda t, y, _: -y / k
        return qojax.solve(f, (0, 1), 1.0, dt=0.01).y_final

    for k in (3, 4, 5):
        assert solve(k) == pytest.approx(np.exp(-1 / k))
    jax.clear_caches()
    gc.collect()
    before = len(runtime._programs)
    assert solve(3) == pytest.approx(np.exp(-1 / 3)) and len(runtime._engines) <= before + 1 <= 3


def _run(program, **environment):
    command = [sys.executable, "-c", "import jax, qojax\n" + textwrap.dedent(program)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


def test_the_persistent_cache_serves_a_new_process(tmp_path):
    program = """
        hits = []
        jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("hits")))
        print(qojax.solve(lambda t, y, _: -y, (0, 1), 1.0, dt=0.01).y_final, sum(hits))
    """
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    first, second = (_run(program, **cache).communicate(timeout=120)[0].split() for _ in range(2))
    assert first == [second[0], "0"] and int(second[1]) > 0
    assert float(first[0]) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("progress", [False, True], ids=["native", "with a bar"])
def test_ctrl_c_stops_a_long_batch(progress):
    program = """
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        f = lambda t, y, _: jax.numpy.sin(y[::-1] + t)
        y0s, bar = jax.numpy.ones((4096, 2)), os.environ["BAR"] == "True"
        solve = lambda n: qojax.solve_batch(f, (0, 1), y0s, steps=n, progress=bar).ok.all()
        solve(2)
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            solve(2 * 10**9)  # for days
        except KeyboardInterrupt:
            print("stopped", solve(2))
    """
    with _run(program, JAX_ENABLE_X64="1", BAR=str(progress)) as process:
        try:
            assert process.communicate(timeout=120)[0].split() == ["stopped", "True"]
            assert process.returncode == 0
        finally:
            process.send_signal(signal.SIGKILL)
