"""Projection inside `diffrax.diffeqsolve`. It needs Diffrax: `pip install "qojax[diffrax]"`."""

try:
    import diffrax as _diffrax  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        '`qojax.diffrax` needs Diffrax: pip install "qojax[diffrax]"', name=error.name
    ) from error

from ._solver import Projected

__all__ = ["Projected"]
