"""Strong stability: a step as a convex combination of Euler steps, which keeps any convex bound that those keep."""

from ..runtime.arrays import Array, Scalar, namespace
from .order import Coefficients

_NONE, _UNBOUNDED = 1e-6, 1e9


def shu_osher_weights(scheme: Coefficients, r: Scalar) -> Array:
    """`(I + r R)⁻¹ [A - r B, B, R]`, shape (stages, 3 stages).

    The step is `V' = W₁ V + r W₂ E(V) + r W₃ E(V')` for these three blocks, with `E(V) = V + dt F(V) / r`.
    """
    (A, B, _, R), xp = scheme, namespace(scheme, r)
    given = xp.concatenate([A - r * B, B, R], axis=1)
    rows: list[Array] = []
    for i in range(len(A)):  # Forward substitution, as R is lower triangular.
        rows.append((given[i] - r * sum(R[i, j] * rows[j] for j in range(i))) / (1 + r * R[i, i]))
    return xp.stack(rows)


def ssp_coefficient(scheme: Coefficients, tolerance: float) -> float:
    """The largest r at which no weight is below `-tolerance`. The r that qualify form an interval from 0."""

    def convex(r: float) -> bool:
        return bool(shu_osher_weights(scheme, r).min() >= -tolerance / max(r, 1))

    if not (convex(0) and convex(_NONE)) or abs(scheme.A.sum(1) - 1).max() > 10 * tolerance:
        return 0.0
    if convex(_UNBOUNDED):
        return float("inf")
    low, high = _NONE, _UNBOUNDED
    while high > low * (1 + 1e-13):
        low, high = (middle, high) if convex(middle := (low * high) ** 0.5) else (low, middle)
    return round(low, 9) if low > 100 * tolerance else 0.0
