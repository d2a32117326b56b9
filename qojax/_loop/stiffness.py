"""Notice when stability and not accuracy sets the steps of an explicit method.

The test is Hairer and Wanner's (Solving Ordinary Differential Equations II, section IV.2): two
stages at the same time differ mostly in the fastest mode, so their slopes give its rate.
"""

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._backend.trees import record
from .._stages.explicit import Stages
from .._status import SLOW, Status

# A threshold on -hλ. The default pairs are stable to 3.5 and 4; an accurate step has less than 1.
_AT_THE_LIMIT = 2.0
_SLOW = 10  # a solve is slow if this many times the steps taken to notice are still to go


@record
class Stiffness:
    most_steps: Array  # with more than these to go, the solve gives up
    warns: Array  # also stop a solve that is merely slow, so that its caller can warn

    def look(self, stages: Stages, allowed: Array, count: Array, t1: Array) -> tuple[Array, Array]:
        """Return a status, and by how many the steps at the limit of stability outnumber others."""
        apart, change = ((x[-1] - x[-2]) * (1 / allowed) for x in (stages.states, stages.slopes))
        limited = jnp.sum(apart * (stages.h * change + _AT_THE_LIMIT * apart)) < 0
        count = jnp.maximum(count + jnp.where(limited, 1, -1), 0)
        # About a tenth of a second's work, so that a short stiff stretch passes unremarked.
        patience = int(np.clip(2**23 // len(allowed), 100, 100_000))

        def verdict() -> Array:
            to_go = jnp.where(count >= patience, abs((t1 - stages.end) / stages.h), 0)
            # A wave crosses a grid in about as many steps as it has cells, and is not stiff for it.
            slow = self.warns & (to_go > _SLOW * max(patience, len(allowed)))
            status = jnp.where(slow, SLOW, Status.SUCCESS.value)
            return jnp.where(to_go > self.most_steps, Status.STIFF.value, status)

        status = lax.cond(unvmap_any(count >= patience), verdict, lambda: Status.SUCCESS.value)
        return status, jnp.where(count >= patience, 0, count)
