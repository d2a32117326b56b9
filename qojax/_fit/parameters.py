"""Which leaves of `args` are fitted, and within what bounds."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._inputs.columns import as_array_if_tabular, as_series_again
from .._status import warn

Kinds = Sequence[jax.ShapeDtypeStruct]


def pack(kinds: Kinds, values: Sequence, leading: tuple[int, ...] = ()) -> np.ndarray:
    parts = [np.zeros((*leading, 0))]
    for value, kind in zip(values, kinds, strict=True):
        value = np.asarray(value).reshape(*leading, kind.size)
        parts += [np.real(value), np.imag(value)] if kind.dtype.kind == "c" else [value]
    return np.concatenate(parts, -1, dtype=float)


def pack_alike(kinds: Kinds, settings: Sequence[np.ndarray]) -> np.ndarray:
    """Pack real settings, such as bounds. Both parts of a complex entry share one setting."""
    pairs = zip(settings, kinds, strict=True)
    parts = [np.tile(x.ravel(), 2 if kind.dtype.kind == "c" else 1) for x, kind in pairs]
    return np.concatenate([np.zeros(0), *parts], dtype=float)


def unpack(kinds: Kinds, flat: Any) -> list:
    """Undo `pack`, reading from the start of the last axis of `flat`."""
    values, used = [], 0
    for kind in kinds:
        value, used = flat[..., used : used + kind.size], used + kind.size
        if kind.dtype.kind == "c":
            value, used = _complex(value, flat[..., used : used + kind.size]), used + kind.size
        values.append(value.reshape(flat.shape[:-1] + kind.shape).astype(kind.dtype))
    return values


def _complex(real: Any, imaginary: Any) -> Any:
    """Join the parts without multiplying by i, which would turn an infinity into NaN."""
    if isinstance(real, jax.Array):
        return lax.complex(real, imaginary)
    return np.stack([real, imaginary], -1).astype(float).view(complex)[..., 0]


def entries_of(tree: Any, root: str) -> list[tuple[str, float]]:
    """Return (name, value) pairs in the order of `pack`, with names like `args['rates'][0]`."""
    entries = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        leaf, name = np.asarray(leaf), root + jax.tree_util.keystr(path)
        parts = (
            {".real": np.real(leaf), ".imag": np.imag(leaf)}
            if np.iscomplexobj(leaf)
            else {"": leaf}
        )
        for part, values in parts.items():
            for index, value in np.ndenumerate(values):
                entries.append((f"{name}{list(index) if index else ''}{part}", float(value)))
    return entries


# The entries of a longer array, such as a layer's weights, are taken to share their units.
_LONGEST_MIXED = 8
_MOST_NAMED = 8
_NONE = -np.inf, np.inf


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The fitted leaves of `args` as flat vectors. Each leaf keeps its own precision."""

    given: Any
    fitted: tuple[bool, ...]  # for each leaf
    kinds: Kinds
    guess: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def only_fitted(self, flat: Any) -> Any:
        """Return a tree like `args`, with None for the leaves that are not fitted."""
        return self._filled(unpack(self.kinds, flat), [None] * len(self.fitted))

    def args(self, flat: Any) -> Any:
        return self._filled(unpack(self.kinds, flat), jax.tree.leaves(self.given))

    def as_given(self, flat: np.ndarray) -> Any:
        return as_series_again(self._filled(self._as_given(flat), jax.tree.leaves(self.given)))

    def errors_as_given(self, flat: np.ndarray) -> Any:
        def zero(leaf: Any) -> Any:
            if eqx.is_array(leaf):
                return np.zeros(leaf.shape)
            return 0.0 if eqx.is_array_like(leaf) else leaf

        others = list(map(zero, jax.tree.leaves(self.given)))
        return as_series_again(self._filled(self._as_given(flat), others))

    def sizes(self, flat: np.ndarray) -> np.ndarray:
        """Return the magnitude of each entry, raised in a long array to that array's median."""
        sizes, used = np.abs(flat[: len(self.guess)]), 0
        for kind in self.kinds:
            parts = 2 if kind.dtype.kind == "c" else 1
            own = sizes[used : (used := used + parts * kind.size)].reshape(parts, kind.size)
            if parts == 2:
                own[:] = np.hypot(*own)
            if own.shape[1] > _LONGEST_MIXED:
                own[:] = np.maximum(own, np.median(own))
        return sizes

    @property
    def names(self) -> list[str]:
        return [name for name, _ in entries_of(self.only_fitted(self.guess), "args")]

    def _as_given(self, flat: np.ndarray) -> list:
        """Unpack the fitted leaves, as Python numbers where the guesses were."""
        guesses = itertools.compress(jax.tree.leaves(self.given), self.fitted)
        pairs = zip(unpack(self.kinds, flat), guesses, strict=True)
        return [jax.device_put(x) if eqx.is_array(guess) else x.item() for x, guess in pairs]

    def _filled(self, values: list, others: list) -> Any:
        rest, pairs = iter(values), zip(self.fitted, others, strict=True)
        return jax.tree.structure(self.given).unflatten(
            next(rest) if own else x for own, x in pairs
        )


def check_parameters(
    args: Any, precision: np.dtype, bounds: Any = None, fixed: Any = None
) -> Parameters:
    """Check `args`, `bounds` and `fixed`. Python numbers take the state's `precision`."""
    args = jax.tree.map(as_array_if_tabular, args)
    leaves, held = jax.tree.leaves(args), spread(fixed, args, False, "fixed")
    pairs = zip(leaves, held, strict=True)
    fitted = tuple(eqx.is_inexact_array_like(x) and not own.all() for x, own in pairs)
    values = list(itertools.compress(leaves, fitted))
    kinds = tuple(
        jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x, x if eqx.is_array(x) else precision))
        for x in values
    )

    def packed(entries: list[np.ndarray], rounded: bool = False) -> np.ndarray:
        own = list(itertools.compress(entries, fitted))
        if rounded:
            with np.errstate(over="ignore"):
                own = [x.astype(jnp.finfo(k.dtype).dtype) for x, k in zip(own, kinds, strict=True)]
        return pack_alike(kinds, own)

    guess, free = pack(kinds, values), packed(held) == 0
    if not np.all(np.isfinite(guess)):
        raise ValueError("`args` holds NaN or infinity. Give a finite guess.")
    ends = [spread(x, args, end, "bounds") for x, end in zip(_pair(bounds), _NONE, strict=True)]
    exact, nearest = ([packed(end, rounded) for end in ends] for rounded in (False, True))
    # A bound that float32 cannot hold moves inward, so that rounding never violates it.
    with np.errstate(all="ignore"):
        ulp = [np.nan_to_num(abs(np.spacing(x.astype(np.float32)))) for x in nearest]
    lower = np.where(free, nearest[0] + ulp[0] * (nearest[0] < exact[0]), -np.inf)
    upper = np.where(free, nearest[1] - ulp[1] * (nearest[1] > exact[1]), np.inf)
    result = Parameters(args, fitted, kinds, np.clip(guess, lower, upper), free, lower, upper)
    for wrong, fault, remedy in (
        (exact[0] >= exact[1], "leave no room for", "Give (lower, upper), or use `fixed`."),
        (
            (guess < np.fmin(exact[0], nearest[0])) | (guess > np.fmax(exact[1], nearest[1])),
            "exclude the guess of",
            "Start within them.",
        ),
    ):
        if np.any(wrong & free):
            raise ValueError(f"`bounds` {fault} {listed(result.names, wrong & free)}. {remedy}")
    return result


def warn_of_integers(args: Any, fixed: Any) -> None:
    pairs = zip(jax.tree.leaves_with_path(args), spread(fixed, args, False, "fixed"), strict=True)
    names = [
        f"args{jax.tree_util.keystr(path)}"
        for (path, leaf), held in pairs
        if (type(leaf) is int or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, np.integer)))
        and not held.all()
    ]
    if names:
        warn(
            f"An integer in `args` stays fixed: {listed(names, [True] * len(names))}. To fit it, "
            "write the guess as a float, such as 2.0 for 2. To keep it, list it under `fixed`."
        )


def listed(names: list[str], chosen: Any) -> str:
    names = list(itertools.compress(names, chosen))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _pair(bounds: Any) -> Any:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if bounds is None or (isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 2):
        return (None, None) if bounds is None else bounds
    raise ValueError(
        f"`bounds` is {bounds!r}. Give (lower, upper), each shaped like `args` or one number for "
        "all of it, with None for no bound."
    )


def spread(
    given: Any, args: Any, default: float | bool, name: str, of: str = "args"
) -> list[np.ndarray]:
    """Broadcast `given` to each leaf of `args`. None or a missing key stands for `default`."""
    try:
        return _spread(given, args, default)
    except (TypeError, ValueError) as error:
        kind = "True or False" if isinstance(default, bool) else "a number"
        raise ValueError(
            f"`{name}` holds {given!r}, which does not fit `{of}`: {error} Give {kind} for each "
            f"entry of `{of}`, in its shape or by name in a dict, or one for a whole part of it."
        ) from None


def _spread(given: Any, args: Any, default: float | bool) -> list[np.ndarray]:
    if args is None:
        return []
    if jax.tree_util.all_leaves([args]):
        if not eqx.is_array_like(args):
            return [np.asarray(default)]
        return [np.broadcast_to(_as_array(given, default), np.shape(args))]

    names, parts = _children(args)
    if given is None or (eqx.is_array_like(given) and np.ndim(given) == 0):
        own = [given] * len(parts)
    elif isinstance(given, dict):
        own = [given.get(name) for name in names] if given.keys() <= set(names) else None
    elif isinstance(args, list | tuple):
        own = list(given)
    else:
        own = _children(given)[1] if type(given) is type(args) else None
    if own is None or len(own) != len(parts):
        raise ValueError(f"its parts are {names}.")
    return [x for pair in zip(own, parts, strict=True) for x in _spread(*pair, default)]


def _children(node: Any) -> tuple[list, list]:
    """Return the children's keys (or field names, or indices), and their values."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    names = [
        getattr(key, "key", getattr(key, "name", getattr(key, "idx", key))) for (key,), _ in pairs
    ]
    return names, [child for _, child in pairs]


def _as_array(given: Any, default: float | bool) -> np.ndarray:
    filled = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
    array = np.asarray(filled)
    if (
        array.dtype.kind not in ("b" if isinstance(default, bool) else "iuf")
        or np.isnan(array).any()
    ):
        raise TypeError(f"it has {given!r}.")
    return array
