"""Check the names of options that are passed on to `solve`."""

import difflib
import inspect
from collections.abc import Callable, Iterable


def keywords(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def check_option_names(names: Iterable[str], caller: Callable, passed_on: list[str]) -> None:
    own = keywords(caller)
    for name in names:
        if name not in passed_on:
            close = difflib.get_close_matches(name, [*passed_on, *own], n=1)
            hint = f"Did you mean `{close[0]}`? " if close else ""
            raise TypeError(
                f"`{caller.__name__}` has no option `{name}`. {hint}It passes these on to `solve`: "
                f"{', '.join(known for known in passed_on if known not in own)}."
            )
