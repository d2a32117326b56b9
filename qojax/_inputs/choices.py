"""What qojax chooses when the user names no method or no strategy, and what it refuses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.cache import call_compiled
from .._backend.compat import eagerly
from .._backend.trees import pseudo_random
from .._methods import ARK436, BSRK85, DOP853, ESDIRK436, RK44, Tsit5, find_method
from .._methods.tableau import AdditiveTableau, Tableau
from .._projection.invariants import MOST_WITH_JACOBIAN, manifold_through
from .._projection.normals import slopes_fill
from .._projection.strategies import Projection, QuasiOrthogonal, Widening
from .._status import EXPLANATIONS, Status, warn
from .functions import Functions

Method = Tableau | AdditiveTableau


def choose_method(method: Any, functions: Functions, adaptive: bool) -> Method:
    dissipates = functions.has("dissipate")
    if method is not None:
        tableau = find_method(method)
    elif functions.has("f.implicit"):
        tableau = ARK436 if functions.has("f.explicit") else ESDIRK436
    elif functions.rank_of_mass(implicit=True) != "full":
        tableau = ESDIRK436
    else:
        tableau = (BSRK85 if dissipates else Tsit5) if adaptive else RK44

    name = tableau.name or "this tableau"
    if adaptive and tableau.b_embedded is None:
        raise ValueError(
            f"`method` {name} has no error estimate, so it cannot follow `rtol` and `atol`. Choose "
            "a pair such as Tsit5 or DOP853, or give `dt` or `steps` and no tolerances."
        )
    if isinstance(tableau, AdditiveTableau) and not functions.has("f.implicit"):
        raise ValueError(
            f"`method` {name} is additive. Give `f` as qojax.Split(explicit=..., implicit=...), "
            "or choose ESDIRK324 or ESDIRK436."
        )
    mass = functions.mass
    if mass and mass.known and mass.rank != functions.rank_of_mass(not tableau.is_explicit):
        raise ValueError(
            "`mass` is singular, which needs an implicit `method` and no `solve` in a Split. "
            "Leave them out, or choose ESDIRK324 or ESDIRK436."
        )
    if dissipates and np.any(tableau.b < 0):
        warn(
            f"`method` {name} has a negative weight, so a function under `dissipate` may rise "
            "in a step. RK44, the SSP methods, BS32 and BSRK85 have none."
        )
    return tableau


def choose_projection(functions: Functions, tableau: Method) -> Projection:
    count, size = functions.invariant_count, functions.layout.size
    # The slopes always reach one invariant. They reach several if they must span the whole space.
    reached = count <= 1 or (slopes_fill(size, tableau) and size <= count + 1)
    enough = _highest_rank(functions) < tableau.stages and count <= MOST_WITH_JACOBIAN
    return QuasiOrthogonal() if reached and enough else Widening()


def _highest_rank(functions: Functions) -> int:
    """Bound the invariants' rank. If all are conserved and time-free, none changes along `f`."""
    steady = not (functions.has("dissipate") or functions.read_time("conserve"))
    return min(functions.invariant_count, functions.layout.size - steady)


def with_enough_stages(
    tableau: Method,
    named: bool,
    strategy: Projection,
    functions: Functions,
    span: tuple,
    start: Callable,
) -> Method:
    """Return a method with enough stages for the strategy to hold the invariants.

    `start()` gives y0 and the parameters. If they are traced, stand-in values guide the choice, and
    too few stages are reported by the solve itself.
    """
    capacity = strategy.capacity(tableau)
    if capacity is None or _highest_rank(functions) <= capacity:
        return tableau
    others = []
    if not named and tableau.is_explicit:
        others = [BSRK85] if functions.has("dissipate") else [Tsit5, BSRK85, DOP853]
    methods = [tableau, *(other for other in others if other.stages > tableau.stages)]
    capacities = [strategy.capacity(method) or 0 for method in methods]

    rank, known = _first_rank(max(2 * max(capacities) + 2, 16), functions, span, start)
    fitting = [method for method, most in zip(methods, capacities, strict=True) if most >= rank]
    if known and not fitting:
        raise ValueError(refusal(strategy, methods[-1], functions.invariant_count))
    return fitting[0] if fitting else tableau


def refusal(strategy: Projection, tableau: Method, count: int) -> str:
    return (
        f"{EXPLANATIONS[Status.TOO_FEW_STAGES]} With {tableau.name or 'this tableau'}, "
        f"{type(strategy).__name__} can hold {strategy.capacity(tableau)}; {count} are listed, "
        "and linear ones do not count."
    )


def with_stand_ins(tree: Any) -> tuple[Any, bool]:
    """Return `tree` with arbitrary values for its traced arrays, and whether none was traced."""
    known = all(map(_is_known, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: x if _is_known(x) else _stand_in(x), tree), known


def _is_known(array: Any) -> bool:
    abstract = isinstance(array, jax.core.Tracer | jax.ShapeDtypeStruct)
    return not abstract and getattr(array, "is_fully_addressable", True)


def _stand_in(array: Array) -> Array:
    zeros = jnp.zeros(array.shape, array.dtype)
    return (
        1 + pseudo_random(zeros, 0).astype(array.dtype) / 2 if array.dtype.kind in "fc" else zeros
    )


def _first_rank(most: int, functions: Functions, span: tuple, start: Callable) -> tuple[int, bool]:
    """Return the invariants' rank at the start, and whether no stand-in values were needed."""
    with eagerly():
        inputs, known = with_stand_ins((functions, *span, *start()))
        return int(call_compiled(_rank, most, *inputs)), known


def _rank(
    most: int, functions: Functions, t0: Array, t1: Array, y0: Any, parameters: list
) -> Array:
    """Return the rank of up to `most` entries of each invariant function."""
    invariants = functions.some_invariants(parameters, most)
    manifold, finite = manifold_through(invariants, t0, t1, functions.layout.flatten(y0), None)
    return jnp.where(finite, manifold.rank, 0)
