"""Explicit Runge-Kutta methods as block schemes."""

from fractions import Fraction
from typing import Any

import numpy as np

from .entries import parse_entries
from .scheme import Scheme


def runge_kutta(A: Any, b: Any, c: Any, name: str | None = None) -> Scheme:
    """The explicit Runge-Kutta method with this Butcher tableau, as a `Scheme` for equal steps.

    Its block holds the stages and then the result. The first stage is a copy of the last result, so a step costs one
    evaluation for each stage, or one fewer if the last stage is the result. It needs no start.

    Args:
        A: shape (s, s), strictly lower triangular.
        b, c: the weights and the nodes, shape (s,). Entries may be numbers, `Fraction`s or strings like "1/6".
        name: a label for reports and files.
    """
    A, b, c = (parse_entries(key, x) for key, x in (("A", A), ("b", b), ("c", c)))
    if b.ndim != 1 or not b.size or c.shape != b.shape or A.shape != 2 * b.shape:
        raise ValueError(
            f"A, b and c have shapes {A.shape}, {b.shape} and {c.shape}. They must be (s, s), (s,) and (s,)."
        )
    if np.triu(A != 0).any():
        raise ValueError("A has entries on or above its diagonal, so the method is implicit. Give an explicit one.")
    if (misfit := abs(A.sum(1) - c)).max() > 1e-3:
        raise ValueError(f"c[{misfit.argmax()}] is not the sum of that row of A. Check the tableau.")
    if len(b) == 1 or (A[-1] != b).any():
        A, c = np.pad(np.vstack([A, b]), ((0, 0), (0, 1))), np.array([*c, Fraction(1)])
    return Scheme(np.eye(len(c), dtype=int)[[-1] * len(c)], np.zeros(A.shape, int), c - 1, A, name)


def rk4() -> Scheme:
    A = [[0, 0, 0, 0], ["1/2", 0, 0, 0], [0, "1/2", 0, 0], [0, 0, 1, 0]]
    return runge_kutta(A, ["1/6", "1/3", "1/3", "1/6"], [0, "1/2", "1/2", 1], "rk4")
