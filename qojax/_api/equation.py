"""The field, the invariants and the first state of a solve, from its request."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.cache import traced_once
from .._backend.traced import trace
from .._backend.trees import stop_gradient
from .._inputs.request import Request
from .._loop.resume import Earlier, checksum, recalled
from .._loop.survey import sizes_in_reach
from .._projection.equations import ACCUMULATED
from .._projection.invariants import Manifold, manifold_through
from .._projection.matrix_free import reaches_everywhere
from .._projection.normals import find_normals, repays_finding
from .._projection.step import Stepper, StoppingStepper, admissible, project
from .._projection.strategies import moves_time, widens
from .._stages.implicit import SplitField, is_algebraic
from .._status import RUNNING, Status


class Start(NamedTuple):
    y: Array  # on the given levels, and consistent
    status: Array  # RUNNING, or the reason why the solve cannot start


def stepper_maker() -> Callable[..., tuple[Stepper, Start]]:
    """Return a function whose steppers share one trace of the set-up, and one of the projection."""
    set_up, projector = traced_once(_set_up, inline=True), traced_once(project)

    def choose_stepper(
        request: Request, parameters: list, y0: Array, earlier: Earlier | None = None
    ) -> tuple[Stepper, Start]:
        field, manifold, domain, start = set_up(request, parameters, y0, earlier)
        stops = manifold is not None and moves_time(request.projection) and request.stops
        how = request.watched, request.timing.breaks is not None, request.timing.adaptive, projector
        kind = StoppingStepper if stops else Stepper
        return kind(field, request.tableau, request.projection, manifold, domain, *how), start

    return choose_stepper


def with_mass(field: Any, mass: Any) -> Any:
    from .._stages.mass import DividedField  # it loads Lineax

    if isinstance(field, SplitField):
        return dataclasses.replace(field, mass=mass)
    return DividedField(field, mass)


def _set_up(request: Request, parameters: list, y0: Array, earlier: Earlier | None) -> tuple:
    functions, t0, t1 = request.functions, request.timing.t0, request.timing.t1
    field, domain = _field(request, parameters, y0), functions.domain(parameters)
    scale = request.scale
    scale = None if scale is None else functions.layout.flatten_sizes(scale, "scale")
    consistent = (lambda t, y: field.consistent(t, y)[0]) if is_algebraic(field) else None
    invariants = functions.invariants(parameters, request.projection, consistent)
    y, status = admissible(field, invariants, scale, domain, t0, y0)
    manifold, finite = None, jnp.all(jnp.isfinite(y0))
    if invariants is not None:
        manifold, finite = manifold_through(invariants, t0, t1, y, scale)
        manifold = _with_earlier_levels(manifold, earlier, level_keys(request, parameters))
        if widens(request.projection):
            manifold = _with_normals(manifold, request, field, y, earlier)
    if functions.mass is not None:
        status = _status_with_mass(*stop_gradient((field, t0, y)), status)
    if domain is not None:
        domain = domain.with_sizes(sizes_in_reach(*stop_gradient((field, t0, t1, y))))
    status = jnp.where(finite, RUNNING, Status.NON_FINITE.value) if status is None else status
    status = jnp.where(finite | (status > 0), status, Status.NON_FINITE.value)
    return field, manifold, domain, Start(y, status)


def _field(request: Request, parameters: list, y0: Array) -> Any:
    functions, implicit = request.functions, not request.tableau.is_explicit
    field = functions.field(parameters, implicit)
    if isinstance(field, SplitField):
        field = dataclasses.replace(field, structure=request.structure)
    if functions.mass is None:
        return field
    from .._stages.mass import mass_of

    (function,) = functions.given(parameters, "mass").values()
    times, rank = trace(lambda y: function(0.0, y), y0), functions.rank_of_mass(implicit)
    return with_mass(
        field, mass_of(times, rank, request.mass_structure, field, request.timing.t0, y0)
    )


def _status_with_mass(field: Any, t: Array, y: Array, status: Array | None) -> Array:
    """Return the status, with a singular mass or a higher index outranking a failed start."""
    status = jnp.asarray(RUNNING) if status is None else status
    fault = Status.HIGHER_INDEX if is_algebraic(field) else Status.SINGULAR_MASS
    beside = y + (status > 0) * (abs(y) + ~jnp.any(y) + jnp.mean(abs(y))) / 64
    sound = field.mass.is_solvable(field, t, beside) | ~jnp.isfinite(field.forces(t, beside)).all()
    return jnp.where(sound, status, fault.value)


def level_keys(request: Request, parameters: list) -> Array:
    """Return a checksum for each invariant, of the arrays that it reads."""
    functions = request.functions.given(parameters, ("conserve", "dissipate")).values()
    return jnp.concatenate([jnp.full(g.shapes.size, checksum(g.constants)) for g in functions])


def _with_earlier_levels(manifold: Manifold, earlier: Earlier | None, keys: Array) -> Manifold:
    """Keep the resumed solve's level of each invariant whose function and state are unchanged."""
    levels, terms = manifold.levels, manifold.first_terms
    if earlier is None or (stored := earlier.read("levels", (levels, terms, keys))) is None:
        return manifold
    fresh, terms_so_far = stop_gradient(levels), jnp.maximum(terms, stored[1])
    kept = abs(stored[0] - fresh) <= ACCUMULATED * jnp.finfo(terms.dtype).eps * terms_so_far
    kept &= earlier.same & (stored[2] == keys)
    return manifold._replace(
        levels=jnp.where(kept, stored[0] + (levels - fresh), levels),
        first_terms=jnp.where(kept, stored[1], terms),
    )


def _with_normals(
    manifold: Manifold, request: Request, field: Any, y0: Array, earlier: Earlier | None
) -> Manifold:
    functions, t0, t1 = request.functions, request.timing.t0, request.timing.t1
    many = not manifold.invariants.has_jacobian
    if many:
        _check_reverse_mode(field, t0, y0)
    needed = functions.invariant_count >= request.tableau.stages
    if not (functions.f_is_silent and (many or repays_finding(len(y0), needed))):
        return manifold
    slope = jnp.zeros_like(y0) if earlier is None else stop_gradient(field(t0, y0))

    def find() -> tuple:
        if many:
            return slope, None, reaches_everywhere(*stop_gradient((field, t0, t1, y0)))
        return slope, find_normals(field, t0, t1, y0), None

    def is_the_same_field(stored: tuple) -> Array:
        return jnp.all(abs(stored[0] - slope) <= jnp.finfo(y0.dtype).eps ** 0.5 * abs(slope))

    _, normals, unhindered = recalled(earlier, "normals", find, is_the_same_field)
    return manifold._replace(normals=normals, unhindered=unhindered)


def _check_reverse_mode(field: Callable, t: Array, y: Array) -> None:
    try:
        jax.eval_shape(jax.grad(lambda y: field(t, y).sum()), y)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(
            "`f` has no reverse-mode derivative, by which the default keeps the linear invariants "
            "beside so many others. Pass projection=qojax.Orthogonal(), and list any linear "
            f"invariants under `conserve` too. The cause: {error}"
        ) from None
