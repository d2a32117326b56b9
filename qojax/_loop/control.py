"""Around the loop of an adaptive solve: a tangent when it is differentiated, and a second try."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.trees import select
from .._projection.stepper import Stepper
from .._status import Status
from .adaptive import Adaptive
from .integrate import Plan, integrate
from .records import Run
from .tangent import tangent_for


def integrate_adaptively(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, Any]:
    return _differentiable((stepper, plan, y0, status))


@eqx.filter_custom_jvp
def _differentiable(inputs: tuple) -> tuple[Run, Any]:
    return _within_budget(*inputs)


@_differentiable.def_jvp
def _with_a_tangent(primals: tuple, tangents: tuple) -> tuple:
    """JAX traces this only for a solve that is differentiated."""
    (stepper, plan, y0, _), (d_stepper, _, d_y0, _) = primals[0], tangents[0]
    jumps = plan.watcher is not None or plan.landings is not None  # they can move the state too
    varied = jax.tree.map(lambda _, change: change is not None, stepper.field, d_stepper.field)
    tangent = tangent_for(stepper.field, y0, varied, d_y0 is not None or jumps)

    def watched(inputs: tuple) -> tuple[Run, Any]:
        stepper, plan, y0, status = inputs
        clock = dataclasses.replace(plan.clock, tangent=tangent)
        plan = plan._replace(clock=clock, guided=not plan.settings.forward_only)
        return _within_budget(stepper, plan, y0, status)

    return eqx.filter_jvp(watched, primals, tangents)


def _within_budget(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, Any]:
    """If the clock's precautions use up `max_steps`, the solve is tried again without them."""

    def attempt(clock: Adaptive, status: Array) -> tuple[Run, Any]:
        end, saved = integrate(stepper, plan._replace(clock=clock), y0, status)
        return end._replace(info=end.info._replace(memory=None)), saved

    clock = plan.clock
    assert isinstance(clock, Adaptive)
    if not clock.tries_twice:
        return attempt(clock, status)

    def one_try(wanted: Array, again: Array) -> tuple[Array, tuple]:
        result = attempt(clock.sparing_if(again), jnp.where(wanted, status, Status.MAX_STEPS.value))
        return result[0].info.status == Status.MAX_STEPS.value, result

    both = lax.scan(one_try, jnp.array(True), jnp.array([False, True]))[1]
    first, second = (jax.tree.map(lambda rows, i=i: rows[i], both) for i in (0, 1))
    return select(second[0].info.status == Status.MAX_STEPS.value, first, second)
