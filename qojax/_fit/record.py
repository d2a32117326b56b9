"""Check the observations, and hold them as one real array."""

import contextlib
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.state import Layout, as_arrays
from .._status import warn
from .parameters import unpack


class Record(NamedTuple):
    """The data, with axes (trajectory, time, entry). A complex number is two entries."""

    ts: np.ndarray
    values: np.ndarray  # 0 where missing
    weights: np.ndarray  # 0 where missing; the sum of (weight × error)² is loss / `variance`
    variance: float  # of the observations, in units of sigma
    noise: float  # sigma times its weight
    layout: Layout  # of one observation

    def cut_short(self, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return times and weights for `within`. Later times repeat the last, to keep shapes."""
        last = np.take_along_axis(self.ts, within.sum(1, keepdims=True) - 1, axis=1)
        kept = self.weights * within[..., None]
        kept *= np.sqrt(np.count_nonzero(self.weights) / np.count_nonzero(kept))
        return np.where(within, self.ts, last), kept

    def as_observed(self, entries: np.ndarray, batch: bool) -> Any:
        entries = np.where(self.weights > 0, entries, np.nan)
        leaves = unpack(self.layout.leaves, entries if batch else entries[0])
        return self.layout.structure.unflatten(leaves)


def check_times(ts: Any, members: int | None) -> np.ndarray:
    """Return a row of times for each trajectory. `members` is None without a batch axis."""
    times = np.asarray(ts)
    shared = times.ndim == 1
    if times.dtype.kind not in "iuf" or not (shared or times.shape[:-1] == (members,)):
        raise ValueError(
            f"`ts` has shape {times.shape} and type {times.dtype}. Give a one-dimensional array of "
            "numbers, or with batch=True one row for each trajectory."
        )
    times = np.broadcast_to(times.astype(float), (members or 1, times.shape[-1]))
    if not np.all(np.isfinite(times)):
        raise ValueError("`ts` holds NaN or infinity. Mark missing values in `observed` instead.")
    if times.shape[1] < 2 or np.any(times[:, 0] == times[:, -1]):
        raise ValueError("`ts` spans no time. Give the time of `y0` and at least one other.")
    if np.any(np.diff(times) * np.sign(times[:, -1:] - times[:, :1]) < 0):
        raise ValueError("`ts` is not sorted. Order it and `observed` by time, from that of `y0`.")
    return times


def check_record(
    ts: np.ndarray,
    observed: Any,
    sigma: Any,
    one: Any,
    source: str,
    precision: np.dtype,
    batch: bool,
) -> Record:
    """Check the data. `one` has the shapes of an observation, and `source` names it in errors."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, _widest(x.dtype)), one)
    if isinstance(one, jax.ShapeDtypeStruct) and type(observed) in (list, tuple):
        observed = as_data(np.asarray(observed), "observed")
    leading = ts.shape if batch else ts.shape[1:]
    _check_shapes(observed, one, leading, source)

    values, weights, count = [], [], 0
    leaves = jax.tree.leaves(one), jax.tree.leaves(observed), _sigmas(sigma, observed)
    for model, data, deviation in zip(*leaves, strict=True):
        if data.dtype.kind == "c" != model.dtype.kind:
            raise TypeError("`observed` is complex, but the model's values are real. Match them.")
        if model.dtype.kind == "c" != data.dtype.kind:
            warn(
                "`observed` is real, but the model's values are complex, so their imaginary parts "
                "are fitted to zero. Return a real number from `observe`, or give complex data."
            )
        if np.any(np.isinf(data)):
            raise ValueError("`observed` holds infinity. Mark missing values with NaN.")
        seen = ~np.isnan(data)
        if not np.all(np.isfinite(deviation[seen]) & (deviation[seen] > 0)):
            raise ValueError("`sigma` must be finite and positive wherever a value is observed.")
        count += seen.sum()
        for part in (data.real, data.imag) if model.dtype.kind == "c" else (data,):
            values.append(np.where(seen, part, 0).astype(float).reshape(*ts.shape, -1))
            weights.append((seen / np.where(seen, deviation, 1)).reshape(*ts.shape, -1))
    values, weights = np.concatenate(values, -1), np.concatenate(weights, -1)
    if not np.any(weights[ts != ts[:, :1]]):
        raise ValueError("`observed` is all NaN after the first time. Give values to fit.")

    variance = _variance(values, weights, count, precision)
    noise = 1 / np.sqrt(variance * count)
    return Record(ts, values, weights * noise, float(variance), noise, Layout.of(one))


def _widest(dtype: np.dtype) -> np.dtype:
    return jnp.result_type(complex if dtype.kind == "c" else float)


def as_data(tree: Any, name: str) -> Any:
    """Return arrays, with NaN for what is masked, None or a table's missing value."""

    def is_list_with_gaps(node: Any) -> bool:
        entries = jax.tree.leaves(node, lambda x: type(x) not in (list, tuple))
        given = [x for x in entries if x is not None]
        return 0 < len(given) < len(entries) and all(isinstance(x, numbers.Number) for x in given)

    def filled(leaf: Any) -> Any:
        if np.ma.isMaskedArray(leaf):
            return (1.0 * leaf).filled(np.nan)
        if hasattr(leaf, "isna") and np.asarray(leaf).dtype == object:
            leaf = np.where(leaf.isna(), None, leaf)
        if type(leaf) in (list, tuple) or getattr(leaf, "dtype", None) == np.dtype(object):
            with contextlib.suppress(ValueError):
                entries = np.array(leaf, object)
                gaps = np.equal(entries, np.array(None))
                return np.array(np.where(gaps, np.nan, entries).tolist())
        return leaf

    tree = jax.tree.map(filled, tree, is_leaf=is_list_with_gaps)
    return jax.tree.map(np.asarray, as_arrays(tree, name))


def _check_shapes(observed: Any, one: Any, leading: tuple[int, ...], source: str) -> None:
    found = jax.tree.map(np.shape, observed)
    expected = jax.tree.map(lambda x: (*leading, *x.shape), one)
    if jax.tree.structure(observed) != jax.tree.structure(one) or found != expected:
        axes = "a trajectory axis and a time axis" if len(leading) == 2 else "a time axis"
        raise ValueError(
            f"`observed` has shape {found}, but {source} with {axes} in front has shape "
            f"{expected}. Give one observation for each of `ts`; use `observe` if only part of "
            "the state is seen, and batch=True for several trajectories."
        )


def _sigmas(sigma: Any, observed: Any) -> list[np.ndarray]:
    def spread(size: np.ndarray, part: Any) -> Any:
        return jax.tree.map(lambda x: np.broadcast_to(size.astype(float), x.shape), part)

    sigma = as_data(1.0 if sigma is None else sigma, "sigma")
    try:
        return jax.tree.leaves(jax.tree.map(spread, sigma, observed))
    except (TypeError, ValueError):
        raise ValueError(
            f"`sigma` has shape {jax.tree.map(np.shape, sigma)}. Give one number, or numbers that "
            "broadcast to `observed`."
        ) from None


def _variance(values: np.ndarray, weights: np.ndarray, count: int, dtype: np.dtype) -> float:
    """Return the loss of the best constant fit, which is the unit for judging other losses."""
    total = np.sum(weights**2, (0, 1))
    mean = np.sum(weights**2 * values, (0, 1)) / np.where(total > 0, total, 1)
    floor = float(np.finfo(dtype).eps) * np.sum((weights * values) ** 2)
    return max(np.sum((weights * (values - mean)) ** 2), floor) / count or 1.0
