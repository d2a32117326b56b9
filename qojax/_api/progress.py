"""A progress bar fed from inside compiled loops.

Each callback sees a whole batch at once and returns a zero, which the caller adds to a result: that
orders the calls and keeps them alive without giving the solve side effects.
"""

import contextlib
import select
import signal
import socket
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.trees import Tree, stop_gradient


class _Bar:
    """One bar for all the members under way, on whatever device."""

    def __init__(self) -> None:
        self._lock, self._bar, self._running = threading.Lock(), None, 0
        self.interrupted: Callable[[], bool] = bool

    def begin(self, members: np.ndarray) -> None:
        from tqdm.auto import tqdm  # importing it can warn, in a notebook

        if self._bar is None:
            self._bar = tqdm(
                total=0, desc="qojax", bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
            )
        self._bar.total += members.size
        self._running += members.size

    def advance(self, fractions: np.ndarray) -> None:
        if self._bar is not None:
            self._bar.update(min(float(np.nansum(fractions)), self._bar.total - self._bar.n))

    def end(self, members: np.ndarray) -> None:
        self._running -= members.size
        if self._bar is not None and self._running <= 0:
            self._bar.close()
            self._bar, self._running = None, 0

    def tell(self, action: Callable[[np.ndarray], None], value: Array) -> Array:
        def on_host(values: Any) -> np.ndarray:
            with self._lock:
                action(np.asarray(values))
            return np.full(np.shape(values), action == self.advance and self.interrupted(), np.int8)

        zero = jax.ShapeDtypeStruct((), np.int8)
        return jax.pure_callback(on_host, zero, stop_gradient(value), vmap_method="broadcast_all")


_BAR = _Bar()


def until_interrupted(attempt: Callable[..., Tree], *inputs: Any) -> Tree:
    """Let Ctrl-C end the loop at its next report. An exception inside a callback can crash XLA."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler or not on_main_thread:
        return attempt(*inputs)
    # Python's handlers wait for the main thread, which waits for XLA. A wakeup socket does not.
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def interrupted() -> bool:
        ready = select.select([reader], [], [], 0)[0]
        return bool(ready) and signal.SIGINT in reader.recv(4096, socket.MSG_PEEK)

    with reader, writer, contextlib.ExitStack() as undo:
        undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: None))
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        undo.callback(setattr, _BAR, "interrupted", bool)
        _BAR.interrupted = interrupted
        result = jax.block_until_ready(attempt(*inputs))
        if interrupted():
            raise KeyboardInterrupt
    return result


def begin(y0: Array) -> Array:
    return _BAR.tell(_BAR.begin, y0[0])


def reporter(t0: Array, t1: Array) -> Callable[[Any, Any], Array]:
    """Return the loop's callback as a pytree, so that the span arrives with the other operands."""
    return jax.tree_util.Partial(_report, stop_gradient(t1 - t0))


def _report(span: Array, before: Any, after: Any) -> Array:
    return _BAR.tell(_BAR.advance, (after.t - before.t) / span)


def end(result: Tree, t_final: Array) -> Tree:
    zero = _BAR.tell(_BAR.end, t_final)
    return jax.tree.map(lambda x: x + jnp.astype(zero, x.dtype) if eqx.is_array(x) else x, result)
