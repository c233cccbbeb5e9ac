"""Minimizing a loss over the family, from a batch of starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import kernel
from ..runtime.arrays import Array, Flag, Scalar, Tree, all_finite, stack, take
from ..runtime.backend import Preference
from . import methods
from .family import Family, Point
from .methods import Optimizer
from .objective import ModelObjective, Objective
from .penalties import Limits, is_stable, violations
from .progress import Progress
from .ssp import Convexity

# Added to the loss of a point that breaks the limits, so that any point that keeps them ranks above it.
_OUT_OF_LIMITS = 1000.0
_NATIVE = Preference(None)
_WIDENING, _TRIES = 1.15, 3
"""By which the extents grow in a round, and how often a round is run until they are kept."""
_RENEWAL = 50
"""Iterations between two recordings of adaptive steps."""


@dataclass
class Search:
    """A search in progress. `best` is always up to date, so it can be stopped at any moment."""

    family: Family
    limits: Sequence[Limits]
    """For each member."""
    points: Point
    """One for each start."""
    progress: Progress

    def __post_init__(self) -> None:
        self.best: Point = take(self.points, 0)
        self.history: list[float] = []
        self._rank = self.loss = np.inf
        self._curvature: Any = None
        self._bfgs = methods.bfgs(partial(kernel.call, _NATIVE, self.family.members))

    def scout(self, iterations: int, polish: int) -> None:
        """Descend on a model of the error, which needs no solve, and keep the best eighth of the starts."""
        loss = self._loss(ModelObjective(self.family), points=10)
        with self.progress.phase("scout", iterations + polish):
            self._descend(loss, methods.adam(0.02, iterations), iterations, polish, strictness=(0.0, 1.0, 30.0))
        self.points, self._curvature = take((self.points, self._curvature), slice(-(-len(self.points.a) // 8)))
        self._forget()

    def train(self, objective: Objective, optimizer: object, iterations: int, polish: int, reach: np.ndarray) -> None:
        """Descend through the solver. The start has the share `reach` of each extent in the limits."""
        loss = self._loss(objective, points=24)
        if reach.min() < 0.5:
            self._widen(loss, reach, max(polish // 20, 20))
        with self.progress.phase("train", iterations + polish):
            self._descend(loss, optimizer, iterations, polish, strictness=(10.0, 10.0, 1000.0))

    def train_within(self, objective: Objective, convexity: Convexity, ssp: float, iterations: int) -> None:
        """Descend through the solver from each start in turn, keeping this SSP coefficient."""
        loss, starts = self._loss(objective, points=24), self.points
        terms = take(self._terms(loss, 1000.0), slice(1))

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            points = take(convexity.point(vector.copy()), None)
            values, kept, gradients = jax.device_get(loss.differentiate(points, terms))
            if convexity.coefficient(take(points, 0)) >= ssp:
                self._rate(points, values, kept)
            self.history.append(self.loss)
            return min(values[0], _OUT_OF_LIMITS), np.nan_to_num(np.concatenate([*take(gradients, 0), [0.0]]))

        with self.progress.phase("train", len(starts.a)):
            for i in range(len(starts.a)):
                evaluate(np.concatenate([*take(starts, i), [ssp]]))
                last = convexity.minimize(evaluate, take(starts, i), ssp, ssp, iterations)
                evaluate(np.concatenate([*convexity.nearest(last, ssp), [ssp]]))
                self.progress.advance(self.loss)

    def _widen(self, loss: "_Loss", reach: np.ndarray, iterations: int) -> None:
        """Move the extents out little by little. Far beyond its own, a scheme has no gradient that leads there."""
        rounds = int(np.ceil(np.log(reach.min()) / -np.log(_WIDENING)))
        with self.progress.phase("widen", rounds * iterations):
            for left in range(rounds - 1, -1, -1):
                terms = self._terms(loss, 10.0, np.maximum(reach, _WIDENING**-left))
                for _ in range(_TRIES):
                    self._curvature = self._run(loss, terms, self._bfgs, iterations, self._curvature)
                    if loss.differentiate(self.points, terms)[1].any():
                        break
                    self._curvature = None  # It may be stuck on a kink.
        self._forget()

    def _forget(self) -> None:
        self.history, self._rank, self.loss = [], np.inf, np.inf

    def _descend(self, loss: "_Loss", optimizer: object, iterations: int, polish: int, strictness: Any) -> None:
        """Run `optimizer`, and then BFGS in two parts; each of the three has its `strictness`."""
        terms = self._terms(loss, strictness[0])
        first = take(terms, 0)  # An optimizer that searches a line does so on the best start's steps.
        first_order = methods.first_order(optimizer, lambda point: loss.function(point, first)[0])
        self._run(loss, terms, first_order, iterations, None)
        for weight, length in zip(strictness[1:], (polish - polish // 4, polish // 4)):
            self._polish(loss, length, weight)
        if terms.grid is not None:
            values, kept, _ = jax.device_get(loss.differentiate(self.points, self._terms(loss, strictness[2])))
            self._rate(self.points, values, kept)
            self.history[-1] = self.loss

    def _polish(self, loss: "_Loss", iterations: int, strictness: float) -> None:
        """BFGS. Adaptive steps are recorded again between its rounds."""
        while iterations > 0:
            terms, before = self._terms(loss, strictness), self.points
            length = iterations if terms.grid is None else min(iterations, _RENEWAL)
            self._curvature = self._run(loss, terms, self._bfgs, length, self._curvature)
            if terms.grid is not None and np.array_equal(before.a, self.points.a):  # It is stuck on a kink.
                self._curvature = None
            iterations -= length

    def _terms(self, loss: "_Loss", strictness: float, reach: Scalar = 1.0) -> "_Terms":
        count = len(self.points.a)
        grids = loss.objective.grids([self.family.members(take(self.points, i)) for i in range(count)])
        return _Terms(np.full(count, strictness), np.ones((count, 2)) * reach, grids)

    def _loss(self, objective: Objective, points: int) -> "_Loss":
        def prepare(point: Point, reach: Array, strictness: Array) -> tuple[Tree, Array, Array]:
            members = self.family.members(point)
            penalties, kept = stack([violations(*x, reach, strictness, points) for x in zip(members, self.limits)])
            outside = 100 * (self.family.overshoot(point) ** 2).sum()
            return objective.prepare(members), penalties.sum() + outside, kept.all()

        def loss(point: Point, terms: _Terms) -> tuple[Array, Flag]:
            prepared, penalty, kept = kernel.call(_NATIVE, prepare, point, terms.reach, terms.strictness)
            return objective(prepared, terms.grid) + penalty, kept

        return _Loss(objective, loss)

    def _rate(self, points: Point, values: np.ndarray, kept: np.ndarray) -> None:
        """Keep the best point. The costly check of stability is made only on one that would be the best."""
        ranks = values + _OUT_OF_LIMITS * ~kept
        for i in np.argsort(ranks, kind="stable"):
            point, rank = take(points, i), ranks[i]
            if not rank < self._rank:
                return
            if kept[i] and not all(map(is_stable, jax.device_get(self.family.members(point)), self.limits)):
                rank += _OUT_OF_LIMITS
            if rank < self._rank:
                self.best, self._rank, self.loss = point, rank, float(values[i])

    def _run(self, loss: "_Loss", terms: "_Terms", method: Optimizer, iterations: int, last: Any) -> Any:
        """Move every start, and leave each at its best point, the best start first. Returns the method's state."""
        points, state = self.points, method.init(self.points, last)
        tops, lowest = points, np.full(len(points.a), np.inf)
        for iteration in range(iterations):
            values, kept, gradients = jax.device_get(loss.differentiate(points, terms))
            better, lowest = values < lowest, np.minimum(values, lowest)
            tops = Point(*(np.where(better[:, None], new, old) for new, old in zip(points, tops)))
            if terms.grid is None or iteration == 0:  # A scheme is judged on no steps but its own.
                self._rate(points, values, kept & (terms.reach >= 1).all(1))
            self.history.append(self.loss)
            self.progress.advance(self.loss)
            state, points = method.advance(state, points, values, gradients)
            points = jax.device_get(points)
        self.points, self._curvature, state = take((tops, self._curvature, state), np.argsort(lowest, kind="stable"))
        return state


class _Terms(NamedTuple):
    """What a loss depends on besides the point, and stays the same for a run."""

    strictness: Array
    reach: Array
    grid: Tree


class _Loss:
    """A point's loss and whether it keeps the limits, compiled once for a batch of points."""

    def __init__(self, objective: Objective, function: Callable[[Point, _Terms], tuple[Array, Flag]]) -> None:
        def differentiate(point: Point, terms: _Terms) -> tuple[Array, Array, Point]:
            (value, kept), gradient = jax.value_and_grad(function, has_aux=True)(point, terms)
            return jnp.where(all_finite((value, gradient)), value, jnp.inf), kept, gradient

        self.objective, self.function = objective, function
        self.differentiate = jax.jit(jax.vmap(differentiate))
