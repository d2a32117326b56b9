"""Jacobi's elliptic functions, for the exact solutions."""

import numpy as np
from numpy.typing import ArrayLike


def sn_cn_dn(u: ArrayLike, m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three functions at `u`, for the parameter m = k²."""
    from scipy.special import ellipj  # slow to import, and few runs need it

    sn, cn, _, _ = ellipj(np.asarray(u, float), m)
    # SciPy's own dn loses digits near the quarter period; this sum has no cancellation.
    return sn, cn, np.sqrt(cn**2 + (1 - m) * sn**2)
