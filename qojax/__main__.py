"""`python -m qojax`: a batch of rigid bodies, with and without projection."""

import time
from functools import partial

import jax
import numpy as np

from . import problems, solve_batch

MEMBERS, STEPS, DT = 4096, 1000, 0.1


def main() -> None:
    jax.config.update("jax_enable_x64", True)

    body = problems.rigid_body()
    assert body.exact is not None
    # Scaling the momentum by c speeds the motion up by c, so every member has an exact solution.
    speeds = np.linspace(0.5, 1.5, MEMBERS)
    y0s = speeds[:, None] * np.asarray(body.y0)
    exact = speeds[:, None] * np.asarray(body.exact(speeds * STEPS * DT))
    invariants = jax.jit(jax.vmap(lambda y: body.invariants(0.0, y)))

    devices = jax.local_devices()
    print(f"{MEMBERS:,} rigid bodies, {STEPS:,} RK44 steps of {DT}, float64")
    print(f"device: {len(devices)} x {devices[0].device_kind} ({devices[0].platform})\n")
    print(f"{'':18}{'drift |q|^2':>13}{'drift energy':>14}{'error':>10}{'throughput':>22}")
    for name, conserve in (("no projection", None), ("quasi-orthogonal", body.conserve)):
        run = partial(solve_batch, body.f, (0, STEPS * DT), y0s, args=body.args, conserve=conserve)
        run(dt=DT)  # compiles
        start = time.perf_counter()
        ends = np.asarray(run(dt=DT).y_final)
        rate = MEMBERS * STEPS / (time.perf_counter() - start)
        drift = np.max(np.abs(invariants(ends) / invariants(y0s) - 1), axis=0)
        error = np.max(np.linalg.norm(ends - exact, axis=1))
        print(f"{name:18}{drift[0]:13.1e}{drift[1]:14.1e}{error:10.1e}{rate / 1e6:12.1f} M steps/s")
    print("\nDrift is relative; drift and error are the largest in the batch, at the end.")


if __name__ == "__main__":
    main()
