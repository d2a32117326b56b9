"""The benchmark suite: `python -m benchmarks --help`."""

import os

import jax


def use_every_core() -> None:
    """Float64, and one CPU device for each core, for every contender alike."""
    jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
