"""JAX's strict modes apply to the user's functions. qojax's own code has the standard ones."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

from .compat import with_plain_scans

_MODES = jax.numpy_dtype_promotion, jax.numpy_rank_promotion
_chosen: ContextVar[list | None] = ContextVar("the user's promotion modes", default=None)


@contextlib.contextmanager
def _promotion(dtypes: Any, ranks: Any) -> Iterator[None]:
    with _MODES[0](dtypes), _MODES[1](ranks):
        yield


@contextlib.contextmanager
def own_conventions() -> Iterator[None]:
    """Use standard promotion, and allow transfers (of options) and NaN (in unused rows)."""
    token = _chosen.set(_chosen.get() or [mode.value for mode in _MODES])
    try:
        with (
            _promotion("standard", "allow"),
            jax.debug_nans(False),
            jax.transfer_guard("allow"),
            with_plain_scans(),
        ):
            yield
    finally:
        _chosen.reset(token)


def off_the_mesh() -> Any:
    """Hide any explicit mesh, which must not show in the types of a trace for one member."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def users_conventions() -> Any:
    chosen = _chosen.get()
    return _promotion(*chosen) if chosen else contextlib.nullcontext()
