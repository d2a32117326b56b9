"""Around the loop of an adaptive solve: a tangent when it is differentiated."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jax import Array

from .._projection.stepper import Stepper
from .integrate import Plan, integrate
from .records import Run
from .tangent import tangent_for


def integrate_adaptively(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, Any]:
    return _differentiable((stepper, plan, y0, status))


@eqx.filter_custom_jvp
def _differentiable(inputs: tuple) -> tuple[Run, Any]:
    return _without_memory(*inputs)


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
        return _without_memory(stepper, plan, y0, status)

    return eqx.filter_jvp(watched, primals, tangents)


def _without_memory(stepper: Stepper, plan: Plan, y0: Array, status: Array) -> tuple[Run, Any]:
    """Only the clock of a differentiated solve has a tangent, and both must return alike."""
    end, saved = integrate(stepper, plan, y0, status)
    return end._replace(info=end.info._replace(memory=None)), saved
