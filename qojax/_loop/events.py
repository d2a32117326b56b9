"""Watch the steps for events. A try that passes one is dropped, and shorter ones find its root.

So the search needs no loop of its own, and each member of a batch goes at its own pace.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.traced import reads
from .._jax.trees import select
from .._projection.stepper import Outcome, Stepper
from .._stages.explicit import Interval, Stages
from .._status import Status
from .bracket import Bracket, End
from .clocks import Clock, Proposal
from .survey import natural_time
from .triggers import Reading, Trigger, first_dip, read, values

_TOGETHER = 4  # bands: a function this near its root is on it too
_LANDING = 512  # roundings of a step's move. Stages are that noisy, and a nudge does the rest
_NEAR_MISS, _MOST_PROBES = 0.05, 4


class Watch(NamedTuple):
    """What is carried from try to try."""

    side: Array  # the sign of each function so far; 0 if it has had none
    on_root: Array  # so its rate gives its side
    blur: Array  # how far from its root it must go to have left it; 0 once it has
    counts: Array
    length: Array  # of the next try; 0 if the clock chooses
    settled: Array  # that try stands, whatever it shows
    probes: Array  # tries at a dip
    bracket: Bracket


class Firing(NamedTuple):
    """What the end of a step leads to."""

    fired: Array
    goes_on: Array
    nudge: tuple[Array, Array]  # of t and y: to just past the root, or before a reset just short

    def before(self, clock: Clock, t: Array) -> "Firing":
        """A nudge from `t` must not pass t1."""
        passes = clock.direction * (t + self.nudge[0] - clock.t1) > 0
        return self._replace(nudge=(jnp.where(passes, clock.t1 - t, self.nudge[0]), self.nudge[1]))


class Sighting(NamedTuple):
    watch: Watch
    stands: Array  # if not, a shorter try follows
    is_node: Array  # if not, it ends near an event, and the next step takes its place in `ts`
    status: Array  # SUCCESS to go on
    firing: Firing
    recorded: Array
    bands: Array  # of the state after a reset


class Watcher(eqx.Module):
    triggers: tuple[Trigger, ...]
    rooms: tuple[int, ...] = eqx.field(static=True)  # for each one's records
    # `f` may switch at a root, and then no stage of a step may lie beyond it.
    one_sided: bool = eqx.field(static=True)

    @property
    def resets(self) -> np.ndarray:
        return np.array([trigger.reset is not None for trigger in self.triggers])

    def first_watch(self, stepper: Stepper, clock: Clock, y0: Array) -> Watch:
        """A start may be the end of another solve, with the round-off of that."""
        slope = stepper.field(clock.t0, y0)
        reach = jnp.minimum(abs(clock.t1 - clock.t0), natural_time(y0, slope)) + abs(clock.t0)
        start = read(self.triggers, clock.t0, y0, slope, reach.astype(y0.dtype))
        on_root, zero = abs(start.value) <= _TOGETHER * start.band, jnp.zeros((), y0.dtype)
        side, counts = jnp.where(on_root, 0, jnp.sign(start.value)), jnp.zeros(len(on_root), int)
        no, bracket = jnp.array(False), Bracket.blank(side)
        return Watch(side, on_root, 0 * side, counts, zero, no, bracket.tries, bracket)

    def shortened(self, proposal: Proposal, watch: Watch) -> Proposal:
        whole, cut = proposal.interval, watch.length > 0
        h = jnp.where(whole.h < 0, -watch.length, watch.length).astype(whole.h.dtype)
        return proposal.cut_to(cut, Interval(whole.t, h, whole.t + h))

    def look(self, stepper: Stepper, outcome: Outcome, accepted: Array, watch: Watch) -> Sighting:
        stages, slope = outcome.stages, _last_slope(stepper, outcome.stages)
        length = abs(stages.h) * (1 + outcome.notes.stretch * stepper.moves_time)
        start = read(self.triggers, stages.t, stages.start, stages.slopes[0], stages.h)
        whole = read(self.triggers, outcome.t, outcome.y, slope, stages.h)
        side = jnp.where(watch.on_root & (start.rate != 0), jnp.sign(start.rate), watch.side)
        start, end = start.seen_from(side), whole.seen_from(side)
        watched = (side != 0) & (np.array([x.direction for x in self.triggers]) * side <= 0)

        band = end.band + _LANDING * jnp.finfo(side.dtype).eps * length * abs(end.rate)
        nearest = self._nearest(stepper, stages, side, end.value)
        # One that leaves its root from a rounding behind it has not crossed.
        crossed = nearest < jnp.where(end.rate > 0, jnp.clip(start.value, None, 0), 0)
        crossed, approaching = watched & crossed, watched & (end.rate <= 0)
        searching = watch.bracket.tries > 0
        touches = (approaching | (watched & searching & (nearest < end.value))) & (nearest <= band)
        dip = first_dip(start, end, length, _NEAR_MISS * (watch.probes == 0).astype(side.dtype))
        probing = (dip < 1) & ~searching & (watch.probes < _MOST_PROBES)
        found = ~jnp.any(crossed) & (jnp.any(touches) | ~searching) & ~probing
        stands = accepted & (watch.settled | found)
        fired = stands & (crossed | (approaching & (end.value <= _TOGETHER * band)))

        tick = 4 * (jnp.finfo(stages.t.dtype).eps * abs(stages.t)).astype(side.dtype)
        blur = _TOGETHER * (band + tick * jnp.maximum(abs(start.rate), abs(end.rate)))
        reach = jnp.where(accepted, jnp.where(watched, end.value, abs(whole.value)), 0)
        reach = jnp.maximum(reach, jnp.where(stands, start.rate * length, 0))
        clear = (watch.blur == 0) | (reach > watch.blur)
        left = jnp.where(clear, 0, watch.blur)
        status, recorded = self._status(watch.counts, fired, clear)
        status = jnp.where(accepted & jnp.isnan(whole.value).any(), Status.NON_FINITE.value, status)
        goes_on = status == Status.SUCCESS.value

        # Aim at the middle of the band, on the near side.
        tried = End(length, jnp.where(crossed, nearest - band / 2, abs(nearest - band / 2)))
        first = End(0 * length, jnp.maximum(start.value - band / 2, 0))
        rates = jnp.where(nearest < end.value, jnp.nan, end.rate)
        search = self._searching(watch, watch.bracket.narrowed(first, tried), rates, tick)
        probe = watch._replace(length=dip * length, probes=watch.probes + 1)
        passed = ~watched & (abs(whole.value) > whole.band)
        free = Watch(
            side=jnp.where(fired, -side, jnp.where(passed, jnp.sign(whole.value), side)),
            on_root=watch.on_root & (side == 0) & ~passed,
            blur=jnp.where(fired, blur + jnp.finfo(side.dtype).tiny, left),
            counts=watch.counts + recorded,
            length=0 * length,
            settled=jnp.array(False),
            probes=0 * watch.probes,
            bracket=Bracket.blank(side),
        )
        again = select(probing, probe, search)._replace(blur=left)
        unmoved = free._replace(side=watch.side, on_root=watch.on_root)
        after = select(stands, free, select(accepted, again, unmoved))

        nudge = self._nudge(stages, slope, end, fired, goes_on, 16 * tick + length / 64)
        bands = jnp.maximum(_TOGETHER * band, jnp.where(fired, 2 * abs(end.value), 0))
        is_node, firing = (watch.length == 0) | jnp.any(fired), Firing(fired, goes_on, nudge)
        return Sighting(after, stands, is_node, status, firing, recorded, bands)

    def after_resets(self, sighting: Sighting, t: Array, y: Array) -> Watch:
        """A jump over zero is no crossing. One that has no rate on its root stays where it was."""
        watch, (fired, goes_on, _) = sighting.watch, sighting.firing
        if not self.resets.any():
            return watch
        now = values(self.triggers, t, y)
        on_root = abs(now) <= sighting.bands
        stays = on_root & (abs(now) <= sighting.bands / 4)
        side = jnp.where(stays, jnp.where(fired, -watch.side, watch.side), jnp.sign(now))
        anew = watch._replace(side=side, on_root=on_root, blur=jnp.where(on_root, watch.blur, 0))
        return select(goes_on & jnp.any(fired & self.resets), anew, watch)

    def _nudge(
        self, stages: Stages, slope: Array, end: Reading, fired: Array, goes_on: Array, most: Array
    ) -> tuple[Array, Array]:
        """A reset may turn the state back from its root, but not the time."""
        of_state = np.array([reads(x.function.jaxpr, -1) for x in self.triggers])
        stays_near = goes_on & jnp.any(fired & self.resets & of_state)
        delay = jnp.sign(stages.h) * jnp.minimum(_delay(end, fired, stays_near), most)
        return delay.astype(stages.t.dtype), jnp.where(delay != 0, delay * slope, 0)

    def _nearest(self, stepper: Stepper, stages: Stages, side: Array, at_the_end: Array) -> Array:
        points = zip(stepper.tableau.c, stages.times, stages.states, strict=True)
        for fraction, t, y in points:
            if self.one_sided and fraction > 0:
                at_the_end = jnp.fmin(at_the_end, side * values(self.triggers, t, y))
        return at_the_end

    def _searching(self, watch: Watch, bracket: Bracket, rates: Array, tick: Array) -> Watch:
        """A function that jumps, or is noisier than its band, leaves only the bracket's ends."""
        near, far = bracket.before.length, bracket.after.length
        last = jnp.where(self.one_sided & (near > 1024 * tick) & (tick > 0), near, far)
        length = jnp.where(bracket.exhausted, last, bracket.trial(rates))
        return watch._replace(length=length, settled=bracket.exhausted, bracket=bracket)

    def _status(self, counts: Array, fired: Array, clear: Array) -> tuple[Array, Array]:
        """Also which are recorded."""
        stops = fired & (counts + 1 == np.array([trigger.stops_at for trigger in self.triggers]))
        full = fired & (counts >= np.array(self.rooms))
        status = jnp.where(jnp.any(stops), Status.EVENT.value, Status.SUCCESS.value)
        status = jnp.where(jnp.any(full), Status.MAX_EVENTS.value, status)
        status = jnp.where(jnp.any(fired & ~clear), Status.ENDLESS_EVENTS.value, status)
        return status, fired & clear & ~full


def _delay(end: Reading, fired: Array, stays_near: Array) -> Array:
    """Until just before the first of the roots, or just after the last."""
    moving = fired & (end.rate < 0)
    delays = (end.value + jnp.where(stays_near, -1, 1) * end.band / 4) / -end.rate
    first, last = (jnp.where(moving, delays, x) for x in (jnp.inf, -jnp.inf))
    return jnp.where(jnp.any(moving), jnp.where(stays_near, first.min(), last.max()), 0)


def _last_slope(stepper: Stepper, stages: Stages) -> Array:
    """About f at the step's end."""
    c = stepper.tableau.c
    latest = len(c) - 1 - int(np.argmax(c[::-1]))
    if c[latest] in (1, c[0]):
        return stages.slopes[latest]
    bend = stages.slopes[latest] - stages.slopes[0]
    return stages.slopes[0] + float((1 - c[0]) / (c[latest] - c[0])) * bend
