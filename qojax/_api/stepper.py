"""The stepper that a request asks for."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._inputs.request import Request
from .._loop.clocks import BrokenGrid, Clock, Grid
from .._projection.invariants import manifold_through
from .._projection.normals import find_normals, repays_finding
from .._projection.stepper import Stepper
from .._projection.stopping import StoppingStepper
from .._stages.implicit import SplitField, with_factors


def choose_stepper(request: Request, parameters: list, y0: Array) -> tuple[Stepper, Array]:
    """Also whether the state and the invariants start finite."""
    functions, t0, t1 = request.functions, request.timing.t0, request.timing.t1
    manifold, finite = None, jnp.all(jnp.isfinite(y0))
    scale = (
        None if request.scale is None else functions.layout.flatten_sizes(request.scale, "scale")
    )
    if (invariants := functions.invariants(parameters, request.projection)) is not None:
        manifold, finite = manifold_through(invariants, t0, t1, y0, scale)
    field = functions.field(parameters, implicit=not request.tableau.is_explicit)
    if isinstance(field, SplitField):
        field = dataclasses.replace(field, structure=request.structure)
    if manifold is not None and request.projection._widens():
        needed = functions.invariant_count >= request.tableau.stages
        if not manifold.invariants.has_jacobian:
            _check_reverse_mode(field, t0, y0)
        elif functions.f_is_silent and repays_finding(len(y0), needed):
            manifold = manifold._replace(normals=find_normals(field, t0, t1, y0))
    relaxed = manifold is not None and request.projection._moves_time()
    kind, open_ends = (
        StoppingStepper if relaxed and request.stops else Stepper,
        request.timing.breaks is not None,
    )
    how = request.watched, request.lean_only, open_ends, request.timing.adaptive
    return kind(field, request.tableau, request.projection, manifold, *how), finite


def _check_reverse_mode(field: Callable, t: Array, y: Array) -> None:
    try:
        jax.eval_shape(jax.grad(lambda y: field(t, y).sum()), y)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(
            "`f` has no reverse-mode derivative, by which the default keeps the linear invariants "
            "beside so many others. Pass projection=qojax.Orthogonal(), and list any linear "
            f"invariants under `conserve` too. The cause: {error}"
        ) from None


def prepared(stepper: Stepper, clock: Clock, y0: Array) -> Stepper:
    if not (isinstance(stepper.field, SplitField) and isinstance(clock, Grid | BrokenGrid)):
        return stepper
    field = with_factors(stepper.field, stepper.tableau, clock.t0, y0, clock.dt)
    return dataclasses.replace(stepper, field=field)
