"""The implicit schemes that the stiff stepper runs, as a family in which every point inhibits its error.

They have `B = 0`, so they damp the stiffest modes completely, and one number γ on the diagonal of `R`. Given `c` and
`R`, a truncation order of `stages - 1` fixes `A`. Inhibition is then linear in the last row of `R`, which is projected
onto it. A point is a vector: the logarithms of the gaps between the nodes and of γ, and then moves for the rows of `R`.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..schemes.order import Coefficients, power_weights
from ..schemes.scheme import Scheme, coefficients_of


class _Frame(NamedTuple):
    """What the nodes and γ determine. Each matrix has a row for each new entry."""

    values: Array
    """Its powers of the time, from 0 to `stages`."""
    slopes: np.ndarray
    """Their derivatives."""
    to_powers: Array
    least: np.ndarray
    """The `R` with which the rows of `A` and `R` are shortest."""
    directions: np.ndarray
    """Changes in a row of `R` that move the rows of `A` and `R` together by orthonormal vectors."""

    @staticmethod
    def of(c: Array, gamma: Array) -> "_Frame":
        new, k, eye, to_powers = (c + 1)[:, None], np.arange(len(c) + 1), np.eye(len(c)), power_weights(c)
        values, slopes = new**k, k * new ** np.maximum(k - 1, 0)
        extrapolated, derivatives = (x[:, :-1] @ to_powers for x in (values, slopes))
        triangle = np.linalg.qr(np.hstack([derivatives, eye]).astype(float).T, "r").T
        directions = np.tril(np.linalg.inv(triangle * np.sign(np.diag(triangle))))
        shares = (extrapolated - gamma * derivatives) @ (directions @ derivatives).T
        return _Frame(values, slopes, to_powers, np.tril(shares, -1) @ directions + gamma * eye, directions)


class StiffFamily(NamedTuple):
    stages: int

    def point(self, scheme: Scheme) -> np.ndarray:
        _, _, c, R = coefficients_of(scheme)
        frame = _Frame.of(c - c[-1], R[0, 0])
        moves = (R - frame.least) @ np.linalg.inv(frame.directions)
        return np.concatenate([np.log([*np.diff(c), R[0, 0]]), moves[np.tril_indices(self.stages, -1)]])

    def middle(self) -> np.ndarray:
        """A plain start: Chebyshev's nodes, and the least coefficients."""
        stages = self.stages
        gaps = np.diff(-np.cos(np.pi * np.arange(stages) / (stages - 1))) * 0.9
        return np.concatenate([np.log([*gaps, 1.4 / stages]), np.zeros(stages * (stages - 1) // 2)])

    def coefficients(self, point: np.ndarray) -> Coefficients:
        stages = self.stages
        c = np.append(-np.cumsum(np.exp(point[: stages - 1])[::-1])[::-1], 0)
        values, slopes, to_powers, R, directions = _Frame.of(c, np.exp(point[stages - 1]))
        moves = np.zeros_like(R)
        moves[np.tril_indices(stages, -1)] = point[stages:]
        R = R + moves @ directions
        # The error is inhibited if τ is `(A - I) v` for some v. The rows above the last determine v, as the values
        # of a polynomial. `residual` gives what each row then leaves, and it is linear in that row of `R`.
        rows, highest = values - R @ slopes, to_powers @ c**stages
        moved = rows[:, 1:-1] - c[:, None] ** np.arange(1, stages)
        v = np.append(0, _solve(moved[:-1], (rows[:, -1] - rows[:, :-1] @ highest)[:-1]))
        residual = rows[-1, -1] - rows[-1, :-1] @ (highest + v)
        along = directions[:-1] @ (slopes[:, -1] - slopes[:, :-1] @ (highest + v))
        R[-1] += residual / (along @ along) * along @ directions[:-1]
        return Coefficients((values - R @ slopes)[:, :-1] @ to_powers, np.zeros_like(R), c, R)

    def scheme(self, point: np.ndarray, name: str | None = None) -> Scheme:
        """With its conditions solved in extended precision, where there is one."""
        A, B, c, R = (x.astype(float) for x in self.coefficients(point.astype(np.longdouble)))
        return Scheme(A, B, c, R, name)


def _solve(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the precision of the arguments, which may be more than LAPACK's."""
    inverse = np.linalg.inv(matrix.astype(float))
    x = inverse @ b
    return x + inverse @ (b - matrix @ x)
