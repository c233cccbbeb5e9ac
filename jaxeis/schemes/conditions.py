"""A scheme's order, and the conditions that raise it.

Fractions are judged exactly. For floats, a sum counts as zero when it is below `tolerance` times the
size of its terms.
"""

from functools import cached_property
from math import factorial

import numpy as np

from ..runtime.arrays import Array
from . import trees
from .exact import matrix_rank
from .order import Coefficients, tau_of, truncation_terms
from .ssp import ssp_coefficient

TOLERANCE = 1e-11
SINGLE_TOLERANCE = 1e-5


class Conditions:
    """The algebraic facts about one scheme, each computed when it is first asked for."""

    def __init__(self, coefficients: Coefficients, tolerance: float) -> None:
        self.coefficients, self.floats = coefficients, Coefficients(*(x.astype(float) for x in coefficients))
        self.exact = coefficients.A.dtype == object
        self.tolerance = 0.0 if self.exact else tolerance

    def _vanishes(self, value: Array, size: Array) -> bool:
        return bool(np.all(np.abs(value) <= self.tolerance * np.max(size)))

    def _tau_and_size(self, k: int) -> tuple[Array, Array]:
        A, B, c, R = self.coefficients
        # |c + 1| ≤ |c| + 1 would overstate the terms, so the first and last take their own bound.
        near = truncation_terms(type(self.coefficients)(np.abs(A), np.abs(B), np.abs(c), 0 * R), k)[1:]
        far = truncation_terms(type(self.coefficients)(0 * A, 0 * B, np.abs(c + 1) - 1, np.abs(R)), k)
        return tau_of(self.coefficients, k), np.asarray(sum(map(np.abs, near + far))) / factorial(k)

    def _annihilates(self, matrix: Array, k: int) -> bool:
        tau, size = self._tau_and_size(k)
        return self._vanishes(matrix @ tau, np.abs(matrix) @ size)

    @cached_property
    def truncation_order(self) -> int:
        """The largest p with τ_0 … τ_p all zero; -1 where even constants are not kept."""
        most = 4 * len(self.coefficients.c)  # A step has 4 s values and slopes to be exact with.
        return next((k for k in range(most) if not self._vanishes(*self._tau_and_size(k))), most) - 1

    @cached_property
    def tau(self) -> Array:
        return tau_of(self.coefficients, self.truncation_order + 1)

    @cached_property
    def paper(self) -> dict[str, bool]:
        """C1 to C4."""
        A = self.coefficients.A
        minors = A[:, None, :, None] * A[None, :, None, :] - A[:, None, None, :] * A[None, :, :, None]
        rank_one = bool(A.any()) and self._vanishes(minors, np.abs(A) ** 2)
        return {
            "C1": rank_one,
            "C2": self.truncation_order >= 0,
            "C3": not self._vanishes(np.trace(A), np.abs(A)) if rank_one else self._diagonalizable(),
            "C4": self._annihilates(A, self.truncation_order + 1),
        }

    def _diagonalizable(self) -> bool:
        A = self.coefficients.A
        if not self.exact:
            return bool(np.linalg.cond(np.linalg.eig(A)[1]) < self.tolerance**-0.5)
        # The minimal polynomial has no repeated root exactly when its degree is the number of distinct
        # eigenvalues, which is the rank of the Hankel matrix of the traces of the powers.
        powers = [np.linalg.matrix_power(A, k) for k in range(2 * len(A))]
        traces = [[np.trace(powers[i + j]) for j in range(len(A))] for i in range(len(A))]
        return matrix_rank(np.array([power.ravel() for power in powers[: len(A)]])) == matrix_rank(np.array(traces))

    @cached_property
    def zero_stable(self) -> bool:
        """Whether the powers of `A` stay bounded."""
        if self.paper["C1"] and self.paper["C2"]:
            return True
        roots = np.linalg.eigvals(self.coefficients.A.astype(float))
        edge = roots[abs(roots) > 1 - 1e-6]
        A = self.coefficients.A.astype(float)
        defective = any(
            np.sum(abs(edge - root) < 1e-6) > len(A) - np.linalg.matrix_rank(A - root * np.eye(len(A)), 1e-6)
            for root in edge
        )
        return bool(abs(roots).max() <= 1 + 1e-6) and not defective

    @cached_property
    def lasting(self) -> np.ndarray:
        """The left eigenvectors of `A` whose modes do not die out, as rows."""
        roots, vectors = np.linalg.eig(self.coefficients.A.astype(float).T)
        return vectors[:, abs(roots) > 1 - 1e-6].T

    @cached_property
    def error_inhibiting(self) -> bool:
        """C1 to C4; or for an `A` of higher rank, that all but its constants die out, and τ adds nothing to those."""
        if self.paper["C1"] or not self.paper["C2"]:
            return all(self.paper.values())
        lasting = self.lasting
        tau, size = (x.astype(float) for x in self._tau_and_size(self.truncation_order + 1))
        return len(lasting) == 1 and bool(abs(lasting @ tau) <= max(self.tolerance, TOLERANCE) * (abs(lasting) @ size))

    @cached_property
    def entry_order(self) -> int:
        """The global order that follows for every entry; 0 for a scheme that does not converge."""
        return max(self.truncation_order + self.error_inhibiting, 0) if self.zero_stable else 0

    @cached_property
    def order(self) -> int:
        """That of the result. A Runge-Kutta method's is above that of its stages, and comes from rooted trees."""
        found = trees.butcher_tableau(self.coefficients)
        return self.entry_order if found is None else max(self.entry_order, trees.order(found, self.tolerance))

    @cached_property
    def ssp_coefficient(self) -> float:
        return ssp_coefficient(self.floats, max(self.tolerance / 10, 1e-12))

    @cached_property
    def postprocessable(self) -> bool:
        """The EIS+ conditions of Ditkowski, Gottlieb and Grant (arXiv:1910.02937)."""
        A, B, _, R = self.coefficients
        p = self.truncation_order
        gains = all(self.paper.values()) and self.order == self.entry_order
        return gains and self._annihilates(A, p + 2) and self._annihilates(A @ (B + R), p + 1)
