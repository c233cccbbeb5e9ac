"""What a step costs."""

import numpy as np

from .order import Coefficients


def copied_entries(scheme: Coefficients, tolerance: float = 0.0) -> dict[int, int]:
    """{i: j} for each new entry `i` that is the old entry `j` itself, so that its slope is known."""
    A, B, c, R = scheme
    return {
        i: j
        for i, j in zip(*(x.tolist() for x in np.nonzero(A == 1)))
        if np.count_nonzero(A[i]) == 1 and not (B[i].any() or R[i].any()) and abs(c[i] + 1 - c[j]) < 1e-14 + tolerance
    }


def shared_row(A: np.ndarray) -> np.ndarray | None:
    """`a`, where `A = 1 aᵀ` with Σa = 1 up to rounding. A step then needs only `a·V` of the old block."""
    rounding = 4 * np.finfo(float).eps * np.abs(A[-1]).sum()
    return A[-1] if np.abs(A - A[-1]).max() <= rounding and abs(A[-1].sum() - 1) <= rounding else None
