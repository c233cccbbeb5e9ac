"""A scheme and its companion as one family. They share their nodes."""

from dataclasses import dataclass, fields

import numpy as np

from ..runtime.arrays import take
from ..schemes.catalogue import TEAMS, Team, team
from ..schemes.order import Coefficients
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from .cases import Cases
from .family import Family, Point
from .penalties import Limits, size_bound

_SAVING = 0.97
"""A companion is learned if a solve with it takes less than this share of the evaluations without."""
_REAL_EXTENT = 2.0
"""The least that it keeps. The steps that it takes keep as much more as the model needs."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Pair(Family):
    """In a point, the companion's `a`, `R` and `B` follow the leader's."""

    companion: Family

    @staticmethod
    def of(leader: Family, point: Point, companion: Scheme) -> tuple["Pair", Point]:
        """`point` is the leader's, in its family."""
        degree = min(conditions_of(companion).truncation_order, leader.degree)
        family, own = Family.around(companion, leader.stages - degree, leader.fixed_nodes is not None)
        pair = Pair(*(getattr(leader, x.name) for x in fields(leader)), companion=family)
        return pair, Point(point.c, *map(np.append, point[1:], own[1:]))

    def _split(self, point: Point) -> tuple[Point, Point]:
        ends = (self.evaluations, len(self._places[0]), self.evaluations * self.spare)
        first, second = zip(*((x[:end], x[end:]) for x, end in zip(point[1:], ends)))
        return Point(point.c, *first), Point(point.c, *second)

    def members(self, point: Point) -> list[Coefficients]:
        first, second = self._split(point)
        return [self.coefficients(first), self.companion.coefficients(second)]

    @property
    def families(self) -> list[Family]:
        return [self, self.companion]

    def scheme(self, point: Point, name: str | None) -> Scheme:
        first, second = self._split(point)
        found = super().scheme(first, name)
        return Scheme(found.A, found.B, found.c, found.R, name, companion=self.companion.scheme(second, None))


def where_it_pays(
    init: Scheme, cases: Cases, family: Family, points: Point, limits: Limits
) -> tuple[Family, Point, list[Limits]]:
    """The family, its start and each member's limits: with the companion of `init`, if that saves evaluations."""
    is_built_in = init.name in TEAMS and init == team(init.name).leader
    own = team(init.name) if is_built_in else Team.of(init)
    if not own.companions or family.further:
        return family, points, [limits]
    if cases.evals(own) > _SAVING * cases.evals(family.scheme(take(points, 0), None)):
        return family, points, [limits]
    pair, point = Pair.of(family, take(points, 0), own.companions[0])
    size = size_bound(coefficients_of(own.companions[0]), limits.size)
    return pair, take(point, None), [limits, Limits(_REAL_EXTENT, 0.0, size)]
