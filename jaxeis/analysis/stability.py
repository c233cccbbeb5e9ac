"""Linear stability: what a step does to u' = λ u, with z = λ dt."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Array, namespace
from ..schemes.catalogue import as_scheme
from ..schemes.scheme import Coefficients, Scheme, coefficients_of

STABILITY_TOLERANCE = 1e-9


def amplification(scheme: Coefficients, old: Array, new: Array, implicit: bool = True) -> Array:
    """`(I - R diag(new))⁻¹ (A + B diag(old))`, for `old` and `new` of shape (..., stages).

    `implicit=False` promises that `R` has no diagonal.
    """
    A, B, _, R = scheme
    rows: list[Array] = []
    for i in range(len(A)):  # Forward substitution, as R is lower triangular.
        row = A[i] + B[i] * old + sum(R[i, j] * new[..., j, None] * rows[j] for j in range(i))
        rows.append(row / (1 - R[i, i] * new[..., i, None]) if implicit else row)
    return namespace(rows).stack(rows, axis=-2)


def step_matrix(scheme: Scheme | str, z: Array) -> Array:
    """The matrix `Q(z) = (I - z R)⁻¹ (A + z B)` that one step applies to the block, for u' = λ u.

    `z = λ dt` is real or complex, of any shape. The result has shape (*z.shape, stages, stages).
    """
    coefficients = coefficients_of(as_scheme(scheme))
    z = namespace(z).asarray(z)[..., None] * np.ones(len(coefficients.c))
    return amplification(coefficients, z, z)


def spectral_radius(scheme: Scheme | str, z: Array | complex | Sequence[complex]) -> np.ndarray:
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


def damping(scheme: Scheme) -> float:
    """The spectral radius at infinity."""
    _, B, _, R = coefficients_of(scheme)
    if np.diag(R).all():
        return float(abs(np.linalg.eigvals(np.linalg.solve(R, B))).max())
    near, far = spectral_radius(scheme, [-1e8, -1e9])
    return float(far) if far < 2 * near or far < 1e-3 else float("inf")


def stability_angle(scheme: Scheme, tolerance: float = STABILITY_TOLERANCE) -> float:
    """The half-angle, in degrees, of the widest sector about the negative real axis in which the scheme is stable."""

    def stable(degrees: float) -> bool:
        ray = -np.geomspace(1e-3, 1e9, 1500) * np.exp(1j * np.radians(degrees))
        return bool((spectral_radius(scheme, ray) <= 1 + tolerance).all())

    # With no pole in the sector, the spectral radius is largest on its edge.
    if not scheme.implicit or (np.diag(coefficients_of(scheme).R) < 0).any() or not stable(0):
        return 0.0
    low, high = (90.0 if stable(90) else 0.0), 90.0
    while high - low > 0.01:
        low, high = ((low + high) / 2, high) if stable((low + high) / 2) else (low, (low + high) / 2)
    return low
