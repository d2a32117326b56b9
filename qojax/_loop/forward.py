"""The forward sweep of a loop."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._jax.rewriting import off_the_cpu
from .._jax.route import Route
from .._jax.traced import Traced
from .._jax.trees import frozen, select
from .passes import Pass, Progress, read, run_passes, write_in_pass

_REPORTS = 100
_LONGEST_SILENCE = 1024
_LONGEST_STRETCH, _STRETCH_OF_UNKNOWN_LOOP = 64, 16


class Advance(NamedTuple):
    """What one pass of a body returns."""

    state: Any
    info: Any
    decided: Array  # if not, all the rest is ignored, and the reference makes this pass
    moved: Array  # if not, the old state stays, and this pass has no derivative
    running: Array
    record: Any = None
    slot: Any = None
    saved: Any = None  # if not, the slot is left NaN
    notable: Array | None = None  # the new state is the one to note
    notes: Any = None  # for the replay of this pass


class Carry(NamedTuple):
    state: Any
    info: Any


class Loop(NamedTuple):
    length: int  # the most passes
    open_ended: bool  # it usually stops before
    regular: bool  # how many passes it makes does not depend on the state, unless one fails
    slots: Any  # for records; with a tuple, each of `record`, `slot` and `saved` is one too

    def for_each_store(self, function: Callable, *trees: Any) -> Any:
        return jax.tree.map(lambda slots, *x: function(*x) if slots else None, self.slots, *trees)

    def stretch(self, bodies: Sequence[Traced]) -> int | None:
        """How many passes a `lax.scan` may make without looking whether to go on."""
        if self.open_ended:
            # A pass too many changes nothing, unless it has side effects.
            harmless = not any(body.jaxpr.effects for body in bodies)
            return _STRETCH_OF_UNKNOWN_LOOP if self.regular and harmless else None
        return -(-self.length // -(-self.length // _LONGEST_STRETCH)) if bodies[1:] else self.length


class Swept(NamedTuple):
    carry: Carry
    records: Any
    noted: Any  # outside the carry, so that checkpoints do without it


def for_route(bodies: Sequence[Traced], route: Route) -> list[Traced]:
    return [off_the_cpu(bodies[0]) if route.accelerator else bodies[0], *bodies[1:]]


def advance(this: Pass, carry: Carry, inputs: Any) -> tuple[Carry, Advance]:
    result: Advance = this.body(this.index, *carry, read(inputs, this.index))
    done = this.active & result.decided
    state = select(done & result.moved, result.state, carry.state)
    return Carry(state, select(done, frozen(result.info), carry.info)), result


def sweep(
    loop: Loop,
    route: Route,
    bodies: Sequence[Traced],
    carry: Carry,
    running: Array,
    inputs: Any,
    report: Callable | None,
) -> Progress:
    def make_pass(this: Pass, swept: Swept) -> tuple[Swept, Array, Array]:
        (carry, result), (_, records, noted) = advance(this, swept.carry, inputs), swept
        done = this.active & result.decided

        def store(rows: Any, record: Any, slot: Array, saved: Array) -> Any:
            blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), record)
            return write_in_pass(this, rows, select(done & saved, record, blank), slot)

        records = loop.for_each_store(store, records, result.record, result.slot, result.saved)
        if result.notable is not None:
            new, old, notable = frozen(carry.state), noted, done & result.notable
            if route.branches:
                noted = lax.cond(notable, lambda: new, lambda: old)
            else:
                noted = select(notable, new, old)
        return Swept(carry, records, noted), result.decided, result.running

    bodies = for_route(bodies, route)
    shapes, zero = bodies[0].shapes, jnp.zeros((), int)

    def empty(slots: int, record: Any) -> Any:
        return jax.tree.map(lambda x: jnp.full((slots, *x.shape), jnp.nan, x.dtype), record)

    records = loop.for_each_store(empty, loop.slots, shapes.record)
    noted = None if shapes.notable is None else frozen(carry.state)
    progress = Progress(zero, zero, running, Swept(carry, records, noted))
    run = partial(run_passes, make_pass, bodies, route=route)
    if report is None:
        return run(progress, loop.length, loop.stretch(bodies))

    def reported(progress: Progress) -> Progress:
        passes = progress.index // 8 if loop.open_ended else -(-loop.length // _REPORTS)
        stop = progress.index + jnp.clip(passes, 1, _LONGEST_SILENCE)
        after = run(progress, jnp.minimum(stop, loop.length), None)
        told = report(progress.data.carry.state, after.data.carry.state)
        return after._replace(index=after.index + told)

    return lax.while_loop(
        lambda p: (p.index < loop.length) & unvmap_any(p.running), reported, progress
    )
