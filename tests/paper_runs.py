"""Solves with a traced step and span, so that one compilation serves a whole study."""

import functools

import jax
import numpy as np

import qojax

STRATEGIES = {
    "plain": None,
    "quasi-orthogonal": qojax.QuasiOrthogonal(),
    "orthogonal": qojax.Orthogonal(),
    "directional": qojax.Directional(),
    "relaxation": qojax.Relaxation(),
    "incremental": qojax.Relaxation(rescale_time=False),
}
# The solver leaves an equation that its directions barely reach at up to 4 eps times the size of
# G's terms, which for the rigid body is about 12.
RIGID_BODY_NOISE = 48 * np.finfo(float).eps
PER_STEP = ("correction", "gamma", "angle", "newton_iterations")


def solver(problem, method, projection, **options):
    """`run(dt, t1)` gives a solution of NumPy arrays with every step, failed or not."""
    held = {"conserve": problem.conserve, "dissipate": problem.dissipate, "projection": projection}
    options = {
        "diagnostics": True,
        "max_steps": 1500,
        **({} if projection is None else held),
    } | options

    def solve(dt, t1):
        return qojax.solve(
            problem.f,
            (0.0, t1),
            problem.y0,
            args=problem.args,
            method=method,
            dt=dt,
            throw=False,
            **options,
        )

    # Eager calls compile less, unless some steps are long enough to need the reference.
    solve = solve if problem.name in ("burgers", "rigid_body") else jax.jit(solve)

    def run(dt, t1):
        sol = jax.tree.map(np.asarray, solve(float(dt), float(t1)))
        if not options["diagnostics"]:
            return sol
        n = int(sol.stats["steps"])
        sol.stats.update({name: sol.stats[name][:n] for name in PER_STEP})
        ts, ys = sol.ts[: n + 1], sol.ys[: n + 1]
        return qojax.Solution(ts, ys, sol.t_final, sol.y_final, sol.status, sol.stats)

    return run


@functools.cache
def paper_solver(problem, method, strategy):
    """The same, by names, and compiled once."""
    return solver(getattr(qojax.problems, problem)(), method, STRATEGIES[strategy])


def final_error(run, steps, t1, exact):
    sol = run(t1 / steps, t1)
    assert sol.ok, sol.message
    assert sol.t_final == t1
    return np.linalg.norm(sol.y_final - exact)


def observed_order(run, counts, t1, exact):
    errors = [final_error(run, steps, t1, exact) for steps in counts]
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def drift(problem, sol):
    """The largest change of any invariant."""
    values = np.asarray(jax.vmap(problem.invariants)(sol.ts, sol.ys))
    return np.max(np.abs(values - values[0]))
