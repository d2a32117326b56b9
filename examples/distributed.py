"""One batch over several processes. Start each with its own rank:

    python examples/distributed.py 127.0.0.1:5555 2 0 &
    python examples/distributed.py 127.0.0.1:5555 2 1

The first prints the final states as JSON.
"""

import json
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import qojax


def final_states(y0s: jax.Array | np.ndarray) -> jax.Array:
    body = qojax.problems.rigid_body()
    options = {"args": body.args, "conserve": body.conserve, "dt": 0.1}
    return qojax.solve_batch(body.f, (0, 10), y0s, **options).y_final


def initial_states() -> np.ndarray:
    return np.random.default_rng(0).normal(size=(16, 3))


def main(address: str, processes: int, rank: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members"))
    everything = initial_states()
    y0s = jax.make_array_from_callback(everything.shape, rows, lambda part: everything[part])

    ends = multihost_utils.process_allgather(final_states(y0s), tiled=True)
    if rank == 0:
        print(json.dumps(np.asarray(ends).tolist()))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
