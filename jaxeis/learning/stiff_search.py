"""The search for an implicit scheme: SLSQP on a model of the error, and then an evolution strategy on real solves.

Much of a stiff solve's cost lies in what has no derivative: rejected steps, restarts and new Jacobians. So the second
part is CMA-ES, which needs none, and runs the solver exactly as `solve` does.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from cmaes import CMA
from scipy.optimize import minimize

from ..analysis.stability import is_a_stable
from ..schemes.catalogue import STIFF, get_scheme
from ..schemes.order import Coefficients
from ..schemes.scheme import Scheme, coefficients_of, conditions_of
from ..studies.problem import Problem
from . import arguments
from .objective import Measure
from .progress import Progress
from .shortfalls import warn_unless_better
from .stiff_cases import StiffCases
from .stiff_family import StiffFamily
from .stiff_model import margins, model_error

_TOLERANCES = (1e-4, 1e-8)
_SCATTER, _FIRST_SPREAD = 0.1, 0.01
"""Of the random starts about the middle of the family, and of the first generation about its start."""
_STRICTNESS, _SCOUTING = (0.1, 0.5, 1.0), 60
"""SLSQP comes to the limits in these steps, with so many iterations for each."""
_MOST_STARTS = 32
"""Starts are tried up to this number, however few were asked for, until one gives an A-stable scheme."""
_PENALTY, _HOPELESS = 0.02, 5.0
"""The loss for each unit by which the margins fall short; and the shortfall beyond which no solve is run."""
_DRAWS = 4
"""The sets of tolerances on which a scheme is rated, and again those on which its cost is reported."""


class StiffSearch:
    """A search in progress. `best` is always up to date, and is None until an A-stable scheme has been found."""

    def __init__(self, family: StiffFamily, cases: StiffCases, size: float, seed: int, progress: Progress) -> None:
        self.family, self.cases, self.size, self.seed, self.progress = family, cases, size, seed, progress
        self.best: np.ndarray | None = None
        self.loss = np.inf
        self.history: list[float] = []
        self._rating = self._drawn()

    def _drawn(self, count: int = _DRAWS) -> list[tuple[np.ndarray, np.ndarray]]:
        """Tolerances, each set with the default's cost on it."""
        default, draws = coefficients_of(get_scheme(STIFF)), [self.cases.draw() for _ in range(count)]
        return [(x, self.cases.run(default, x).cost(self.family.stages)) for x in draws]

    def _costs(self, scheme: Coefficients, draws: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """For each problem, log10 of the evaluations over the default's, at equal error."""
        return np.mean([self.cases.run(scheme, x).cost(self.family.stages) - usual for x, usual in draws], 0)

    def _loss(self, point: np.ndarray, draws: list[tuple[np.ndarray, np.ndarray]]) -> float:
        scheme = self.family.coefficients(point)
        shortfall = np.maximum(-margins(scheme, self.size), 0).sum()
        if not shortfall < _HOPELESS:
            return 100 + shortfall
        return min(self._costs(scheme, draws).mean() + _PENALTY * shortfall, 100.0)

    def rate(self, point: np.ndarray) -> bool:
        """Keep `point` if it is the best so far. The result is whether its scheme is A-stable."""
        scheme = self.family.scheme(point)
        usable = np.ptp(scheme.c) <= 2 and conditions_of(scheme).order >= scheme.stages and is_a_stable(scheme)
        if usable and (loss := self._loss(point, self._rating)) < self.loss:
            self.best, self.loss = point, loss
        return bool(usable)

    def scout(self, middle: np.ndarray, wanted: int) -> None:
        """Until so many starts, scattered about `middle`, have led to A-stable schemes."""
        random = np.random.default_rng(self.seed)
        with self.progress.phase("scout", wanted):
            for i in range(max(_MOST_STARTS, 8 * wanted)):
                if self.rate(self._descended(middle + (i > 0) * _SCATTER * random.normal(size=len(middle)))):
                    self.progress.advance(self.loss)
                    if not (wanted := wanted - 1):
                        break

    def _descended(self, point: np.ndarray) -> np.ndarray:
        stages = self.family.stages
        at = lru_cache(2 * len(point))(lambda data: self.family.coefficients(np.frombuffer(data)))
        for strictness in _STRICTNESS:
            point = minimize(
                lambda x, s=strictness: 0.4 * s**2 * model_error(at(x.tobytes())),
                point,
                method="SLSQP",
                bounds=[(-3, 0)] * stages + [(-5, 5)] * (len(point) - stages),
                constraints={"type": "ineq", "fun": lambda x, s=strictness: margins(at(x.tobytes()), self.size, s)},
                options={"maxiter": _SCOUTING},
            ).x
        return point

    def train(self, generations: int) -> None:
        assert self.best is not None
        strategy = CMA(self.best, _FIRST_SPREAD, seed=self.seed, population_size=len(self.best))
        with self.progress.phase("train", generations):
            for left in range(generations - 1, -1, -1):
                draws, points = self._drawn(1), [strategy.ask() for _ in range(strategy.population_size)]
                strategy.tell([(x, self._loss(x, draws)) for x in points])
                if left % 10 == 0:
                    self.rate(strategy.mean.copy())
                self.history.append(self.loss)
                self.progress.advance(self.loss)

    def cost(self) -> float:
        """The evaluations of the best scheme over the default's, at tolerances that the search has not seen."""
        assert self.best is not None
        return float(10 ** self._costs(self.family.coefficients(self.best), self._drawn()).mean())


def learn_implicit(
    problems: list[Problem],
    measure: Measure,
    bar: Progress,
    init: Scheme | str | None,
    stages: int | None,
    seed: int,
    starts: int,
    generations: int,
    rtol: float | Sequence[float] | None,
    size: float | None,
    name: str | None,
) -> tuple[Scheme, np.ndarray, bool, float | None]:
    """The fields of a `Learned`, for `learn(implicit=True)`."""
    arguments.check_origin(init, stages)
    first = None if init is None else arguments.as_stiff_scheme(init)
    family = StiffFamily(arguments.as_stiff_stages(stages if first is None else first.stages))
    size = arguments.as_limits((0, 0), 4.0 if size is None else size).size
    cases = StiffCases(problems, arguments.as_tolerances(_TOLERANCES if rtol is None else rtol), measure, seed)
    search, cost, interrupted = StiffSearch(family, cases, size, seed, bar), None, False
    try:
        if first is None:
            search.scout(family.middle(), -(-starts // 8))
        elif not search.rate(family.point(first)):
            search.scout(family.point(first), 1)
        if search.best is None:
            cure = "Give another seed, or a larger max_coefficient."
            raise ValueError(f"No start led to an A-stable scheme of {family.stages} stages. {cure}")
        search.train(generations)
        warn_unless_better(cost := search.cost(), STIFF)
    except KeyboardInterrupt:
        if search.best is None:
            raise
        interrupted = True
    return family.scheme(search.best, name), np.array(search.history), interrupted, cost
