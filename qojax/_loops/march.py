"""The loop under every solve: `lax.scan`, or a `while_loop` when its length is not known.

It knows nothing of differential equations. Its reverse sweep is in `reverse.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._traced import Traced, trace
from .differentiate import Program, run
from .reverse import sweep_back
from .sweep import Advance, Carry, Loop, Replay, sweep


class Settings(eqx.Module):
    """How loops run, which never changes what they compute."""

    checkpoints: int | None = eqx.field(static=True, default=None)
    tuned: bool = eqx.field(static=True, default=True)


class Marched(NamedTuple):
    state: Any
    tally: Any
    records: Any
    landmark: Any  # the last notable state, or else the first; it has no derivative


def march(
    body: Callable[[Array, Any, Any, Any, Replay], Advance],
    state: Any,
    tally: Any,
    *,
    length: int,
    settings: Settings,
    running: Array | bool = True,
    open_ended: bool = False,
    inputs: Any = None,
    slots: int = 0,
    report: Callable[[Any, Any], Array] | None = None,
) -> Marched:
    """Call `body(index, state, tally, inputs[index], replay)` until it stops, or `length` times.

    `state` and the records are differentiable in any mode and to any order; `tally` is not.
    With no `state` the passes must be independent: reverse mode gives each the first tally.
    `open_ended` says that the loop usually stops early. `report` is a pytree that is called now and
    then with the state before and after a stretch, and returns a zero.
    """
    state, tally, running = jax.tree.map(_strongly_typed, (state, tally, running))
    one_input = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    traced = trace(
        body, jnp.zeros((), int), state, tally, one_input, Replay(jnp.array(False), state, tally)
    )
    operands, structure = jax.tree.flatten((traced, state, inputs, tally, running, report))
    loop = Loop(length, open_ended, slots)

    def start(operands: tuple) -> tuple[Traced, Carry, Any]:
        traced, state, inputs, tally, running, _ = jax.tree.unflatten(structure, operands)
        return traced, Carry(state, tally, running), inputs

    def forward(*operands: Array, reporting: bool = False) -> tuple:
        report = jax.tree.unflatten(structure, operands)[-1] if reporting else None
        end = sweep(loop, *start(operands), report)
        return end.count, (end.carry.state, end.records), (end.carry.tally, end.landmark)

    def backward(count: Array, operands: tuple, wanted: tuple, cotangents: Any, lanes: int) -> list:
        flags = jax.tree.unflatten(structure, [i in wanted for i in range(len(operands))])
        traced, carry, inputs = start(operands)
        found = sweep_back(
            loop, traced, carry, inputs, count, flags[0], cotangents, settings.checkpoints, lanes
        )
        leaves = jax.tree.leaves(found[0], is_leaf=lambda x: x is None) + jax.tree.leaves(found[1:])
        return [leaves[i] for i in wanted]

    program = Program(
        forward,
        backward,
        reporting=None if report is None else partial(forward, reporting=True),
        differentiable=len(jax.tree.leaves((traced, state, inputs))),
        state_size=max((leaf.size for leaf in jax.tree.leaves((state, one_input))), default=1),
        passes=length,
        tuned=settings.tuned,
    )
    (state, records), (tally, landmark) = run(program, operands)
    return Marched(state, tally, records, landmark)


def _strongly_typed(value: Any) -> Array:
    return lax.convert_element_type(value, jnp.result_type(value))
