"""Learning under a bound on the SSP coefficient.

The bound is that no Shu-Osher weight is negative. Many of them are zero at the optimum, where a penalty would leave
some a little below, and that voids the whole property. So SciPy's SLSQP holds them as constraints.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from ..runtime.arrays import Array, namespace, take
from ..schemes.ssp import shu_osher_weights, ssp_coefficient
from .family import Family, Point
from .progress import Progress

_MARGIN = 1e-8
"""By which SLSQP may miss a constraint."""
_GAP = 0.03
"""Between two entries, in steps. Output and adaptive steps interpolate through them."""
_ITERATIONS = 150
_AGREEING = 6
"""Once this many starts have ended on the best coefficient, no better one is looked for."""


class SspResult(NamedTuple):
    coefficient: float
    point: Point


class Convexity:
    """The constraints on a vector that holds a point of the family, and then the coefficient r."""

    def __init__(self, family: Family, like: Point) -> None:
        self.family, self._ends = family, np.cumsum([*map(len, like)])[:-1].tolist()
        # The other weights are zero, or one, whatever the point.
        nearby = family.coefficients(Point(*(x + 1e-3 * np.cos(np.arange(len(x))) for x in like)))
        self._free = np.asarray(shu_osher_weights(nearby, np.array(0.3))) % 1 != 0
        self._slack, self._slopes = jax.jit(self._constraints), jax.jit(jax.jacfwd(self._constraints))

    def point(self, vector: Array) -> Point:
        return Point(*namespace(vector).split(vector[:-1], self._ends))

    def coefficient(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            scheme = jax.device_get(self.family.coefficients(point))
        return ssp_coefficient(scheme, 1e-13) if np.isfinite(scheme.B).all() else 0.0

    def _constraints(self, vector: Array) -> Array:
        point = self.point(vector)
        scheme = self.family.coefficients(point)
        weights = shu_osher_weights(scheme, vector[-1])[self._free] - _MARGIN
        return jnp.concatenate([weights, jnp.diff(jnp.sort(scheme.c)) - _GAP])

    def minimize(
        self, loss: Callable[[np.ndarray], tuple[float, np.ndarray]], point: Point, r: float, least: float, steps: int
    ) -> Point:
        """From `point` and `r`, with r held to at least `least`. `loss` gives its value and gradient."""
        vector, earliest = np.concatenate([*point, [r]]), self.family.earliest or 0
        bounds = [(earliest + _GAP, earliest + 1 - _GAP)] * len(point.c)
        bounds += [(-np.inf, np.inf)] * (len(vector) - len(bounds) - 1) + [(least, self.family.stages)]
        constraints = {"type": "ineq", "fun": self._slack, "jac": lambda x: np.array(self._slopes(x))}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            options = {"maxiter": steps, "ftol": 1e-10}
            found = minimize(
                loss, vector, method="SLSQP", jac=True, bounds=bounds, constraints=constraints, options=options
            )
        return self.point(found.x)

    def nearest(self, point: Point, r: float) -> Point:
        """The nearest point with this coefficient. SLSQP meets the constraints only as it converges."""
        origin = np.concatenate([*point, [r]])
        return self.minimize(lambda x: (1e3 * ((x - origin) ** 2).sum(), 2e3 * (x - origin)), point, r, r, _ITERATIONS)

    def widen(self, points: Point, wanted: float, progress: Progress) -> list[SspResult]:
        """Maximize the coefficient from one start after another. The largest come first."""
        found: list[SspResult] = []
        with progress.phase(f"order {self.family.degree + 1}", len(points.a)):
            for i in range(len(points.a)):
                point = take(points, i)
                if self.coefficient(point) < wanted:
                    point = self.minimize(_minus_coefficient, point, 0.1, 0.0, _ITERATIONS)
                found = sorted([*found, SspResult(self.coefficient(point), point)], key=lambda x: -x.coefficient)
                progress.advance(-found[0].coefficient)
                if sum(x.coefficient > max(found[0].coefficient - 1e-5, 0) for x in found) == _AGREEING:
                    break
        return found


def highest_order(
    choices: Iterable[tuple[Family, Point]], wanted: float, progress: Progress
) -> tuple[Convexity, Point, float]:
    """The first family that reaches `wanted`, its distinct points that do, and `wanted`. Or the nearest miss."""
    misses = []
    for family, points in choices:
        convexity = Convexity(family, take(points, 0))
        found = convexity.widen(points, wanted, progress)
        if distinct := {round(x.coefficient, 4): x.point for x in found if x.coefficient >= wanted}:
            return convexity, Point(*map(np.stack, zip(*distinct.values()))), wanted
        misses.append((convexity, take(found[0].point, None), found[0].coefficient))
    return max(misses, key=lambda miss: miss[2])


def _minus_coefficient(vector: np.ndarray) -> tuple[float, np.ndarray]:
    return -vector[-1], -np.eye(len(vector))[-1]
