"""What qojax is compared with: Diffrax, Diffrax with a projection added, SciPy, heyoka and C."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .systems import System


class RK44(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1.0]),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


class NewtonProjected(RK44):
    """Two Newton steps along the gradients after each step, with no test of convergence."""

    residual: Any = None

    def step(self, *arguments: Any, **options: Any) -> tuple:
        y, *rest = super().step(*arguments, **options)
        for _ in range(2):
            jacobian = jax.jacrev(self.residual)(y)
            y = y - jacobian.T @ jnp.linalg.solve(jacobian @ jacobian.T, self.residual(y))
        return y, *rest


def diffrax_fixed(system: System, steps: int, project: bool = False, **options: Any) -> Callable:
    def solve(y0: Array, args: Any) -> Array:
        def invariants(y: Array) -> Array:
            return jnp.array([g(0.0, y, args) for g in system.conserve])

        solver = NewtonProjected(residual=lambda y: invariants(y) - invariants(y0))
        return diffrax.diffeqsolve(
            diffrax.ODETerm(system.f),
            solver if project else RK44(),
            0.0,
            steps * system.dt,
            system.dt,
            y0,
            args,
            max_steps=steps + 1,
            throw=False,
            **options,
        ).ys[0]

    return solve


def diffrax_adaptive(system: System, solver: Any, t1: float, **options: Any) -> Callable:
    def solve(y0: Array, tolerance: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(system.f),
            solver,
            0.0,
            t1,
            None,
            y0,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            throw=False,
            **{"adjoint": diffrax.ForwardMode(), "max_steps": 10**7} | options,
        ).ys[0]

    return solve


def vmapped(solve: Callable) -> Callable:
    return jax.vmap(solve, (0, None))


def on_all_devices(function: Callable, mesh: Mesh | None = None) -> Callable:
    """`function(y0s, args)` with the members split over the devices."""
    mesh, rows = mesh or Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members")
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(rows, PartitionSpec()),
        out_specs=rows,
        check_vma=False,
    )


def heyoka_kepler(t1: float) -> Callable | None:
    """A Taylor integrator, compiled once for each tolerance; None if heyoka is not installed."""
    try:
        import heyoka
    except ImportError:
        return None
    x, y, u, v = heyoka.make_vars("x", "y", "u", "v")
    pull = -((x**2 + y**2) ** -1.5)
    equations = [(x, u), (y, v), (u, pull * x), (v, pull * y)]
    integrator = functools.cache(lambda tol: heyoka.taylor_adaptive(equations, [0.0] * 4, tol=tol))

    def solve(y0: np.ndarray, tolerance: float) -> np.ndarray:
        taylor = integrator(float(tolerance))
        taylor.time, taylor.state[:] = 0.0, y0
        taylor.propagate_until(t1)
        return taylor.state.copy()

    return solve


def c_rigid_bodies(system: System, steps: int) -> Callable | None:
    """The loop of rigid_body.c, or None without a C compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("rigid_body.c"), Path(folder) / "rigid_body.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", library], check=True)
        integrate = ctypes.CDLL(str(library)).integrate

    def solve(y0s: np.ndarray, args: tuple) -> np.ndarray:
        y = np.array(np.transpose(y0s), order="C")
        numbers = map(ctypes.c_double, (system.dt, *args))
        integrate(ctypes.c_void_p(y.ctypes.data), len(y0s), steps, *numbers)
        return y.T

    return solve
