"""Projection inside `diffrax.diffeqsolve`. It needs Diffrax."""

try:
    import diffrax as _diffrax  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`qojax.diffrax` needs Diffrax: pip install "diffrax<0.8"', name=error.name
    ) from error

from ._solver import Projected

__all__ = ["Projected"]
