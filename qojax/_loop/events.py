"""Watch the steps for events. A try that passes one is dropped, and shorter ones find its root.

So the search needs no loop of its own, and each member of a batch goes at its own pace.
Events at the same time fire in turn, each after a step of no length that has its own derivative.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.traced import reads
from .._backend.trees import select
from .._projection.step import Outcome, Stepper
from .._stages.explicit import Stages
from .._stages.implicit import is_algebraic
from .._status import Status
from .controllers import Controller, instant
from .records import State
from .resume import Earlier
from .roots import Bracket, End, Reading, Trigger, between_crossings, first_dip, read, values
from .survey import natural_time

_TOGETHER = 4  # a function within this many bands of zero counts as on its root
_LANDING = 512  # the stages' noise, in roundings of a step's move; a nudge covers the rest
_NEAR_MISS, _MOST_PROBES = 0.05, 4


class Watch(NamedTuple):
    """The detector's state, which is carried from try to try."""

    side: Array  # the sign of each function so far; 0 if it has had none
    on_root: Array  # the function is on its root, so its rate gives its side
    blur: Array  # how far from its root it must go to have left it; 0 once it has
    counts: Array  # of the records of each event
    due: Array  # the event must fire before the time moves on
    off_root: Array  # the event is due because of a reset, and shares the time of that reset
    length: Array  # of the next try; 0 if the controller chooses
    settled: Array  # the next try is kept, whatever it shows
    probes: Array  # how many tries have probed a dip towards zero
    bracket: Bracket

    @property
    def next_length(self) -> Array:
        return jnp.where(jnp.any(self.due), instant(self.length), self.length)

    def without_search(self) -> "Watch":
        ended = {"length": 0 * self.length, "settled": jnp.array(False), "probes": 0 * self.probes}
        return self._replace(**ended, bracket=Bracket.blank(self.side))


class Firing(NamedTuple):
    """What the end of a step leads to."""

    root: Array  # marks the function on whose root the step ends
    resets: Array  # marks the reset to apply
    nudge: tuple[Array, Array]  # moves (t, y) just past the root; for a reset, just short of it

    def before(self, controller: Controller, t: Array) -> "Firing":
        """Shorten the nudge from `t`, so that it does not pass t1."""
        passes = controller.direction * (t + self.nudge[0] - controller.t1) > 0
        return self._replace(
            nudge=(jnp.where(passes, controller.t1 - t, self.nudge[0]), self.nudge[1])
        )


class Crossing(NamedTuple):
    watch: Watch
    stands: Array  # the try is kept; if not, a shorter one follows
    is_node: Array  # if not, it ends near an event, and the next step takes its place in `ts`
    status: Array  # SUCCESS to go on
    firing: Firing
    recorded: Array
    bands: Array  # how near zero a function counts as on its root after a reset


class EventDetector(eqx.Module):
    triggers: tuple[Trigger, ...]
    capacities: tuple[int, ...] = eqx.field(static=True)  # for the records of each event
    # `f` may switch at a root, and then no stage of a step may lie beyond it.
    one_sided: bool = eqx.field(static=True)
    earlier: Earlier | None

    def carried(self, watch: Watch) -> tuple:
        return watch.side, watch.on_root, watch.blur, self._so_far(watch.counts)

    def _so_far(self, counts: Array) -> Array:
        """Add the counts from resumed solves, taken since each event last stopped one."""
        stored = self.earlier and self.earlier.read("events", (counts,) * 4)
        if stored is None:
            return counts
        return counts + stored[3] % np.array([trigger.stops_at or 1 for trigger in self.triggers])

    @property
    def resets(self) -> np.ndarray:
        return np.array([trigger.reset is not None for trigger in self.triggers])

    def first_watch(self, stepper: Stepper, controller: Controller, y0: Array) -> Watch:
        """Find each function's side at t0, allowing for the round-off of an earlier solve."""
        slope = stepper.field(controller.t0, y0)
        reach = jnp.minimum(abs(controller.t1 - controller.t0), natural_time(y0, slope)) + abs(
            controller.t0
        )
        start = read(self.triggers, controller.t0, y0, slope, reach.astype(y0.dtype))
        on_root, zero = abs(start.value) <= _TOGETHER * start.band, jnp.zeros((), y0.dtype)
        side, counts = jnp.where(on_root, 0, jnp.sign(start.value)), jnp.zeros(len(on_root), int)
        no, none, bracket = jnp.array(False), counts > 0, Bracket.blank(side)
        signs = side, on_root, 0 * side
        if self.earlier and (stored := self.earlier.read("events", (*signs, counts))):
            # Other `args` may have moved a root past the state. That is no crossing.
            agrees = on_root | (abs(start.value) <= stored[2]) | (stored[0] == side)
            signs = select(self.earlier.same & agrees, stored[:3], signs)
        return Watch(*signs, counts, none, none, zero, no, bracket.tries, bracket)

    def look(self, stepper: Stepper, outcome: Outcome, accepted: Array, watch: Watch) -> Crossing:
        stages, slope = outcome.stages, _last_slope(stepper, outcome.stages)
        length = abs(stages.h) * (1 + outcome.notes.stretch * stepper.moves_time)
        start = read(self.triggers, stages.t, stages.start, stages.slopes[0], stages.h)
        whole = read(self.triggers, outcome.t, outcome.y, slope, stages.h)
        side = self._sides(watch, start.rate)
        start, end = start.seen_from(side), whole.seen_from(side)
        watched, in_turn = self._watched(side), jnp.any(watch.due)

        band = end.band + _LANDING * jnp.finfo(side.dtype).eps * length * abs(end.rate)
        # A function that rests on its root crosses only once it has moved beyond round-off.
        resting = (start.rate == 0) & (start.value <= 4 * _TOGETHER * band)
        lift = jnp.where(resting, 3 * _TOGETHER * band + instant(side) - start.value.clip(max=0), 0)
        nearest = self._nearest(stepper, stages, side, end.value)
        inside, nearest = nearest < end.value, nearest + lift
        # A function that moves away from its root has not crossed, even if it began just behind.
        crossed = nearest < jnp.where(end.rate > 0, jnp.clip(start.value, None, 0), 0)
        crossed, approaching = watched & crossed & ~in_turn, watched & (end.rate <= 0) & ~in_turn
        searching = watch.bracket.tries > 0
        touches = (approaching | (watched & searching & inside)) & (nearest <= band)
        dip = first_dip(start, end, length, _NEAR_MISS * (watch.probes == 0).astype(side.dtype))
        may_probe = accepted & ~searching & ~in_turn & (watch.probes < _MOST_PROBES)
        if rough := [trigger for trigger in self.triggers if trigger.modes]:
            there = outcome.t, outcome.y, slope
            dip = jnp.minimum(dip, between_crossings(rough, stages, there, may_probe))
        probing = (dip < 1) & may_probe
        found = ~jnp.any(crossed) & (jnp.any(touches) | ~searching) & ~probing
        at_once = watched & (start.rate < 0) & (start.value <= start.band) & ~in_turn
        carried = jnp.zeros_like(at_once)
        if stepper.open_ends and is_algebraic(stepper.field):  # constraints can jump over a root
            carried = watched & (start.value < -watch.blur - _LANDING * band) & ~in_turn
        at_once |= carried
        stands = accepted & (watch.settled | found) & ~jnp.any(at_once)
        arrives = approaching & (end.value + lift <= _TOGETHER * band)
        due = stands & (crossed | arrives | watch.due)

        tick = 4 * (jnp.finfo(stages.t.dtype).eps * abs(stages.t)).astype(side.dtype)
        blur = _TOGETHER * (band + tick * jnp.maximum(abs(start.rate), abs(end.rate)))
        reach = jnp.where(accepted, jnp.where(watched, end.value, abs(whole.value)), 0)
        reach = jnp.maximum(reach, jnp.where(stands, start.rate * length, 0))
        clear = (watch.blur == 0) | (reach > watch.blur)
        left = jnp.where(clear, 0, watch.blur)
        fired, status, recorded, goes_on = self._next_to_fire(watch.counts, due, clear)
        status = jnp.where(accepted & jnp.isnan(whole.value).any(), Status.NON_FINITE.value, status)
        goes_on &= status == Status.SUCCESS.value

        # Aim at the middle of the band, on the near side.
        tried = End(length, jnp.where(crossed, nearest - band / 2, abs(nearest - band / 2)))
        first = End(0 * length, jnp.maximum(start.value + lift - band / 2, 0))
        rates = jnp.where(inside, jnp.nan, end.rate)
        search = self._searching(watch, watch.bracket.narrowed(first, tried), rates, tick)
        probe = watch._replace(length=dip * length, probes=watch.probes + 1)
        passed = (~watched | (watch.side == 0)) & (abs(whole.value) > whole.band + lift * watched)
        kept = jnp.where(resting & (watch.side == 0), 0, side)
        free = watch.without_search()._replace(
            side=jnp.where(fired, -side, jnp.where(passed, jnp.sign(whole.value), kept)),
            on_root=watch.on_root & (kept == 0) & ~passed,
            blur=jnp.where(fired, blur + jnp.finfo(side.dtype).tiny, left),
            counts=watch.counts + recorded,
            due=due & ~fired,
            off_root=watch.off_root & ~fired,
        )
        now = watch.without_search()._replace(
            side=jnp.where(at_once, side, watch.side), due=at_once, off_root=carried
        )
        again = select(jnp.any(at_once), now, select(probing, probe, search))._replace(blur=left)
        after = select(stands, free, select(accepted, again, watch.without_search()))

        # A reset may turn the state back from its root, but not the time.
        of_state = np.array([reads(x.function.jaxpr, -1) for x in self.triggers])
        stays_near = goes_on & jnp.any(due & self.resets & of_state)
        delay = _delay(end, due & ~watch.off_root, stays_near)
        delay = jnp.sign(stages.h) * jnp.minimum(delay, 16 * tick + length / 64)
        nudge = delay.astype(stages.t.dtype), jnp.where(delay != 0, delay * slope, 0)
        firing = Firing(fired & ~watch.off_root, fired & goes_on & self.resets, nudge)
        is_node = ((watch.length == 0) & ~in_turn) | jnp.any(fired)
        return Crossing(after, stands, is_node, status, firing, recorded, _TOGETHER * band)

    def after_resets(self, crossing: Crossing, before: State, after: State) -> Watch:
        """Update the watch after a reset. A function that has just fired starts afresh, and any
        other that the reset moved across its root becomes due.
        """
        watch, reset = crossing.watch, crossing.firing.resets
        if not self.resets.any():
            return watch
        was, now = (values(self.triggers, state.t, state.y) for state in (before, after))
        arrived = reset | watch.due | (watch.side * was < 0)
        bands = jnp.maximum(crossing.bands, jnp.where(arrived, 2 * abs(was), 0))
        on_root, behind = abs(now) <= bands, watch.side * now
        afresh = (reset | ((watch.blur > 0) & (behind < 0))) & ~watch.due
        # A function with no rate at its root stays on the side that it came from.
        stays = jnp.where(afresh, abs(now) <= bands / 4, on_root)
        due = watch.due | (~afresh & ~on_root & (behind < 0) & self._watched(watch.side))
        side = jnp.where(stays | due, jnp.where(afresh, -watch.side, watch.side), jnp.sign(now))
        anew = watch._replace(
            side=side,
            on_root=on_root & afresh,
            blur=jnp.where(on_root & afresh, watch.blur, 0),
            due=due,
            off_root=due & (watch.off_root | ~on_root),
        )
        return select(jnp.any(reset), anew, watch)

    def _watched(self, side: Array) -> Array:
        return (side != 0) & (np.array([x.direction for x in self.triggers]) * side <= 0)

    def _sides(self, watch: Watch, rate: Array) -> Array:
        """Return the side of its root on which each function counts as being.

        A function at rest on its root crosses when a reset sets it in motion. If it has a reset of
        its own, it guards the root, and crosses whatever sets it in motion.
        """
        guarded = np.array([-x.direction or 1 for x in self.triggers]) * self.resets
        moving = jnp.where(watch.on_root, 1, -1) * jnp.sign(rate)
        side = jnp.where((watch.on_root | (watch.side == 0)) & (rate != 0), moving, watch.side)
        return jnp.where(side == 0, guarded, side).astype(rate.dtype)

    def _nearest(self, stepper: Stepper, stages: Stages, side: Array, at_the_end: Array) -> Array:
        points = zip(stepper.tableau.c, stages.times, stages.states, strict=True)
        for fraction, t, y in points:
            if self.one_sided and fraction > 0:
                at_the_end = jnp.fmin(at_the_end, side * values(self.triggers, t, y))
        return at_the_end

    def _searching(self, watch: Watch, bracket: Bracket, rates: Array, tick: Array) -> Watch:
        """Choose the next try. If a jump or noise exhausts the bracket, settle for one end."""
        near, far = bracket.before.length, bracket.after.length
        last = jnp.where(self.one_sided & (near > 1024 * tick) & (tick > 0), near, far)
        length = jnp.where(bracket.exhausted, last, bracket.trial(rates))
        return watch._replace(length=length, settled=bracket.exhausted, bracket=bracket)

    def _next_to_fire(
        self, counts: Array, due: Array, clear: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return which event fires, the status, which is recorded, and whether the solve goes on.

        Events that only record fire first, and those that stop the solve fire last.
        """
        limits = np.array([trigger.stops_at or -1 for trigger in self.triggers])
        stops = self._so_far(counts) + due == limits
        first = jnp.argmin(jnp.where(due, jnp.where(stops, 2, self.resets), 3))
        fired = due & (jnp.arange(len(due)) == first)
        full, ends = fired & (counts >= np.array(self.capacities)), jnp.any(stops)
        status = jnp.where(ends & (due.sum() == 1), Status.EVENT.value, Status.SUCCESS.value)
        status = jnp.where(jnp.any(full), Status.MAX_EVENTS.value, status)
        status = jnp.where(jnp.any(fired & ~clear), Status.ENDLESS_EVENTS.value, status)
        return fired, status, fired & clear & ~full, ~ends


def _delay(end: Reading, fired: Array, stays_near: Array) -> Array:
    """Return the time until just before the first root if `stays_near`, else just past the last."""
    moving = fired & (end.rate < 0)
    delays = (end.value + jnp.where(stays_near, -1, 1) * end.band / 4) / -end.rate
    first, last = (jnp.where(moving, delays, x) for x in (jnp.inf, -jnp.inf))
    return jnp.where(jnp.any(moving), jnp.where(stays_near, first.min(), last.max()), 0)


def _last_slope(stepper: Stepper, stages: Stages) -> Array:
    """Approximate f at the end of the step from the stages."""
    c = stepper.tableau.c
    latest = len(c) - 1 - int(np.argmax(c[::-1]))
    if c[latest] in (1, c[0]):
        return stages.slopes[latest]
    bend = stages.slopes[latest] - stages.slopes[0]
    return stages.slopes[0] + float((1 - c[0]) / (c[latest] - c[0])) * bend
