"""Minimizing a loss over the family, from a batch of starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, all_finite, take
from . import methods
from .family import Family, Point
from .methods import Method
from .objective import Objective
from .penalties import Limits, model_error, violations
from .progress import Progress

# Added to the loss of a point that breaks the limits, so that any point that keeps them ranks above it.
_OUT_OF_LIMITS = 1000.0


@dataclass
class Search:
    """A search in progress. `best` is always up to date, so it can be stopped at any moment."""

    family: Family
    limits: Limits
    points: Point
    """One for each start."""
    progress: Progress

    def __post_init__(self) -> None:
        self.best: Point = take(self.points, 0)
        self.history: list[float] = []
        self._rank = self.loss = np.inf
        self._curvature: Any = None

    def scout(self, iterations: int, polish: int) -> None:
        """Descend on a model of the error, which needs no solve, and keep the best eighth of the starts."""
        loss = _Loss(
            self._penalized(lambda scheme: model_error(scheme, self.family.output, self.family.parallel), points=10)
        )
        with self.progress.phase("scout", iterations + polish):
            self._descend(loss, methods.adam(0.02, iterations), iterations, polish, strictness=(0.0, 1.0, 30.0))
        self.points, self._curvature = take((self.points, self._curvature), slice(-(-len(self.points.a) // 8)))
        self.history, self._rank, self.loss = [], np.inf, np.inf

    def train(self, objective: Objective, optimizer: object, iterations: int, polish: int) -> None:
        """Descend through the solver."""
        loss = _Loss(self._penalized(lambda scheme: objective(self.family.tableau(scheme)), points=24))
        with self.progress.phase("train", iterations + polish):
            self._descend(loss, optimizer, iterations, polish, strictness=(10.0, 10.0, 1000.0))

    def _descend(self, loss: "_Loss", optimizer: object, iterations: int, polish: int, strictness: Any) -> None:
        """Run `optimizer`, and then BFGS in two parts; each of the three has its `strictness`."""
        first_order = methods.first_order(optimizer, lambda point: loss.function(point, strictness[0])[0])
        self._run(loss, strictness[0], first_order, iterations, None)
        for weight, length in zip(strictness[1:], (polish - polish // 4, polish // 4)):
            if length:
                self._curvature = self._run(loss, weight, methods.BFGS, length, self._curvature)

    def _penalized(self, error: Callable[..., Array], points: int) -> Callable[[Point, Array], tuple[Array, Array]]:
        def loss(point: Point, strictness: Array) -> tuple[Array, Array]:
            scheme = self.family.coefficients(point)
            penalty, kept = violations(scheme, self.limits, strictness, points)
            return error(scheme) + penalty + 100 * (self.family.overshoot(point) ** 2).sum(), kept

        return loss

    def _run(self, loss: "_Loss", strictness: float, method: Method, iterations: int, last: Any) -> Any:
        """Move every start, and leave each at its best point, the best start first. Returns the method's state."""
        points, state = self.points, method.init(self.points, last)
        tops, lowest = points, np.full(len(points.a), np.inf)
        for _ in range(iterations):
            values, kept, gradients = jax.device_get(loss.differentiate(points, strictness))
            better, lowest = values < lowest, np.minimum(values, lowest)
            tops = Point(*(np.where(better[:, None], new, old) for new, old in zip(points, tops)))
            ranks = values + _OUT_OF_LIMITS * ~kept
            if ranks[i := ranks.argmin()] < self._rank:
                self.best, self._rank, self.loss = take(points, i), ranks[i], float(values[i])
            self.history.append(self.loss)
            self.progress.advance(self.loss)
            state, points = method.advance(state, points, values, gradients)
            points = jax.device_get(points)
        self.points, self._curvature, state = take((tops, self._curvature, state), np.argsort(lowest, kind="stable"))
        return state


class _Loss:
    """A point's loss and whether it keeps the limits, compiled once for a batch of points."""

    def __init__(self, function: Callable[[Point, Array], tuple[Array, Array]]) -> None:
        def differentiate(point: Point, strictness: Array) -> tuple[Array, Array, Point]:
            (value, kept), gradient = jax.value_and_grad(function, has_aux=True)(point, strictness)
            return jnp.where(all_finite((value, gradient)), value, jnp.inf), kept, gradient

        self.function = function
        self.differentiate = jax.jit(jax.vmap(differentiate, (0, None)))
