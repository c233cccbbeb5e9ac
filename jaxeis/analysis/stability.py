"""Linear stability: what a step does to u' = λ u, with z = λ dt."""

import numpy as np

from ..runtime.arrays import Array, namespace
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Coefficients, Scheme, coefficients_of

STABILITY_TOLERANCE = 1e-9


def amplification(scheme: Coefficients, old: Array, new: Array) -> Array:
    """`(I - R diag(new))⁻¹ (A + B diag(old))`, for `old` and `new` of shape (..., stages)."""
    A, B, _, R = scheme
    rows: list[Array] = []
    for i in range(len(A)):  # Forward substitution, as R is strictly lower triangular.
        rows.append(A[i] + B[i] * old + sum(R[i, j] * new[..., j, None] * rows[j] for j in range(i)))
    return namespace(rows).stack(rows, axis=-2)


def step_matrix(scheme: Scheme | str, z: Array) -> Array:
    """The matrix `Q(z) = (I - z R)⁻¹ (A + z B)` that one step applies to the block, for u' = λ u.

    `z = λ dt` is real or complex, of any shape. The result has shape (*z.shape, stages, stages).
    """
    coefficients = coefficients_of(as_scheme(scheme))
    z = namespace(z).asarray(z)[..., None] * np.ones(len(coefficients.c))
    return amplification(coefficients, z, z)


def spectral_radius(scheme: Scheme | str, z: Array) -> np.ndarray:
    """The largest |eigenvalue| of `Q(z)`, shaped like `z`. The scheme is stable where it is at most 1."""
    return np.abs(np.linalg.eigvals(step_matrix(scheme, np.asarray(z)))).max(-1)


def stability_extent(scheme: Scheme, direction: complex, tolerance: float = STABILITY_TOLERANCE) -> float:
    """How far from 0, along `direction`, the spectral radius stays within 1 + `tolerance`."""
    low, high = 0.0, 4.0
    while high < 1e4:
        grid = np.linspace(low, high, 2001)
        unstable = np.flatnonzero(spectral_radius(scheme, direction * grid) > 1 + tolerance)
        if unstable.size == 0:
            low, high = high, 2 * high
        elif unstable[0] == 0 or high - low < 0.01:
            return float(grid[max(unstable[0] - 1, 0)])
        else:
            low, high = grid[unstable[0] - 1], grid[unstable[0]]
    return float("inf")
