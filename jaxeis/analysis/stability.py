"""Linear stability: what a step does to u' = λ u, with z = λ dt."""

from collections.abc import Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, is_traced, namespace
from ..schemes.catalogue import as_scheme
from ..schemes.conditions import Conditions
from ..schemes.order import Coefficients
from ..schemes.scheme import Scheme, coefficients_of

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


def spectral_radius(scheme: Scheme | str, z: Array | complex | Sequence[complex]) -> Array:
    """The largest |eigenvalue| of `step_matrix(scheme, z)`, shaped like `z`. A step is stable where it is at most 1.

    It is differentiable in the coefficients and in `z`, so it serves as a penalty. It has a kink where two
    eigenvalues of the largest size meet.
    """
    Q = step_matrix(scheme, jnp.asarray(z) if is_traced(z) else np.asarray(z))
    return _traced_radius(Q) if is_traced(Q) else np.abs(np.linalg.eigvals(Q)).max(-1)  # type: ignore[return-value]


def _traced_radius(Q: Array) -> Array:
    """An eigensolver's own derivative fails where any two roots meet, and those at 0 always do.

    So the largest root's comes from the projector on its eigenvector, which is the resolvent right beside that root.
    """
    roots = jnp.linalg.eigvals(known := jax.lax.stop_gradient(Q))
    root = jnp.take_along_axis(roots, abs(roots).argmax(-1)[..., None], -1)[..., None]
    beside = root + jnp.finfo(root.dtype).eps ** 0.6 * (1 + abs(root))
    resolvent = jnp.linalg.inv(known - beside * jnp.broadcast_to(jnp.eye(Q.shape[-1], dtype=root.dtype), Q.shape))
    change = ((Q - known).astype(root.dtype) * resolvent.mT).sum((-2, -1)) / jnp.trace(resolvent, axis1=-2, axis2=-1)
    return abs(root[..., 0, 0] + change)


def stability_extent(scheme: Scheme, direction: complex, tolerance: float = STABILITY_TOLERANCE) -> float:
    """How far from 0, along `direction`, the spectral radius stays within 1 + `tolerance`."""
    low, high = 0.0, 4.0
    while high < 1e4:
        grid = np.linspace(low, high, 2001)
        unstable = np.flatnonzero(spectral_radius(scheme, direction * grid) > 1 + tolerance)
        if unstable.size == 0:
            low, high = high, 2 * high
        elif unstable[0] == 0 or high - low < 0.01:
            return float(grid[max(int(unstable[0]) - 1, 0)])
        else:
            low, high = grid[unstable[0] - 1], grid[unstable[0]]
    return float("inf")


@lru_cache(maxsize=64)
def extents(facts: Conditions) -> tuple[float, float]:
    """How far along the negative real and the imaginary axis nothing grows by a thousandth a step."""
    scheme = Scheme(*facts.floats)
    return stability_extent(scheme, -1, 1e-3), stability_extent(scheme, 1j, 1e-3)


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


@lru_cache(maxsize=64)
def is_a_stable(scheme: Scheme) -> bool:
    return stability_angle(scheme) == 90
