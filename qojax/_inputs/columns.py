"""A pandas Series in `args`: an array, whose entries a function may also read by their labels."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._backend.trees import record


@record
class _Labelled:
    values: Any
    labels: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.values[key]
        return dict(zip(self.labels, self.values, strict=True))[key]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("labels", ()):
            raise AttributeError(f"The Series in `args` has no label {name!r}.")
        return self[name]

    def __iter__(self) -> Iterator:
        return iter(self.values)


def as_array_if_tabular(leaf: Any) -> Any:
    """Convert a Series to an array. Leave a DataFrame as it is, to be read by column name."""
    if not hasattr(leaf, "to_numpy") or hasattr(leaf, "columns"):
        return leaf
    values, labels = leaf.to_numpy(), getattr(leaf, "index", None)
    values = np.array(values.tolist()) if values.dtype == object else values
    named = getattr(labels, "inferred_type", None) == "string"
    return _Labelled(values, tuple(leaf.index)) if named else values


def _replaced(function: Callable, args: Any) -> Any:
    labelled = lambda x: type(x) is _Labelled  # noqa: E731
    return jax.tree.map(lambda x: function(x) if labelled(x) else x, args, is_leaf=labelled)


def with_arrays_or_labels(function: Callable[[Any], Any], args: Any) -> Any:
    """Return `function(args)`. Pass each Series as an array, or with its labels if that fails."""
    arrays = _replaced(lambda x: x.values, args)
    if jax.tree.structure(arrays) == jax.tree.structure(args):
        return function(args)
    try:
        return function(arrays)
    except (TypeError, AttributeError, IndexError):
        return function(args)


def as_series_again(args: Any) -> Any:
    def series(x: _Labelled) -> Any:
        import pandas  # whoever passed a Series has it

        return pandas.Series(np.asarray(x.values), list(x.labels))

    return _replaced(series, args)
