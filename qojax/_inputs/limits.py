"""How many steps and how much memory a solve may ask for."""

import contextlib
import os
from pathlib import Path

import jax

MOST_STEPS = 2**31 - 2  # counters are 32 bits wide in JAX's default mode


def check_step_count(count: float, name: str, remedy: str) -> None:
    if not count <= MOST_STEPS:
        raise ValueError(
            f"`{name}` asks for {count:.3g} steps; the limit is {MOST_STEPS:,}. {remedy}"
        )


def fits(size: int) -> bool:
    """Whether two arrays of `size` bytes fit in memory. Rearranging an array needs a copy."""
    return size <= 2**26 or size <= _memory() // 2


def check_size(size: int, name: str, contents: str, remedy: str) -> None:
    if not fits(size):
        raise ValueError(
            f"`{name}` asks for {size / 2**30:,.1f} GiB ({contents}); the limit is "
            f"{_memory() / 2**31:,.1f} GiB, half the memory. {remedy}"
        )


def _memory() -> int:
    devices = jax.local_devices()
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit * len(devices)
    limits = [2**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
