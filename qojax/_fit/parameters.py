"""Which leaves of `args` are fitted, and within what bounds."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.state import as_array_if_tabular
from .._warn import warn
from .packing import Kinds, entries_of, pack, pack_alike, unpack
from .prefixes import spread

# The entries of a longer array, such as a layer's weights, are taken to share their units.
_LONGEST_MIXED = 8
_MOST_NAMED = 8
_NONE = -np.inf, np.inf


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The vectors hold the fitted leaves. Unlike a state's, these keep their own precisions."""

    given: Any
    fitted: tuple[bool, ...]  # for each leaf
    kinds: Kinds
    guess: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def only_fitted(self, flat: Any) -> Any:
        """Shaped like `args`, with None for the other leaves."""
        return self._filled(unpack(self.kinds, flat), [None] * len(self.fitted))

    def args(self, flat: Any) -> Any:
        return self._filled(unpack(self.kinds, flat), jax.tree.leaves(self.given))

    def as_given(self, flat: np.ndarray) -> Any:
        return self._filled(self._as_given(flat), jax.tree.leaves(self.given))

    def errors_as_given(self, flat: np.ndarray) -> Any:
        def zero(leaf: Any) -> Any:
            if eqx.is_array(leaf):
                return np.zeros(leaf.shape)
            return 0.0 if eqx.is_array_like(leaf) else leaf

        return self._filled(self._as_given(flat), list(map(zero, jax.tree.leaves(self.given))))

    def sizes(self, flat: np.ndarray) -> np.ndarray:
        """How large each entry is, or in a long array at least how large they typically are."""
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
        """Python numbers are Python numbers again."""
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
    """Python numbers take `precision`, that of the state."""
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
