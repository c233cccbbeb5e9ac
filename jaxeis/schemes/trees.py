"""Schemes that are Runge-Kutta methods, and their order by Butcher's rooted trees.

A tree is the tuple of its subtrees. A method has order p if `b·Φ(t) = 1 / γ(t)` for every tree of up to p vertices.
"""

from collections.abc import Iterator
from functools import cache
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, namespace
from .order import Coefficients, least_squares, product

Tree = tuple["Tree", ...]
_HIGHEST = 12
"""Orders are checked up to this one, which has 4766 trees."""
_CUTOFF = 1e-10
"""Conditions count as independent down to this share of the largest singular value."""


class ButcherTableau(NamedTuple):
    """Its first stage is the old result, and the others are the block's entries."""

    matrix: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray


def carried_entry(scheme: Coefficients) -> int | None:
    """The one old entry that a step reads, if every new entry starts from it."""
    A, B = np.asarray(scheme.A), np.asarray(scheme.B)
    read = np.flatnonzero((A != 0).any(0) | (B != 0).any(0))
    return int(read[0]) if len(read) == 1 and (A[:, read[0]] == 1).all() else None


def butcher_tableau(scheme: Coefficients) -> ButcherTableau | None:
    if (entry := carried_entry(scheme)) is None:
        return None
    _, B, c, R = map(np.asarray, scheme)
    matrix = np.hstack([B[:, [entry]], R])
    return ButcherTableau(np.vstack([0 * matrix[:1], matrix]), matrix[entry], np.append(0, c - c[entry] + 1))


@cache
def trees(vertices: int) -> list[Tree]:
    def forests(left: int, most: tuple[int, int]) -> Iterator[Tree]:
        """Each one once: its trees fall in size, and then in their place among those of that size."""
        if not left:
            yield ()
        for size in range(min(left, most[0]), 0, -1):
            for i, tree in enumerate(trees(size)[: most[1] + 1 if size == most[0] else None]):
                yield from ((tree, *rest) for rest in forests(left - size, (size, i)))

    return list(forests(vertices - 1, (vertices, 0)))


@cache
def _size(tree: Tree) -> int:
    return 1 + sum(map(_size, tree))


@cache
def _density(tree: Tree) -> int:
    return _size(tree) * prod(map(_density, tree))


def _elementary_weights(matrix: Array) -> Iterator[tuple[Array, np.ndarray]]:
    """Φ as rows, and γ, for the trees of one vertex, of two, and so on."""
    integrals: dict[Tree, Array] = {}
    for vertices in range(1, _HIGHEST + 1):
        own = trees(vertices)
        rows = namespace(matrix).array([prod((integrals[x] for x in tree), start=1 + 0 * matrix[0]) for tree in own])
        yield rows, np.array([*map(_density, own)], matrix.dtype)
        integrals.update(zip(own, product(rows, matrix.T)))


def order(tableau: ButcherTableau, tolerance: float) -> int:
    """A condition holds if it is met to `tolerance`, relative to its terms. The rows must sum to the nodes."""
    matrix, weights, nodes = tableau
    if (abs(matrix.sum(1) - nodes) > tolerance * abs(matrix).sum(1).max()).any():
        return 0
    for found, ((rows, densities), (sizes, _)) in enumerate(zip(*map(_elementary_weights, (matrix, abs(matrix))))):
        bounds = tolerance * np.minimum(densities * (sizes @ abs(weights)), 1000)
        if (abs(densities * (rows @ weights) - 1) > bounds).any():
            return found
    return _HIGHEST


def _continuous_conditions(scheme: Coefficients, result: int) -> Iterator[tuple[Array, np.ndarray]]:
    """For order 1, 2 and so on: the linear system for `continuous_weights`."""
    xp = namespace(scheme)
    rows, wanted = np.zeros((0, len(scheme.c))), np.zeros((0, 0))
    for more, densities in _elementary_weights(xp.pad(xp.hstack([scheme.B[:, [result]], scheme.R]), ((1, 0), (0, 0)))):
        rows = xp.vstack([rows, more[:, 1:] * densities[:, None]])
        wanted = np.pad(wanted, ((0, len(more)), (0, 1)))
        wanted[-len(more) :, -1] = 1
        yield rows, wanted


def continuous_order(scheme: Coefficients, result: int) -> int:
    """The highest order that the new slopes allow for the solution within a step."""
    for found, (rows, wanted) in enumerate(_continuous_conditions(scheme, result)):
        if abs(rows @ least_squares(rows, wanted, _CUTOFF) - wanted).max() > 1e-9:
            return found
    return _HIGHEST


def continuous_weights(scheme: Coefficients, result: int, order: int) -> Array:
    """[k, j]: the weight of entry j's new slope in the solution at a fraction θ of the step, as the factor of θ^(k+1).

    They meet the conditions of this `order` for every θ.
    """
    return least_squares(*next(islice(_continuous_conditions(scheme, result), order - 1, None)), _CUTOFF).T
