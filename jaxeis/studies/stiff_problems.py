"""Five stiff problems, as the Test Set for IVP Solvers defines them (Mazzia, Magherini and others)."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Array, Scalar
from .problem import Problem, system


def _hires(t: Array, *y: Array) -> Sequence[Array]:
    """A plant's response to light."""
    binding = 280 * y[5] * y[7]
    return (
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        -binding + 1.81 * y[6],
    )


# Air pollution: each reaction's rate constant, reactants and products, with the species counted from 1.
_REACTIONS: list[tuple[float, tuple[int, ...], tuple[int, ...]]] = [
    (0.35, (1,), (2, 3)),
    (26.6, (2, 4), (1,)),
    (1.23e4, (5, 2), (1, 6)),
    (8.6e-4, (7,), (5, 5, 8)),
    (8.2e-4, (7,), (8,)),
    (1.5e4, (7, 6), (5, 8)),
    (1.3e-4, (9,), (5, 8, 10)),
    (2.4e4, (9, 6), (11,)),
    (1.65e4, (11, 2), (1, 10, 12)),
    (9e3, (11, 1), (13,)),
    (0.022, (13,), (1, 11)),
    (1.2e4, (10, 2), (1, 14)),
    (1.88, (14,), (5, 7)),
    (1.63e4, (1, 6), (15,)),
    (4.8e6, (3,), (4,)),
    (3.5e-4, (4,), (16,)),
    (0.0175, (4,), (3,)),
    (1e8, (16,), (6, 6)),
    (4.44e11, (16,), (3,)),
    (1240, (17, 6), (5, 18)),
    (2.1, (19,), (2,)),
    (5.78, (19,), (1, 3)),
    (0.0474, (1, 4), (19,)),
    (1780, (19, 1), (20,)),
    (3.12, (20,), (1, 19)),
]


def _pollution(t: Array, *y: Array) -> Sequence[Scalar]:
    slopes: list[Scalar] = [0.0] * len(y)
    for constant, reactants, products in _REACTIONS:
        rate: Scalar = constant
        for species in reactants:
            rate = rate * y[species - 1]
        for sign, group in ((-1, reactants), (1, products)):
            for species in group:
                slopes[species - 1] += sign * rate
    return slopes


def _robertson(t: Array, a: Array, b: Array, c: Array) -> Sequence[Array]:
    slow, fast = 0.04 * a - 1e4 * b * c, 3e7 * b * b
    return -slow, slow - fast, fast


def _oregonator(t: Array, x: Array, y: Array, z: Array) -> Sequence[Array]:
    return 77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)


_AIR = np.zeros(20)
_AIR[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007

STIFF: dict[str, Problem] = {
    "hires": system([1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, _hires),
    "pollu": system(_AIR.tolist(), 60.0, _pollution),
    "rober": system([1, 0, 0], 1e11, _robertson),
    "orego": system([1, 2, 3], 360.0, _oregonator),
    "vdpol": system([2, 0], 2.0, lambda t, x, v: (v, ((1 - x * x) * v - x) * 1e6)),
}
ABSOLUTE = {"hires": 1e-4, "pollu": 1e-4, "rober": 1e-10, "orego": 1.0, "vdpol": 1.0}
"""For each, the size below which a component's error is measured absolutely: `atol / rtol`."""
