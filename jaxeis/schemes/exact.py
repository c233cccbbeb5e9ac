"""Linear algebra on fractions."""

from fractions import Fraction

import numpy as np


def _echelon(matrix: np.ndarray, columns: int) -> tuple[np.ndarray, list[int]]:
    """Gauss-Jordan elimination in the first `columns`. The k-th row has its pivot in the k-th of the columns found."""
    rows: np.ndarray = np.array([[Fraction(x) for x in row] for row in matrix], dtype=object)
    pivots: list[int] = []
    for column in range(columns):
        k = len(pivots)
        if len(found := np.flatnonzero(rows[k:, column])):
            rows[k:] = rows[k:][np.argsort(np.arange(len(rows) - k) != found[0], kind="stable")]
            rows[k] = rows[k] / rows[k, column]
            for i in np.flatnonzero(rows[:, column]):
                rows[i] = rows[i] - rows[i, column] * rows[k] if i != k else rows[i]
            pivots.append(column)
    return rows, pivots


def matrix_rank(matrix: np.ndarray) -> int:
    return len(_echelon(matrix, matrix.shape[1])[1])


def solution(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of `matrix @ x = b`. Equations that depend on earlier ones are left out, and unknowns that do are 0."""
    rows, pivots = _echelon(np.column_stack([matrix, b]), matrix.shape[1])
    x = np.full(matrix.shape[1], Fraction(0))
    x[pivots] = rows[: len(pivots), -1]
    return x


def left_eigenvector(A: np.ndarray) -> np.ndarray:
    """For the eigenvalue 1, with a sum of 1."""
    eye = np.eye(len(A) + 1, dtype=int)
    return solution(np.vstack([np.ones(len(A), int), A.T - eye[1:, 1:]]), eye[0])
