"""How many steps a solve may take, and how much it may keep."""

from typing import Any, NamedTuple

import numpy as np

from .._backend.compat import is_being_compiled, is_being_traced
from .functions import Functions
from .limits import MOST_STEPS, check_size, check_step_count
from .times import Timing, positive_integer

AMPLE_STEPS = 10**7
# The capacity for saved steps, if their number is unknown and `max_steps` is not given. A traced
# call cannot try again with more, so it gets at least the usual number, however large the states.
_SAVED_BYTES, USUAL_STEPS, _MOST_SAVED = 2**28, 1024, 2**17
_EVENT_BYTES, _EVENTS = 2**24, (16, 2**14)  # the default capacity for an event's records
# Each saved time needs a state. Above this size, a solve with `observe` ends its steps on those
# times instead, and keeps only the observations.
_MOST_BYTES_FOR_OBSERVING = 2**20


class Capacity(NamedTuple):
    """These fields mean the same as those of `Request`."""

    length: int
    capacities: tuple[int, ...]
    open_ended: bool
    lands_on_times: bool
    checkpoints: int | None


def choose_capacity(
    functions: Functions,
    timing: Timing,
    members: int,
    relaxed: bool,
    dense: bool,
    diagnostics: bool,
    max_steps: Any,
    max_events: Any,
    checkpoints: Any,
) -> Capacity:
    layout = functions.layout
    member_bytes, times = (layout.size + 1) * layout.dtype.itemsize, np.size(timing.save_times)
    lands_on_times = timing.save_times is not None and 2 * functions.row_size < layout.size
    lands_on_times &= times * member_bytes > _MOST_BYTES_FOR_OBSERVING
    row = functions.row_size if timing.save_steps or lands_on_times else layout.size
    state_bytes = members * member_bytes
    row_bytes = members * (row + 1 + 4 * diagnostics) * layout.dtype.itemsize
    capacities = _capacities(functions, max_events, state_bytes)
    keeps_steps = timing.save_steps or dense
    count = None if timing.count is None else int(timing.count)
    # Count the extra steps, which end between the times of the grid.
    extra = times * lands_on_times + (0 if timing.breaks is None else len(timing.breaks))
    for capacity, (*_, terminal) in zip(capacities, functions.events, strict=True):
        extra += min(terminal - 1, capacity) if terminal else capacity
    most = None if count is None else min(count + extra, MOST_STEPS)
    length = _most_passes(
        most, keeps_steps, max_steps, relaxed, state_bytes if dense else row_bytes
    )
    if checkpoints is not None:
        checkpoints = min(positive_integer(checkpoints, "checkpoints"), length)
    fewer = "Save at fewer times, lower `max_steps`, or solve in parts."
    for name, states, size, remedy in (
        ("save_at", length + 1 if timing.save_steps else times, row_bytes, fewer),
        ("dense", (length + 1) * bool(dense), state_bytes, "Use `save_at`, or solve in parts."),
        ("max_events", sum(capacities), state_bytes, "Make room for fewer."),
        ("checkpoints", checkpoints or 0, state_bytes, "Keep fewer, or leave it out."),
    ):
        contents = f"{states:,} states of {members * layout.size:,} numbers"
        check_size(states * size, name, contents, remedy)

    open_ended = count is None or relaxed or functions.has("event")
    if count is not None and not (keeps_steps or is_being_compiled()):
        # Keep the number of steps out of the program, so that it serves for any other.
        ample = length if relaxed else MOST_STEPS
        length = ample if max_steps is None else positive_integer(max_steps, "max_steps")
        open_ended = True
    return Capacity(length, capacities, open_ended, lands_on_times, checkpoints)


def _capacities(functions: Functions, max_events: Any, state_bytes: int) -> tuple[int, ...]:
    if max_events is None:
        default = int(np.clip(_EVENT_BYTES // max(state_bytes, 1), *_EVENTS))
        return tuple(terminal or default for *_, terminal in functions.events)
    return (positive_integer(max_events, "max_events"),) * len(functions.events)


def _most_passes(
    count: int | None, save_steps: bool, max_steps: Any, relaxed: bool, slot_bytes: int
) -> int:
    known = None if count is None or relaxed else max(count, 1)
    if max_steps is not None:
        most = positive_integer(max_steps, "max_steps")
        check_step_count(most, "max_steps", "Lower it.")
        return min(most, known or most)
    if known:
        return known
    expected = 0 if count is None else min(2 * count + 64, MOST_STEPS)
    if not save_steps:
        return max(AMPLE_STEPS, expected)
    fitting = _SAVED_BYTES // max(slot_bytes, 1)
    least = USUAL_STEPS if is_being_traced() else int(np.clip(fitting, 8, USUAL_STEPS))
    return max(expected or min(fitting, _MOST_SAVED), least)
