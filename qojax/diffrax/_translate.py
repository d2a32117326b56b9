"""Translate Diffrax's solvers, terms and steps into qojax's, and refuse the unsupported ones."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from diffrax._term import AdjointTerm, WrapTerm
from jax import Array

from .._inputs.state import Layout
from .._linalg.dense import weighted_sum
from .._methods.tableau import AdditiveTableau, Tableau
from .._stages.explicit import Interval, Stages

Method = Tableau | AdditiveTableau


def read_tableau(solver: Any) -> Method:
    name = type(solver).__name__
    # `isinstance` would see through wrappers such as HalfSolver, whose steps are not the tableau's.
    if not issubclass(type(solver), diffrax.AbstractRungeKutta):
        found = f"the class {solver.__name__}" if isinstance(solver, type) else name
        raise TypeError(
            f"`solver` is {found}, but the projection needs the slopes of a Runge-Kutta step. Give "
            "a solver such as diffrax.Tsit5(), Dopri8(), Heun(), Kvaerno5() or KenCarp4()."
        )
    if isinstance(solver.tableau, diffrax.ButcherTableau):
        return _tableau(solver.tableau, name)
    halves = solver.tableau.tableaus
    try:
        return AdditiveTableau(*(_tableau(half, name) for half in halves), name=name)
    except (TypeError, ValueError):
        raise ValueError(
            f"`solver` {name} does not weight an explicit and an implicit term alike, so its "
            "result is no combination of whole slopes. Use diffrax.KenCarp3(), KenCarp4() or "
            "KenCarp5()."
        ) from None


def _tableau(given: diffrax.ButcherTableau, name: str) -> Tableau:
    a = np.diag(np.zeros(given.num_stages) if given.a_diagonal is None else given.a_diagonal)
    for index, row in enumerate(given.a_lower, 1):
        a[index, :index] = row
    embedded = given.b_sol - given.b_error if given.b_error.any() else None
    return Tableau(a, given.b_sol, b_embedded=embedded, name=name)


def read_layout(y: Any) -> Layout:
    leaves = jax.tree.leaves(y)
    if len({jnp.finfo(jnp.result_type(leaf, 1.0)).bits for leaf in leaves}) != 1:
        raise ValueError("`y0` is empty or mixes precisions. Give arrays of one precision.")
    return Layout.of(jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 1.0)), y))


def ode_terms(terms: Any) -> list[diffrax.AbstractTerm]:
    """The terms whose sum is the right-hand side."""
    if isinstance(terms, diffrax.MultiTerm):
        return [term for part in terms.terms for term in ode_terms(part)]
    bare = terms.term if isinstance(terms, WrapTerm) else terms
    if isinstance(bare, AdjointTerm):
        raise ValueError(
            "`adjoint` is BacksolveAdjoint, whose equation does not have your invariants. With "
            "`Projected` use RecursiveCheckpointAdjoint, DirectAdjoint or ForwardMode."
        )
    if not isinstance(bare, diffrax.ODETerm):
        raise ValueError(
            f"`terms` holds a {type(bare).__name__}, but `Projected` solves ODEs, not SDEs or "
            "CDEs. Give an ODETerm, or a MultiTerm of them."
        )
    return [terms]


def time_direction(terms: Any) -> Array:
    """Diffrax runs a backward solve forward in -t, and leaves the sign with the terms."""
    first = ode_terms(terms)[0]
    return jnp.asarray(first.direction if isinstance(first, WrapTerm) else 1, int)


def true_time(t: Any, direction: Array) -> Array:
    return (direction * t).astype(float)


def flat_field(terms: Any, args: Any, layout: Layout, t: Array, y: Array) -> Array:
    """f at a true time and a flat state."""
    own_time, state = time_direction(terms) * t.astype(y.dtype), layout.unflatten(y)
    parts = [term.vf_prod(own_time, state, args, 1.0) for term in ode_terms(terms)]
    return jnp.sum(jnp.stack([layout.flatten(part) for part in parts]), axis=0)


def read_stages(
    tableau: Method, layout: Layout, interval: Interval, dense_info: dict[str, Any]
) -> Stages:
    """A finished step, from Diffrax's `k`: the slopes times h, one set for each tableau."""
    start, y = layout.flatten(dense_info["y0"]), layout.flatten(dense_info["y1"])
    if isinstance(tableau, AdditiveTableau):
        halves, ks = (tableau.explicit, tableau.implicit), dense_info["k"]
    else:
        halves, ks = (tableau,), (dense_info["k"],)
    ks = [jax.vmap(layout.flatten)(k) for k in ks]
    states = [
        start + sum(weighted_sum(half.a[i], k) for half, k in zip(halves, ks, strict=True))
        for i in range(tableau.stages)
    ]
    h = interval.h.astype(y.dtype)
    # A finished member of a batch goes on with steps of zero length.
    slopes = list(jnp.sum(jnp.stack(ks), axis=0) / jnp.where(h == 0, 1, h))
    times = [interval.at(c) for c in tableau.c]
    usable = jnp.asarray(interval.wanted)
    return Stages(interval.t, h, interval.end, start, times, states, slopes, y, usable)
