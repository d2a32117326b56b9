"""Run each time loop in bursts of passes, with one wait for the host after each.

A burst leaves out the rare paths. A member that needs one keeps its state, and is stuck until the
whole pass is run for it. So each member has its own count of passes.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from ..compat import (
    PASS,
    apply_equation,
    as_function,
    bodies_in,
    called,
    equations,
    evaluate,
    is_read,
    scan_counts,
)
from ..native.decompositions import DECOMPOSITIONS
from ..native.graph import Unsupported
from ..rewriting import with_bodies_rewritten
from ..traced import trace
from ..trees import select
from .entries import Waits, apart, is_small, straight, together

BURST = 16
# Stuck members go on in groups: a share of the batch, or as many as keep a GPU busy.
_MOST_GROUPS, SMALLEST_GROUP = 16, 8192


def in_bursts(jaxpr: Any, gathers: bool) -> Callable:
    """Return the jaxpr as a function. `gathers` allows regrouping the members of a batch."""

    def rule(equation: Any, operands: list) -> list:
        if not any(map(_is_rewritten, _with_all_inside(equation))):
            return apply_equation(equation, operands)
        if (body := called(equation)) is None:
            return apply_equation(with_bodies_rewritten(equation, rule), operands)
        inside = time_loop if _is_rewritten(equation) else partial(without_a_library, body)
        return evaluate(body, operands, inside, lambda x, _: x)

    def without_a_library(body: Any, equation: Any, operands: list) -> list:
        if equation.primitive.name == "qr":
            with contextlib.suppress(Unsupported):
                used = [is_read(body, x) for x in equation.outvars]
                return DECOMPOSITIONS["qr"](*operands, used=used, **equation.params)
        return rule(equation, operands)

    def time_loop(equation: Any, operands: list) -> list:
        if equation.primitive.name in ("while", "scan"):
            with contextlib.suppress(Unsupported, Waits):
                test, body, constants, carry = _as_a_while_loop(equation, operands, rule)
                loop = _Loop(test, body, constants, carry)
                return loop.run(constants, carry, gathers)[: len(equation.outvars)]
        return rule(equation, operands)

    return lambda *operands: evaluate(jaxpr, operands, rule, lambda x, _: x)


def _is_rewritten(equation: Any) -> bool:
    return equation.primitive.name == "qr" or equation.params.get("name") == PASS


def _with_all_inside(equation: Any) -> list:
    return [equation, *(x for body in bodies_in(equation.params) for x in equations(body))]


def _as_a_while_loop(equation: Any, operands: list, rule: Callable) -> tuple:
    """Return the loop's test, body, constants and carry. Test and body take the last two.

    For each array of the carry, the body returns (new array, None) or (new row, its index).
    """
    params, operands = equation.params, [jnp.asarray(x, jnp.result_type(x)) for x in operands]
    if equation.primitive.name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def test(constants: list, carry: list) -> Array:
            return as_function(params["cond_jaxpr"])(*constants[:tested], *carry)[0]

        def body(constants: list, carry: list) -> list:
            return _changes(params["body_jaxpr"], constants[tested:], carry, rule)

        return test, body, operands[:fixed], operands[fixed:]
    fixed, carried = scan_counts(equation) or (0, -1)
    if carried != len(equation.outvars) or fixed + carried != len(operands):
        raise Unsupported("a scan over rows")

    def counted(constants: list, carry: list) -> list:
        return [*_changes(params["jaxpr"], constants, carry[:-1], rule), (carry[-1] - 1, None)]

    left = jnp.asarray(params["length"], jnp.int32)
    return lambda _, carry: carry[-1] > 0, counted, operands[:fixed], [*operands[fixed:], left]


def _changes(body: Any, constants: list, carry: list, rule: Callable) -> list[tuple]:
    """Run the body. Report a write into a long array as (row, index), which is cheap to mask."""
    writes = []

    def noting(equation: Any, operands: list) -> list:
        results = rule(equation, operands)
        if equation.primitive.name == "dynamic_update_slice" and not is_small(results[0].shape):
            writes.append((results[0], *operands))
        return results

    def change(new: Array, old: Array) -> tuple:
        rows = ((row, place) for x, whole, row, *place in writes if x is new and whole is old)
        return next(rows, (new, None))

    return list(map(change, evaluate(body, [*constants, *carry], noting, lambda x, _: x), carry))


def _changed(wanted: Array, change: tuple, old: Any) -> Any:
    new, place = change
    if place is None:
        return select(wanted, new, old)
    row = jnp.where(wanted, new, lax.dynamic_slice(old, place, new.shape, **_UNSIGNED))
    return lax.dynamic_update_slice(old, row, place, **_UNSIGNED)


_UNSIGNED: Any = {"allow_negative_indices": False}


class _Loop:
    def __init__(self, test: Callable, body: Callable, constants: list, carry: list) -> None:
        self.test, self.whole = trace(test, constants, carry), trace(body, constants, carry)
        self.kinds, self.sticks = [jax.typeof(x) for x in carry], True
        self.one_pass = trace(self._one_pass, *jax.tree.map(apart, (constants, carry)))

    def _one_pass(self, constants: list, carry: list) -> tuple[list, Array]:
        """Make one pass on arrays split by `apart`. Return the carry and whether it is stuck."""
        going = self._going(constants, carry)
        changes, missed = straight(self.whole, [*constants, *carry])
        self.sticks = missed is not None
        stuck = going & (False if missed is None else missed)

        def changed(change: tuple, shapes: tuple, old: Any) -> Any:
            if change[1] is not None:
                change = jax.tree.map(lambda kind, x: together(x, kind), shapes, change)
            return _changed(going & ~stuck, change, old)

        return list(map(changed, changes, self.whole.shapes, carry)), stuck

    def _going(self, constants: list, carry: list) -> Array:
        return straight(self.test, [*constants, *carry])[0][0]

    def going(self, constants: list, carry: list) -> Array:
        return self._going(*jax.tree.map(apart, (constants, carry)))

    def bursts(self, constants: list, carry: list, patient: bool) -> list:
        """Go on until a member is stuck, or if `patient`, until all are stuck or done."""
        constants, carry = jax.tree.map(apart, (constants, carry))

        def wanted(state: tuple) -> Array:
            free = unvmap_any(self._going(constants, state[0]) & ~state[1])
            return free if patient else free & ~unvmap_any(state[1])

        def burst(state: tuple) -> tuple:
            one_pass = lambda state, _: (self.one_pass(constants, state[0]), None)  # noqa: E731
            return lax.scan(one_pass, state, length=BURST)[0]

        carry = lax.while_loop(wanted, burst, (carry, jnp.array(False)))[0]
        return list(map(together, carry, self.kinds))

    def to_the_end(self, constants: list, carry: list) -> list:
        """Alternate bursts with runs of whole passes, so a member often stuck wastes little."""

        def any_going(carry: list) -> Array:
            return unvmap_any(self.going(constants, carry))

        def whole_pass(state: tuple) -> tuple:
            changed = partial(_changed, self.going(constants, state[1]))
            return state[0] + 1, list(map(changed, self.whole(constants, state[1]), state[1]))

        def both(carry: list) -> list:
            start = 0, self.bursts(constants, carry, patient=False)
            return lax.while_loop(lambda x: (x[0] < BURST) & any_going(x[1]), whole_pass, start)[1]

        if not self.sticks:
            return self.bursts(constants, carry, patient=True)
        return lax.while_loop(any_going, both, carry)

    def run(self, constants: list, carry: list, gathers: bool) -> list:
        run = jax.custom_batching.custom_vmap(self.to_the_end)

        @run.def_vmap
        def _(members: int, batched: list, constants: list, carry: list) -> tuple[list, list]:
            def for_each(function: Callable) -> Callable:
                return jax.vmap(function, ([0 if x else None for x in batched[0]], 0))

            pairs = zip(carry, batched[1], strict=True)
            carry = [x if own else lax.broadcast(x, (members,)) for x, own in pairs]
            size = max(-(-members // _MOST_GROUPS), SMALLEST_GROUP)
            if not (gathers and self.sticks and size < members):
                return for_each(self.to_the_end)(constants, carry), [True] * len(carry)

            def one_group(carry: list) -> list:
                going = for_each(self.going)(constants, carry)
                (places,) = jnp.nonzero(going, size=size, fill_value=jnp.argmax(going))
                pairs = zip(constants, batched[0], strict=True)
                own = [x[places] if own else x for x, own in pairs], [x[places] for x in carry]
                ends = for_each(self.to_the_end)(*own)
                return [x.at[places].set(end) for x, end in zip(carry, ends, strict=True)]

            carry = for_each(partial(self.bursts, patient=True))(constants, carry)
            unfinished = lambda carry: jnp.any(for_each(self.going)(constants, carry))  # noqa: E731
            return lax.while_loop(unfinished, one_group, carry), [True] * len(carry)

        return run(constants, carry)
