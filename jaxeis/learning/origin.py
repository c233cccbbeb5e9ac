"""Where a search begins: at a scheme, or at random."""

from dataclasses import dataclass

import jax
import numpy as np

from ..analysis.stability import extents
from ..runtime.arrays import take
from ..schemes.cost import copied_entries
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from .family import Family, Point
from .penalties import Limits, size_bound


@dataclass(frozen=True)
class FromScheme:
    init: Scheme
    hold_nodes: bool
    is_special: bool
    """Whether to keep a truncation order above the stages, or EIS+, which the usual family would not have."""

    @property
    def evaluations(self) -> int:
        return self.stages - len(copied_entries(coefficients_of(self.init)))

    @property
    def stages(self) -> int:
        return self.init.stages

    @property
    def parallel(self) -> bool:
        return not coefficients_of(self.init).R.any()

    @property
    def size(self) -> float:
        """The default bound on the coefficients."""
        return size_bound(coefficients_of(self.init), 4.0)

    @property
    def highest_degree(self) -> int:
        """The highest truncation order to try for an SSP coefficient."""
        return max(min(conditions_of(self.init).truncation_order, self.stages), 1)

    def starts(self, degree: int) -> tuple[Family, Point]:
        if self.is_special:
            family, point = Family.holding(self.init, self.hold_nodes, bounded=True)
        else:
            family, point = Family.around(self.init, self.stages - degree, self.hold_nodes)
        return family, take(point, None)

    def reach(self, limits: Limits) -> np.ndarray:
        """The share of each extent in `limits` that the start has. Any scheme comes to 0.3 without help."""
        had = np.maximum(extents(conditions_of(self.init)), 0.3)
        return had / np.maximum([limits.real, limits.imag], had)


@dataclass(frozen=True)
class FromNothing:
    stages: int
    evaluations: int
    parallel: bool
    seed: int
    number: int
    layout: Scheme | None = None
    """The scheme whose nodes and copies are held, if any."""

    @property
    def size(self) -> float:
        if self.parallel:
            return 3.0**self.stages
        return max(4.0, 3.0 * self.stages - 14) * self.stages / self.evaluations

    @property
    def highest_degree(self) -> int:
        return self.stages

    def starts(self, degree: int) -> tuple[Family, Point]:
        family = Family.plain(self.stages, self.evaluations, self.parallel, self.stages - degree)
        if self.layout is not None:
            family = Family.around(self.layout, family.spare, hold=True)[0]
        return family, jax.device_get(jax.vmap(family.random)(jax.random.split(jax.random.key(self.seed), self.number)))

    def reach(self, limits: Limits) -> np.ndarray:
        return np.ones(2)


Origin = FromScheme | FromNothing
