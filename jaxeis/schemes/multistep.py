"""Explicit linear multistep methods as block schemes (Section 2 of the paper)."""

from fractions import Fraction
from typing import Any

import numpy as np

from .entries import parse_entries
from .scheme import Scheme


def multistep(a: Any, b: Any, name: str | None = None) -> Scheme:
    """The method `v[n+s] = Σ_j a[j] v[n+j] + dt Σ_j b[j] F[n+j]`, j = 0 … s-1, in block form.

    `a` and `b` have shape (s,), oldest value first, as in the paper. The block runs from the latest
    value to the earliest. All its entries but the first are copies, so a step costs one evaluation.
    """
    a, b = parse_entries("a", a), parse_entries("b", b)
    if a.ndim != 1 or a.shape != b.shape or a.size == 0:
        raise ValueError(f"a and b must be vectors of one length, but have shapes {a.shape} and {b.shape}.")
    shift = np.eye(len(a), dtype=int)[:-1].tolist()
    return Scheme([a[::-1], *shift], [b[::-1], *[[0] * len(a)] * len(shift)], np.arange(len(a))[::-1], name=name)


def adams_bashforth(order: int) -> Scheme:
    """The Adams-Bashforth method with `order` steps, in exact fractions."""
    if isinstance(order, bool) or not isinstance(order, int) or order < 1:
        raise ValueError(f"order must be a positive integer, but it is {order!r}.")

    def weight(j: int) -> Fraction:
        """The integral over the new step of the Lagrange polynomial for the slope `j` steps back."""
        polynomial = np.array([Fraction(1)])
        for k in set(range(order)) - {j}:
            polynomial = np.convolve(polynomial, np.array([Fraction(k, k - j), Fraction(1, k - j)]))
        return sum((term / (power + 1) for power, term in enumerate(polynomial)), Fraction(0))

    return multistep([0] * (order - 1) + [1], [weight(j) for j in reversed(range(order))], f"adams_bashforth{order}")
