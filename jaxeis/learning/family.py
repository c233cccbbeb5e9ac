"""A family of explicit schemes in which every point has the same order. `learn` and `parametrize` both move in it.

Given `c`, `R` and `A = 1 aᵀ`, truncation order `stages` fixes `B`, and C4 is linear in `a`. So a free vector
is projected onto Σa = 1 and C4, and no optimizer can lose the order. A penalty could not do that: a
residual of 1e-6 already costs it.

A lower truncation order leaves free what `B` does to polynomials of higher degree, and C4 is linear in that too.
An entry that is a copy from the step before has nothing free. What has no closed form is left to `further`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..integrate.steps.step_tables import StepTables
from ..integrate.steps.tableau import Tableau
from ..runtime.arrays import Array, namespace
from ..schemes.cost import copied_entries
from ..schemes.order import Coefficients, entry_defects, matching_B, power_weights, product, tau_of, truncation_terms
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from ..schemes.structure import Copies, Structure
from .further import FurtherConditions, Projection

_GAP = 1e-3


class Point(NamedTuple):
    """The free parameters. They belong to the entries that are evaluated, and not to the copies."""

    c: Array
    """All but the one that is held; none if they are all held."""
    a: Array
    R: Array
    """The entries that are not held at zero, row by row."""
    B: Array
    """What `B` gives for each of `_unseen`, row by row."""


@dataclass(frozen=True, eq=False)
class Family:
    stages: int
    parallel: bool
    output: int
    """The entry whose time is held, at `origin`."""
    earliest: float | None = -1.0
    """The other entries that are evaluated lie within one step after this. None leaves them free."""
    spare: int = 0
    """The stages less the truncation order."""
    fixed_nodes: tuple[float, ...] | None = None
    """The other entries' times, if they may not move."""
    copies: Copies = ()
    coupled: tuple[tuple[int, int], ...] | None = None
    """The places in `R` that may be other than zero. None stands for all between the entries that are evaluated."""
    A: np.ndarray | None = None
    """It is held as it is, unless its rows are one row on the entries that are evaluated."""
    inhibits: bool = True
    """Whether C4 is met in closed form."""
    further: Projection | None = None
    origin: float = 0.0

    @property
    def degree(self) -> int:
        """The truncation order that the closed form gives."""
        return self.stages - self.spare

    @cached_property
    def evaluated(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.stages), [i for i, _ in self.copies])

    @property
    def evaluations(self) -> int:
        return len(self.evaluated)

    @cached_property
    def _places(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of `Point.R`."""
        lower = [(i, j) for i in self.evaluated for j in self.evaluated if j < i and not self.parallel]
        return tuple(np.array(lower if self.coupled is None else self.coupled, int).reshape(-1, 2).T)

    @staticmethod
    def plain(stages: int, evaluations: int, parallel: bool, spare: int) -> "Family":
        """With the entries in the order of their times, so that the copies come first."""
        copies = tuple((i, i + evaluations) for i in range(stages - evaluations))
        return Family(stages, parallel, stages - 1, spare=spare, copies=copies)

    @staticmethod
    def around(scheme: Scheme, spare: int = 0, hold: bool = False) -> tuple["Family", Point]:
        """The error inhibiting family that is laid out like `scheme`, and its point nearest to it."""
        A, B, c, R = coefficients = coefficients_of(scheme)
        copies, parallel = copied_entries(coefficients), not R.any()
        new = np.setdiff1d(np.arange(len(c)), [*copies])
        is_first = parallel and c[new[-1]] == c[new].min()  # The paper's schemes report their earliest entry.
        output = int(new[-1] if is_first else new[c[new].argmax()])
        coupled = tuple(zip(*(x.tolist() for x in np.nonzero(R))))
        family = Family(len(c), parallel, output, 0.0 if is_first else -1.0, spare, None, (*copies.items(),), coupled)
        times = c[new[new != output]] - c[output]
        if hold:
            family, times = replace(family, fixed_nodes=tuple(times.tolist())), np.zeros(0)
        return family, Point(times, A[output, new], R[family._places], (B[new] @ _unseen(c, spare).T).ravel())

    @staticmethod
    def holding(scheme: Scheme, hold: bool = False, bounded: bool = False) -> tuple["Family", Point]:
        """The family that keeps all the conditions that `scheme` meets, and the point that is `scheme`."""
        facts, (A, _, c, _) = conditions_of(scheme), coefficients_of(scheme)
        family, point = Family.around(scheme, max(len(c) - facts.truncation_order, 0), hold)
        new = family.evaluated
        shared = np.abs(A[new] - A[family.output]).max() <= facts.tolerance + 1e-15 and abs(point.a.sum() - 1) < 1e-5
        shared = shared and not np.delete(A[new], new, 1).any()
        closed = facts.error_inhibiting and shared and facts.truncation_order <= len(c)
        changes = {"A": None if shared else A, "earliest": family.earliest if bounded else None}
        family = replace(family, **changes, inhibits=closed, origin=float(c[family.output]))  # type: ignore[arg-type]
        point = point if shared else point._replace(a=np.zeros(0))
        if conditions := FurtherConditions.of(facts, family.degree, bool(closed)):
            anchor, unravel = ravel_pytree(point)
            further = Projection.at(
                lambda x: conditions(family.coefficients(unravel(jnp.asarray(x)))), np.asarray(anchor)
            )
            return replace(family, further=further), point
        return family, point

    def random(self, key: Array) -> Point:
        """A point with jittered, evenly spread times, and modest weights."""
        keys, count = jax.random.split(key, 4), self.evaluations
        gaps = jax.random.uniform(keys[0], (count,), minval=0.5, maxval=1.5)
        return Point(
            c=jnp.cumsum(gaps)[: -1 if self.fixed_nodes is None else 0] / gaps.sum() + (self.earliest or 0),
            a=jax.random.dirichlet(keys[1], jnp.ones(count)),
            R=(0.6 + jax.random.normal(keys[2], self._places[0].shape)) * jax.random.uniform(keys[3]) * 2 / count,
            B=jnp.zeros(count * self.spare),
        )

    def _within(self, c: Array) -> Array:
        return c if self.earliest is None else namespace(c).clip(c, self.earliest + _GAP, self.earliest + 1 - _GAP)

    def overshoot(self, point: Point) -> Array:
        """How far the free times are out of their range, where they are held at its edge."""
        return point.c - self._within(point.c)

    def _nodes(self, point: Point) -> Array:
        """With the output entry at 0. A copy stands a whole step before its source."""
        others = self._within(point.c) if self.fixed_nodes is None else np.array(self.fixed_nodes, point.B.dtype)
        sources, copied, lags = np.arange(self.stages), dict(self.copies), np.zeros(self.stages)
        for _ in self.copies:
            lags += np.isin(sources, [*copied])
            sources = np.array([copied.get(i, i) for i in sources.tolist()])
        new = namespace(point).insert(others, int(np.searchsorted(self.evaluated, self.output)), 0.0)
        return new[np.searchsorted(self.evaluated, sources)] - lags

    def _projected(self, point: Point) -> Point:
        if self.further is None:
            return point
        vector, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), point))
        return unravel(jnp.asarray(self.further(vector)))

    def coefficients(self, point: Point) -> Coefficients:
        return self._closed_form(self._projected(point))

    def _closed_form(self, point: Point) -> Coefficients:
        xp, stages, new, c = namespace(point), self.stages, self.evaluated, self._nodes(point)
        place, spread = np.zeros((stages, stages), int), np.eye(stages)[:, new]
        place[self._places] = 1 + np.arange(len(point.R))
        R, is_new = xp.append(0.0, point.R)[place], spread.sum(1, keepdims=True)
        A: Array | None = self.A
        if A is None:
            a = point.a + (1 - point.a.sum()) / len(new)
            if self.inhibits and not self.spare:
                defects = entry_defects(c, R)[new]
                direction = defects - defects.mean()
                a = a - (a * defects).sum() * direction / (direction**2).sum()
            shifts = np.zeros((stages, stages))
            shifts[tuple(np.array(self.copies, int).reshape(-1, 2).T)] = 1
            A = shifts + is_new * product(spread, a)[None]
        B = matching_B(A, c, R)
        if self.spare:
            unseen, order = _unseen(c, self.spare), self.degree + 1
            B = B + product(product(spread, point.B.reshape(len(new), -1)) - product(B, unseen.T), unseen)
            if self.inhibits:
                missed = (A[self.output] * sum(truncation_terms(Coefficients(A, B, c, R), order))).sum()
                B = B + missed / (order * (unseen[-1] * c**self.degree).sum()) * unseen[-1:]
        return Coefficients(A, xp.where(is_new > 0, B, 0), c + self.origin, R)

    def tableau(self, coefficients: Coefficients) -> Tableau:
        A, B, c, R = coefficients
        a, R = None if self.copies else A[0], None if self.parallel else R  # type: ignore[assignment]
        structure = Structure(copies=self.copies, truncation_order=self.degree)
        return Tableau(A, B, c, R, a, np.zeros(self.stages), self.output, structure)

    def members(self, point: Point) -> list[Coefficients]:
        """The schemes that a point stands for."""
        return [self.coefficients(point)]

    @property
    def families(self) -> list["Family"]:
        """That of each member."""
        return [self]

    def tables(self, members: Sequence[Coefficients]) -> StepTables:
        return StepTables.of([family.tableau(x) for family, x in zip(self.families, members)])

    def scheme(self, point: Point, name: str | None) -> Scheme:
        """The scheme at a known point, with its conditions solved in extended precision where there is one."""
        fine = Point(*(np.asarray(x, np.longdouble) for x in self._projected(point)))
        A, B, c, R = rounded = [x.astype(float) for x in self._closed_form(fine)]
        # What rounding takes from the sum of a row would bias every step, so the row's smallest entry makes it up.
        missed, new = tau_of(Coefficients(*(x.astype(np.longdouble) for x in rounded)), 1), self.evaluated
        B[new, abs(B[new]).argmin(1)] += missed[new].astype(float)
        return Scheme(A, B, c, None if self.parallel else R, name)


def _unseen(c: Array, count: int) -> Array:
    """Orthonormal rows, of which the k-th gives zero on polynomials of a degree below `len(c) - 1 - k`."""
    rows: list[Array] = []
    for row in power_weights(c)[::-1][:count]:
        row = row - sum((row * other).sum() * other for other in rows)
        rows.append(row / (row * row).sum() ** 0.5)
    return namespace(c).stack(rows) if rows else np.zeros((0, len(c)))
