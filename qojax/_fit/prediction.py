"""The fitted model at new times. It is all that a `Fit` keeps of the user's functions."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._api.solve import solve
from .._backend.conventions import own_conventions
from .._inputs.state import Layout
from .parameters import check_parameters, pack, unpack
from .problem import observer


class Predictor:
    """`code` has `f`, `observe` and `options`; `data` has only arrays and numbers."""

    def __init__(self, code: dict | bytes | None, data: dict[str, Any]) -> None:
        self._code, self.data = code, data

    def __reduce__(self) -> tuple:
        """Pickle the functions separately, so that a fit can be stored and loaded without them."""
        code = self._code if isinstance(self._code, bytes) else None
        if isinstance(self._code, dict):
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                code = pickle.dumps(self._code)
        return Predictor, (code, self.data)

    def __deepcopy__(self, memo: dict) -> "Predictor":
        return self

    def __eq__(self, other: object) -> bool:
        """Compare only the model and times, so that fits of one model share a pytree structure."""
        own = lambda x: (x._code, x.data["ts"])  # noqa: E731
        return isinstance(other, Predictor) and bool(eqx.tree_equal(own(self), own(other)))

    def __hash__(self) -> int:
        return hash(self.data["ts"].shape)

    def __repr__(self) -> str:
        return "..."

    @own_conventions()
    def values(self, args: Any, y0: Any, ts: Any) -> Any:
        times, spans = np.asarray(ts), self.data["ts"][:, [0, -1]]
        if times.dtype.kind not in "iuf" or not times.size or not np.all(np.isfinite(times)):
            raise ValueError(f"`ts` is {ts!r}. Give a finite time, or an array of them.")
        if not self.data["batch"]:
            return self._trajectory(args, y0, spans[0], times)
        if times.ndim > 1 and len(times) != len(spans):
            raise ValueError(f"`ts` has {len(times)} rows. Give one, or one for each trajectory.")
        members = [
            self._trajectory(
                args,
                jax.tree.map(lambda x, i=i: x[i], y0),
                span,
                times[i] if times.ndim > 1 else times,
            )
            for i, span in enumerate(spans)
        ]
        return jax.tree.map(lambda *x: jnp.stack(x), *members)

    @own_conventions()
    def errors(self, args: Any, y0: Any, ts: Any) -> Any:
        """Return the standard errors of the prediction, to first order in the unknowns' errors."""
        state, root = Layout.of(y0, int(self.data["batch"])), self.data["root"]
        parameters = check_parameters(args, state.dtype, fixed=self._given["fixed"])
        leading = self.data["ts"].shape[: int(self.data["batch"])]
        starts, count = pack(state.leaves, jax.tree.leaves(y0), leading), len(parameters.guess)
        x = np.append(parameters.guess, starts)
        free = np.broadcast_to(self.data["fit_y0"], starts.shape)
        directions = np.zeros((root.shape[1], len(x)))
        directions[:, np.append(parameters.free, free)] = root.T

        def predicted(x: jax.Array) -> Any:
            own = x[count:].reshape(starts.shape) if free.any() else starts
            start = state.structure.unflatten(unpack(state.leaves, own))
            return self.values(parameters.args(x), start, ts)

        def spread(changes: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(changes):
                return jax.lax.complex(spread(changes.real), spread(changes.imag))
            return jnp.linalg.norm(changes, axis=0) * (1 if self.data["freedom"] else jnp.inf)

        along = lambda direction: jax.jvp(predicted, (jnp.asarray(x),), (direction,))[1]  # noqa: E731
        return jax.tree.map(spread, jax.vmap(along)(jnp.asarray(directions)))

    @property
    def _given(self) -> dict:
        if isinstance(self._code, bytes):
            with contextlib.suppress(AttributeError, ImportError):
                self._code = pickle.loads(self._code)
        if not isinstance(self._code, dict):
            raise ValueError(
                "This fit was loaded without its functions: pickle stores only the names of "
                "functions at the top of a module, and those must exist here. Call `solve` with "
                "its `args` and `y0`."
            )
        return self._code

    def _trajectory(self, args: Any, y0: Any, span: np.ndarray, times: np.ndarray) -> Any:
        given, start = self._given, float(span[0])
        options: dict[str, Any] = {**given["options"], "progress": False}
        if (steps := options.pop("steps", None)) is not None:
            options["dt"] = abs(span[1] - start) / steps
        observe: Callable | None = given["observe"]
        options["observe"] = (
            None if observe is None else observer(observe, eqx.is_array(self.data["observed"]))
        )
        unique, places = np.unique(times.astype(float), return_inverse=True)
        parts = []
        for own, order in ((unique[unique < start], -1), (unique[unique >= start], 1)):
            if len(own := own[::order]):
                ys = solve(given["f"], (start, own[-1]), y0, args=args, save_at=own, **options).ys
                parts.append(jax.tree.map(lambda x, order=order: x[::order], ys))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[places.reshape(times.shape)], *parts)
