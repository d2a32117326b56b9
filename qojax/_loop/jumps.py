"""Follow the jumps of `f` that are not listed, in a solve that is differentiated.

A try across which `f` really jumps is dropped. Shorter tries approach the jump from one side, and a
leap of a few roundings crosses it. Then each switch that has changed its mode gets a pass of its
own, which moves the time to its root. That move has length zero, but carries the root's derivative.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.compat import lacks_forward_mode
from .._backend.switches import Held, held
from .._backend.traced import Traced, trace
from .._backend.trees import differentiable_if, pseudo_random, select, stop_gradient
from .._projection.step import Outcome, Stepper
from .._stages.explicit import Interval
from .._stages.implicit import is_algebraic
from .._status import Status
from .attempt import Attempt, glide
from .controllers import Controller, instant
from .records import Info, State
from .roots import march

_CLOSE = 1 / 64  # of a piece of a step
_MOST_TAKEN_APART = 64  # with more switches, those that change in a step are judged together
# The solve fails after this many tries in a row that each advance by under `_HEADWAY` of a step.
_MOST_IDLE_TRIES, _HEADWAY = 4096, 1e-3
_ENOUGH_TRIES = 10  # if these have not got to a jump, only round-off is in the way


class Approach(NamedTuple):
    modes: Array  # of the switches, as far as the derivative has followed them
    pending: Array  # some modes are out of date, and the next pass updates one
    length: Array  # of the next try; 0 if the controller chooses
    leap: Array  # the length of the leap that the next pass makes, or 0
    idle: Array  # tries since one made headway
    tries: Array  # tries since the last headway or leap

    @property
    def halts(self) -> Array:
        """Whether the next pass takes no step."""
        return self.pending | (self.leap > 0)

    @property
    def next_length(self) -> Array:
        return jnp.where(self.halts, instant(self.length), self.length)


class Root(NamedTuple):
    place: Array  # the index of its switch
    rate: Array  # of the switch's level; 0 if there is no root to follow


class Jumps(eqx.Module):
    held: Traced  # `f` with its switches held, as a function of (modes, t, y)
    modes: Traced  # the switches' modes, as a function of (t, y)
    adaptive: bool = eqx.field(static=True)  # adaptive steps can put a node on each jump
    dense: bool = eqx.field(static=True)  # dense output needs such nodes
    listed: bool = eqx.field(static=True)  # breaks or events may provide them

    @classmethod
    def of(cls, field: Any, y: Array, span: Array, *facts: bool) -> "Jumps":
        point = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True), y
        f = trace(partial(field.with_defects, span) if is_algebraic(field) else field, *point)
        modes = trace(lambda t, y: held(f, None, t, y).modes, *point)
        return cls(trace(partial(held, f), modes.shapes, *point), modes, *facts)

    def first_approach(self, t0: Array, y0: Array) -> Approach:
        zero, none = jnp.zeros((), y0.dtype), jnp.zeros((), int)
        return Approach(self.modes(t0, y0), jnp.array(False), zero, zero, none, none)

    def follow(
        self,
        step: Attempt,
        stepper: Stepper,
        controller: Controller,
        info: Info,
        outcome: Outcome,
        aim: Array,
    ) -> Attempt:
        """Return `step` as jumps change it. `aim` is where it would end without events or jumps."""
        own, controller, outcome, aim = stop_gradient((self, controller, outcome, aim))
        last, stages = info.approach, outcome.stages
        h = (aim - stages.t).astype(stages.h.dtype)
        known, carried = last.modes, False
        if is_algebraic(stepper.field):  # a jump of the constraints changes modes without a root
            old, new, eps = stop_gradient(step.start.y), stages.start, jnp.finfo(h.dtype).eps
            jumped = jnp.any(abs(new - old) > eps**0.5 * (abs(new) + abs(old)))
            before, now = (own.modes(stages.t, y) for y in (old, new))
            known = jnp.where(jumped & (before != now), now, known)
            # It can carry an event over its root too. That must wait until the jump is followed.
            carried = info.watch is not None and jnp.any(step.watch.off_root) & ~step.accepted
        # A rejected try also shows the way, and saves the controller from shrinking onto the jump.
        judged = (step.accepted | step.rejected | carried) & (outcome.status == 0) & ~last.halts
        span = abs(controller.finite_end(aim) - controller.t0).astype(h.dtype)
        final, (gap, over) = own._in_a_try(stepper, outcome, known, judged, h, span)
        blocked, modes = gap < jnp.inf, jnp.where(last.halts, last.modes, final)
        if info.watch is not None:  # a reset changes modes without a root
            before, now = (own.modes(*stop_gradient(x[:2])) for x in (step.end, step.after))
            modes = jnp.where(before != now, now, modes)

        delay = controller.direction * jnp.minimum(last.leap, abs(controller.t1 - stages.t))
        move = jnp.where(last.leap > 0, delay.astype(h.dtype) * stages.slopes[0], 0)
        after = select(last.halts, step.start, step.after)
        after = after._replace(t=after.t + delay, y=after.y + move)
        t, y = stop_gradient(after[:2])
        same = Root(jnp.zeros((), int), jnp.zeros(())), modes
        root, modes = lax.cond(
            unvmap_any(last.pending),
            lambda: select(last.pending, own._next_switch(last.modes, t, y, h), same),
            lambda: same,
        )
        after = self.across(after, last.modes, root)

        moves = (step.accepted | last.halts) & ~blocked
        pending = moves & jnp.any(own.modes(t, y) != modes)
        modes = jnp.where(moves, modes, last.modes)
        idle = jnp.where(moves & (stages.h / h >= _HEADWAY), 0, last.idle + ~last.pending)
        tries = jnp.where((idle == 0) | last.halts, 0, last.tries + 1)
        least = jnp.where(tries > _ENOUGH_TRIES, _HEADWAY, 16 * jnp.finfo(h.dtype).eps) * abs(h)
        leap = jnp.where(gap <= least, 4 * over, 0)
        # Fall short by the error of the estimate, which shrinks like its square.
        length = jnp.where(blocked & (leap == 0), gap * (1 - jnp.minimum(gap / abs(h), 1 / 8)), 0)
        refused = idle > _MOST_IDLE_TRIES
        if self.dense and not self.adaptive:
            refused |= length > _HEADWAY * abs(h) if self.listed else abs(root.rate) > 0
        status = jnp.where(blocked | last.halts, Status.SUCCESS.value, step.status)
        slack = jnp.where(aim == controller.t1, 0, 2 * controller.round_off(aim))
        on_aim = (controller.direction * (aim - t) <= slack) & ~last.pending
        is_node = jnp.where(last.next_length > 0, on_aim, step.is_node)
        is_node |= self.adaptive & last.pending & ~pending
        if step.recorded is not None:
            is_node |= jnp.any(step.recorded) & ~step.unfinished
        unseen = blocked | (last.halts & carried)
        return step._replace(
            end=select(last.halts, State(*after[:2]), State(*step.end[:2])),
            after=after,
            notes=(step.notes, root),
            accepted=moves,
            rejected=step.rejected & ~blocked & ~last.halts,
            status=jnp.where(refused, Status.UNRESOLVED_JUMP.value, status),
            last=step.last | (t == controller.t1),
            memory=select(blocked | last.halts, info.memory, step.memory),
            watch=info.watch and select(unseen, info.watch.without_search(), step.watch),
            is_node=is_node,
            approach=Approach(modes, pending, length, leap, idle, tries),
        )

    def across(self, state: State, modes: Array, root: Root) -> State:
        """Move to the `root`. Two iterations of the chord method make two derivatives right."""
        wanted = abs(root.rate) > 0

        def to_the_root() -> tuple[Array, Array]:
            f, t, y = differentiable_if(wanted, (self.held, state.t, state.y))
            moved = partial(glide, lambda *point: f(modes, *point).value, t, y)

            def correction(*point: Array) -> Array:
                level = f(modes, *point).levels[root.place]
                return (stop_gradient(level) - level) / jnp.where(wanted, root.rate, 1)

            delay = correction(t, y)
            return select(wanted, moved(delay + correction(*moved(delay))), state[:2])

        t, y = lax.cond(unvmap_any(wanted), to_the_root, lambda: state[:2])
        return state._replace(t=t, y=y)

    def _next_switch(self, modes: Array, t: Array, y: Array, h: Array) -> tuple[Root, Array]:
        """Return the root of the first switch that is out of date, and the updated modes.

        Switches whose roots move alike, such as `y < 1` and `y >= 1`, count as one. A kink has no
        root to follow. It is recognised by its effect on `f`, which is far larger a little further
        on.
        """
        (slope, taken, _), eps = self.held(modes, t, y), jnp.finfo(y.dtype).eps
        place, (rates, *shifts) = jnp.argmax(taken != modes), self._changes(modes, t, y, slope)
        delays = jnp.stack(shifts) / rates
        alike = jnp.all(abs(delays.T - delays[:, place]) <= eps**0.5 * abs(delays.T), axis=1)
        waiting = (taken != modes) & ~alike & (jnp.arange(len(modes)) != place)
        new = jnp.where(waiting, modes, self.held(jnp.where(waiting, modes, jnp.nan), t, y).modes)
        far = jnp.array([0, eps**0.5], y.dtype) * h
        values = self._with_each(jnp.stack([modes, new]), t + far, y + far[:, None] * slope).value
        here, further = values[1] - values[0]
        return Root(place, rates[place] * ~jnp.all(abs(here) <= abs(further - here))), new

    def _changes(self, modes: Array, t: Array, y: Array, slope: Array) -> Array:
        """Differentiate the levels along the flow and two pseudo-random moves of y and `args`."""
        constants, rest = eqx.partition(self.held, eqx.is_inexact_array)
        inputs, structure = jax.tree.flatten((constants, y))

        def levels(t: Array, *inputs: Array) -> Array:
            constants, y = structure.unflatten(inputs)
            return eqx.combine(constants, rest)(modes, t, y).levels

        def along(seed: Array) -> Array:
            moves = [
                (seed > 0) * (1 + abs(x)) * pseudo_random(x, seed + 3 * i)
                for i, x in enumerate(inputs)
            ]
            moves = [x.astype(like.dtype) for x, like in zip(moves, inputs, strict=True)]
            moves = (seed == 0).astype(t.dtype), *moves[:-1], jnp.where(seed > 0, moves[-1], slope)
            if not lacks_forward_mode(self.held.jaxpr):
                return jax.jvp(levels, (t, *inputs), moves)[1]
            value, pull = jax.vjp(levels, t, *inputs)
            return jax.vjp(pull, value)[1](moves)[0]

        return jax.vmap(along)(jnp.arange(3))

    def _with_each(self, modes: Array, ts: Array, ys: Array) -> Held:
        return jax.vmap(lambda one: jax.vmap(partial(self.held, one))(ts, ys))(modes)

    def _in_a_try(
        self, stepper: Stepper, outcome: Outcome, known: Array, wanted: Array, h: Array, span: Array
    ) -> tuple[Array, Array]:
        """Return the modes at the end of a try, and bounds on the time to a jump (or infinity).

        The search goes towards the first stage past a switch, which no jump has spoilt; then
        towards a stage that has crossed a switch and come back; then towards the end.
        """
        stages, t, slope = outcome.stages, outcome.stages.t, outcome.stages.slopes[0]
        tried = stepper.opened(Interval(stages.t, stages.h.astype(float), stages.end), outcome.y)
        ts = jnp.stack([t, *stages.times[1:], tried.at(1) + (outcome.t - stages.end)])
        ys = jnp.stack([stages.start, *stages.states[1:], outcome.y])
        lengths = jnp.array([0, *stepper.tableau.c[1:], 1], h.dtype) * stages.h
        modes = jax.vmap(self.modes)(ts, ys)
        past, few = modes != modes[0], modes.shape[1] <= _MOST_TAKEN_APART
        strays = jnp.sum(past & (modes != modes[-1]), axis=1)
        places = jnp.array([jnp.argmax(past.any(1)) * few, jnp.argmax(strays), len(ts) - 1])
        # Round-off may have put the start on the other side of a switch. A leap settles that.
        eps, stale = 16 * jnp.finfo(h.dtype).eps, wanted & jnp.any(modes[0] != known)
        start = jnp.where(stale, jnp.array([0, eps], h.dtype) * abs(h), jnp.inf)
        wanted &= past.any(1)[places]

        def look() -> Array:
            beside = ys[0] + eps * (abs(ys[0]) + abs(h * slope)) * pseudo_random(slope, 0)
            noise = 4 * abs(jnp.subtract(*(self.held(known, t, y).value for y in (ys[0], beside))))
            noise += eps * (abs(slope) + abs(ys[0]) / span)

            def towards(found: Array, way: tuple) -> tuple[Array, None]:
                (i, wanted), first = way, (t, ys[0], lengths[way[0]] * slope)
                a, b = self._first_jump(first, (ts[i], ys[i]), noise, wanted & jnp.isinf(found[0]))
                return jnp.where(a < 1, jnp.stack([a, b]) * abs(lengths[i]), found), None

            return lax.scan(towards, start, (places, wanted))[0]

        return modes[-1], lax.cond(unvmap_any(jnp.any(wanted)), look, lambda: start)

    def _first_jump(self, start: tuple, end: tuple, noise: Array, wanted: Array) -> tuple:
        """Bracket the first jump along a parabola, from `start` (t, y, velocity) to `end`."""
        (t, y, velocity), eps = start, jnp.finfo(noise.dtype).eps

        def at(s: Array) -> tuple[Array, Array]:
            return t + s * (end[0] - t), y + s * (velocity + s * (end[1] - y - velocity))

        def judge(a: Array, b: Array) -> tuple[Array, Array]:
            """Judge a piece for `march`. At a mere kink, both modes give nearly the same `f`."""
            ends = jax.vmap(at)(jnp.stack([a, b]))
            old, new = both = jax.vmap(self.modes)(*ends)
            values, taken, levels = self._with_each(both, *ends)
            roots = (levels[:, 0] / (levels[:, 0] - levels[:, 1])).astype(y.dtype)
            changed = (taken[:, 0] != taken[:, 1]) & ~jnp.isnan(roots)
            low, high = roots.min(where=changed, initial=1), roots.max(where=changed, initial=0)
            root = at(a + (b - a) * jnp.clip((low + high) / 2, 0, 1))
            spread = jnp.clip(high - low, 0, 1)
            # Evaluating `f` in its own modes at the root reveals a pulse that ends within the
            # piece.
            choices = jnp.vstack([both, old * jnp.nan])
            there, _, left = jax.vmap(lambda modes: self.held(modes, *root))(choices)
            variation = abs(values[1] - values[0] - (there[1] - there[0])).sum(0)
            smooth = jnp.all(abs(there - there[0]) <= noise + (spread + _CLOSE) * variation)
            smooth &= ~jnp.any((abs(new - old) > 1) & (old * new != -1))  # it skips no mode
            alone = jnp.all(
                abs(left[:2]) <= _CLOSE * abs(levels[:, 0] - levels[:, 1]), where=changed
            )
            alone |= len(old) > _MOST_TAKEN_APART
            return (smooth & alone) | jnp.all(old == new), ~smooth

        finest = lambda a: jnp.clip(a**2 / 16, 4 * eps, 2**-8)  # noqa: E731
        return march(judge, jnp.zeros((), y.dtype), finest, wanted)
