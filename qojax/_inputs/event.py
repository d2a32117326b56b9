"""Events as users give them."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .calling import labelled


class Event(eqx.Module):
    """What happens when `function(t, y, args)` changes sign.

    A function that is zero at `t0` or after a reset has not crossed: its sign is that of its rate.

    Attributes:
        function: returns one real number.
        direction: 1 for rising only, -1 for falling only, as the solve goes; 0 for both.
        terminal: True stops the solve, False goes on, and an integer n stops at the n-th time.
        reset: `reset(t, y, args)` returns the state to go on from, so it needs a `terminal` other
            than True. Conserved functions take their new levels from that state.
    """

    function: Callable
    direction: float = eqx.field(static=True, default=0)
    terminal: bool | int = eqx.field(static=True, default=True)
    reset: Callable | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.direction, numbers.Real) or np.isnan(self.direction):
            raise ValueError(f"`direction` is {self.direction!r}. Give 1, -1 or 0.")
        number = isinstance(self.terminal, numbers.Real | np.bool_)
        if not (number and self.terminal >= 0 and float(self.terminal).is_integer()):
            raise ValueError(
                f"`terminal` is {self.terminal!r}. Give True, False or a positive integer."
            )


def labelled_events(events: Any) -> list[tuple[str, Event]]:
    """A bare function may have SciPy's attributes."""

    def as_event(given: Any) -> Event:
        if isinstance(given, Event):
            return given
        return Event(given, getattr(given, "direction", 0), getattr(given, "terminal", True))

    return [(name, as_event(given)) for name, given in labelled(events, "event")]
