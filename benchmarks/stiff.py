"""The KdV soliton on 512 nodes to t = 20: qojax beside Diffrax's KenCarp4. It needs 64 bits.

Both use the same tableau, fixed steps and a Fourier solve. Diffrax's default root finder does not
converge on this problem, and its default solve is dense, so it is given better ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

import qojax

# Diffrax takes the most steps at which its error is still no less than ours.
_OUR_STEPS, _THEIR_STEPS = 200, 475
SHORT_SPAN = (0.0, 0.03)


def _projected(p: qojax.problems.Problem, t_span: tuple[float, float], steps: int) -> Any:
    options = {"args": p.args, "conserve": p.conserve, "method": "ARK436", "steps": steps}
    return jax.jit(lambda y0: qojax.solve(p.f, t_span, y0, **options).y_final)


class _Circulant(lineax.AbstractLinearSolver):
    """Solves with a circulant operator, whose eigenvalues come from its impulse response."""

    def init(self, operator: Any, options: Any) -> jax.Array:
        return jnp.fft.rfft(operator.mv(jnp.zeros(operator.in_size()).at[0].set(1)))

    def compute(self, state: jax.Array, vector: jax.Array, options: Any) -> tuple:
        solution = jnp.fft.irfft(jnp.fft.rfft(vector) / state, len(vector))
        return solution, lineax.RESULTS.successful, {}

    def transpose(self, state: jax.Array, options: Any) -> tuple:
        return state.conj(), options

    def conj(self, state: jax.Array, options: Any) -> tuple:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


def _kencarp4(p: qojax.problems.Problem, steps: int) -> Callable:
    assert isinstance(p.f, qojax.Split) and p.f.explicit is not None
    terms = diffrax.MultiTerm(diffrax.ODETerm(p.f.explicit), diffrax.ODETerm(p.f.implicit))
    # The stiff part is linear, so the tolerance is set to stop after one iteration.
    solver = diffrax.KenCarp4(root_finder=optimistix.Newton(1e3, 1e3, linear_solver=_Circulant()))
    t0, t1 = p.t_span

    def final(y0: jax.Array) -> Any:
        adjoint = diffrax.ForwardMode()  # plain loops, with no checkpoints
        sol: Any = diffrax.diffeqsolve(
            terms, solver, t0, t1, (t1 - t0) / steps, y0, p.args, adjoint=adjoint
        )
        return sol.ys[0]

    return jax.jit(final)


def contenders() -> dict[str, Callable[[], Any]]:
    """Compiled functions that return the final state."""
    p = qojax.problems.kdv()
    return {
        "qojax": functools.partial(_projected(p, p.t_span, _OUR_STEPS), p.y0),
        "Diffrax KenCarp4": functools.partial(_kencarp4(p, _THEIR_STEPS), p.y0),
    }


def error(result: Any) -> float:
    """The largest distance from the exact soliton."""
    p = qojax.problems.kdv()
    assert p.exact is not None
    return float(np.abs(np.asarray(result) - p.exact(p.t_span[1])).max())


@functools.cache
def few_steps(nodes: int) -> Any:
    """Three projected steps with the Fourier solve, compiled, as a function of `y0`."""
    p = qojax.problems.kdv(nodes)
    return _projected(p, SHORT_SPAN, 3).lower(p.y0).compile()


def working_bytes(nodes: int) -> int:
    """What the compiled solve holds at once: input, output and temporaries."""
    memory = few_steps(nodes).memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
