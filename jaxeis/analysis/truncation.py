"""The truncation error of a scheme, term by term."""

import numpy as np

from ..runtime.arrays import Array
from ..schemes.catalogue import as_scheme
from ..schemes.order import tau_of
from ..schemes.scheme import Scheme, coefficients_of


def truncation_vector(scheme: Scheme | str, k: int) -> Array:
    """τ_k, the coefficient of `dt^(k-1) u^(k)` in the truncation error; shape (stages,).

    It vanishes for every k up to the truncation order. It is differentiable in the coefficients, so the size of the
    first that does not vanish serves as a penalty.
    """
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < 0:
        raise ValueError(f"k must be a known integer from 0 on, but it is {k!r}.")
    return tau_of(coefficients_of(as_scheme(scheme)), int(k))
