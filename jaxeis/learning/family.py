"""A family of schemes in which every point inhibits its error.

Given `c`, `R` and `A = 1 aᵀ`, truncation order `stages` fixes `B`, and C4 is linear in `a`. So a free vector
is projected onto Σa = 1 and C4, and no optimizer can lose the order. A penalty could not do that: a
residual of 1e-6 already costs it.

A lower truncation order leaves free what `B` does to polynomials of higher degree, and C4 is linear in that too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.methods.step_tables import StepTables
from ..integrate.methods.tableau import Tableau
from ..runtime.arrays import Array, namespace
from ..schemes.order import entry_defects, matching_B, power_weights, product, truncation_terms
from ..schemes.scheme import Coefficients, Scheme, coefficients_of

_GAP = 1e-3


class Point(NamedTuple):
    """The free parameters."""

    c: Array
    """All entries but the one held at 0; none if they are all held."""
    a: Array
    R: Array
    """The entries below the diagonal, row by row; none for a parallel scheme."""
    B: Array
    """What `B` gives for each of `_unseen`, row by row."""


@dataclass(frozen=True)
class Family:
    stages: int
    parallel: bool
    output: int
    """The entry held at `c = 0`."""
    earliest: float = -1.0
    """The other entries lie within one step after this."""
    spare: int = 0
    """The stages less the truncation order."""
    held: tuple[float, ...] | None = None
    """The other entries' times, if they may not move."""

    @property
    def degree(self) -> int:
        """The truncation order."""
        return self.stages - self.spare

    @staticmethod
    def around(scheme: Scheme, spare: int = 0, hold: bool = False) -> tuple["Family", Point]:
        """The family that is laid out like `scheme`, and its point nearest to it."""
        A, B, c, R = coefficients_of(scheme)
        stages, parallel = scheme.stages, not R.any()
        if scheme.implicit:
            raise ValueError("init is implicit. Pass implicit=True, or start from an explicit scheme such as 'eis3a'.")
        if stages < 2 or np.ptp(c) > 1 or len(set(c)) < stages:
            raise ValueError(
                "init needs two or more entries at distinct times within one step. "
                "Start from a scheme such as 'eis3a', or give stages."
            )
        if parallel and c[-1] == c.min():
            family = Family(stages, parallel, stages - 1, 0.0, spare)
        else:
            family = Family(stages, parallel, int(c.argmax()), -1.0, spare)
        free_R = np.zeros(0) if parallel else R[np.tril_indices(stages, -1)]
        times = np.delete(c - c[family.output], family.output)
        if hold:
            family, times = replace(family, held=tuple(times)), np.zeros(0)
        return family, Point(times, A[family.output], free_R, (B @ _unseen(c, spare).T).ravel())

    def random(self, key: Array) -> Point:
        """A point with jittered, evenly spread times, and modest weights."""
        keys, stages = jax.random.split(key, 4), self.stages
        gaps = jax.random.uniform(keys[0], (stages,), minval=0.5, maxval=1.5)
        count = 0 if self.parallel else stages * (stages - 1) // 2
        return Point(
            c=self.earliest + jnp.cumsum(gaps)[:-1] / gaps.sum(),
            a=jax.random.dirichlet(keys[1], jnp.ones(stages)),
            R=(0.6 + jax.random.normal(keys[2], (count,))) * jax.random.uniform(keys[3]) * 2 / stages,
            B=jnp.zeros(stages * self.spare),
        )

    def _within(self, c: Array) -> Array:
        return namespace(c).clip(c, self.earliest + _GAP, self.earliest + 1 - _GAP)

    def overshoot(self, point: Point) -> Array:
        """How far the free times are out of their range, where they are held at its edge."""
        return point.c - self._within(point.c)

    def coefficients(self, point: Point) -> Coefficients:
        xp, stages = namespace(point), self.stages
        others = self._within(point.c) if self.held is None else np.array(self.held, point.a.dtype)
        c = xp.insert(others, self.output, 0.0)
        R = np.zeros((stages, stages))
        if not self.parallel:
            place = np.zeros((stages, stages), int)
            place[np.tril_indices(stages, -1)] = 1 + np.arange(len(point.R))
            R = xp.append(0.0, point.R)[place]
        a = point.a + (1 - point.a.sum()) / stages
        if not self.spare:
            defects = entry_defects(c, R)
            direction = defects - defects.mean()
            a = a - (a * defects).sum() * direction / (direction**2).sum()
        A = xp.broadcast_to(a, (stages, stages))
        B = matching_B(A, c, R)
        if self.spare:
            unseen, order = _unseen(c, self.spare), self.degree + 1
            B = B + product(point.B.reshape(stages, -1) - product(B, unseen.T), unseen)
            missed = (a * sum(truncation_terms(Coefficients(A, B, c, R), order))).sum()
            B = B + missed / (order * (unseen[-1] * c**self.degree).sum()) * unseen[-1:]
        return Coefficients(A, B, c, R)

    def tableau(self, coefficients: Coefficients) -> Tableau:
        A, B, c, R = coefficients
        return Tableau(A, B, c, None if self.parallel else R, A[0], np.zeros(self.stages), self.output)

    def members(self, point: Point) -> list[Coefficients]:
        """The schemes that a point stands for."""
        return [self.coefficients(point)]

    @property
    def families(self) -> list["Family"]:
        """That of each member."""
        return [self]

    def tables(self, members: Sequence[Coefficients]) -> StepTables:
        tableaus = [family.tableau(x) for family, x in zip(self.families, members)]
        return StepTables.of(tableaus, degrees=[family.degree for family in self.families])

    def scheme(self, point: Point, name: str | None) -> Scheme:
        """The scheme at a known point, with its conditions solved in extended precision where there is one."""
        A, B, c, R = (x.astype(float) for x in self.coefficients(Point(*(np.asarray(x, np.longdouble) for x in point))))
        return Scheme(A, B, c, None if self.parallel else R, name)


def _unseen(c: Array, count: int) -> Array:
    """Orthonormal rows, of which the k-th gives zero on polynomials of a degree below `len(c) - 1 - k`."""
    rows: list[Array] = []
    for row in power_weights(c)[::-1][:count]:
        row = row - sum((row * other).sum() * other for other in rows)
        rows.append(row / (row * row).sum() ** 0.5)
    return namespace(c).stack(rows) if rows else np.zeros((0, len(c)))
