"""A family of schemes in which every point has order `stages + 1`.

Given `c`, `R` and `A = 1 aᵀ`, the order conditions fix `B`, and C4 is linear in `a`. So a free vector
is projected onto Σa = 1 and C4, and no optimizer can lose the order. A penalty could not do that: a
residual of 1e-6 already costs it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.steppers.tableau import Tableau
from ..runtime.arrays import Array, namespace
from ..schemes.order import entry_defects, matching_B
from ..schemes.scheme import Coefficients, Scheme, coefficients_of

_GAP = 1e-3


class Point(NamedTuple):
    """The free parameters."""

    c: Array
    """All entries but the one held at 0."""
    a: Array
    R: Array
    """The entries below the diagonal, row by row; none for a parallel scheme."""


@dataclass(frozen=True)
class Family:
    stages: int
    parallel: bool
    output: int
    """The entry held at `c = 0`."""
    earliest: float = -1.0
    """The other entries lie within one step after this."""

    @staticmethod
    def around(scheme: Scheme) -> tuple["Family", Point]:
        """The family that is laid out like `scheme`, and its point nearest to it."""
        A, _, c, R = coefficients_of(scheme)
        stages, parallel = scheme.stages, not R.any()
        if scheme.implicit:
            raise ValueError("init is implicit, and learn finds explicit schemes only. Start from one such as 'eis3a'.")
        if stages < 2 or np.ptp(c) > 1 or len(set(c)) < stages:
            raise ValueError(
                "init needs two or more entries at distinct times within one step. "
                "Start from a scheme such as 'eis3a', or give stages."
            )
        if parallel and c[-1] == c.min():
            family = Family(stages, parallel, stages - 1, earliest=0.0)
        else:
            family = Family(stages, parallel, int(c.argmax()))
        free_R = np.zeros(0) if parallel else R[np.tril_indices(stages, -1)]
        return family, Point(np.delete(c - c[family.output], family.output), A[family.output], free_R)

    def random(self, key: Array) -> Point:
        """A point with jittered, evenly spread times, and modest weights."""
        keys, stages = jax.random.split(key, 4), self.stages
        gaps = jax.random.uniform(keys[0], (stages,), minval=0.5, maxval=1.5)
        count = 0 if self.parallel else stages * (stages - 1) // 2
        return Point(
            c=self.earliest + jnp.cumsum(gaps)[:-1] / gaps.sum(),
            a=jax.random.dirichlet(keys[1], jnp.ones(stages)),
            R=(0.6 + jax.random.normal(keys[2], (count,))) * jax.random.uniform(keys[3]) * 2 / stages,
        )

    def _within(self, c: Array) -> Array:
        return namespace(c).clip(c, self.earliest + _GAP, self.earliest + 1 - _GAP)

    def overshoot(self, point: Point) -> Array:
        """How far the free times are out of their range, where they are held at its edge."""
        return point.c - self._within(point.c)

    def coefficients(self, point: Point) -> Coefficients:
        xp, stages = namespace(point), self.stages
        c = xp.insert(self._within(point.c), self.output, 0.0)
        R = np.zeros((stages, stages))
        if not self.parallel:
            place = np.zeros((stages, stages), int)
            place[np.tril_indices(stages, -1)] = 1 + np.arange(len(point.R))
            R = xp.append(0.0, point.R)[place]
        defects = entry_defects(c, R)
        direction = defects - defects.mean()
        a = point.a + (1 - point.a.sum()) / stages
        a = a - (a * defects).sum() * direction / (direction**2).sum()
        A = xp.broadcast_to(a, (stages, stages))
        return Coefficients(A, matching_B(A, c, R), c, R)

    def tableau(self, coefficients: Coefficients) -> Tableau:
        A, B, c, R = coefficients
        return Tableau(A, B, c, None if self.parallel else R, A[0], np.zeros(self.stages), self.output)

    def scheme(self, point: Point, name: str | None) -> Scheme:
        """The scheme at a known point, with its conditions solved in extended precision where there is one."""
        A, B, c, R = (x.astype(float) for x in self.coefficients(Point(*(np.asarray(x, np.longdouble) for x in point))))
        return Scheme(A, B, c, None if self.parallel else R, name)
