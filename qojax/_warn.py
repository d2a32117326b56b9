"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

import equinox
import jax

_LIBRARIES = tuple(
    os.path.dirname(path or "") + os.sep for path in (__file__, jax.__file__, equinox.__file__)
)


def is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARIES)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and is_library_file(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
