"""Choosing the step: the error estimate, the first step, and the controller.

Steps are fractions of the span here, and nothing in this file has a derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, add, cast, scale, subtract
from ..schemes.order import value_weights
from .field import Field
from .rows import Rows, each, entry, weighted_sum
from .varying import Varying

_SHRINK, _GROWTH = 0.2, 1.4
"""The limits on the ratio of a step to the one before."""
_TARGET = 0.2
"""The fraction of the tolerance that a step aims at."""
_LONGEST_FIRST = 0.25


class Tolerance(NamedTuple):
    rtol: Array
    atol: Tree
    """One for each leaf of the state."""
    max_dt: Array


def scaled_norm(field: Field, tolerance: Tolerance, error: Tree, *states: Tree) -> Array:
    """The root mean square of `error / (atol + rtol |y|)`, with the largest |y| among `states`."""

    def squares(error: Array, atol: Array, *values: Array) -> Array:
        size = abs(values[0]) if len(values) == 1 else jnp.maximum(*map(abs, values))
        bound = cast(atol, size) + cast(tolerance.rtol, size) * size
        ratio = (abs(error) / jnp.maximum(bound, jnp.finfo(size.dtype).tiny)).astype(float)
        return (ratio**2).sum()

    total = sum(jax.tree.leaves(jax.tree.map(squares, error, tolerance.atol, *states)))
    count = max(sum(leaf.size for leaf in jax.tree.leaves(error)), 1)
    return jax.lax.stop_gradient(jnp.sqrt(field.total(total / count) / field.total(jnp.ones(()))))


@dataclass(frozen=True, eq=False)
class Estimator:
    """A step's error, from how far its entries disagree about the state at its end. It costs no evaluation.

    A divided difference of the slopes would be as cheap, but it magnifies the entries' own errors,
    and a learned scheme may have two entries at nearly one time.
    """

    contrast: Array
    """Weights for the entries' estimates. They sum to 0, and pick out the leading truncation error."""
    start_weights: Array
    """Weights for the start's slopes that give an estimate of the same size."""
    power: int
    """The estimate is proportional to this power of the step."""
    inhibiting: bool

    @staticmethod
    def of(varying: Varying) -> "Estimator":
        facts, degree = varying.tableau.facts, varying.tableau.stages
        defects = varying.table[0, :, -1]
        if facts and facts.truncation_order < degree:
            degree = facts.truncation_order
            defects = facts.tau.astype(float) * factorial(degree)
        contrast = defects - defects.mean()
        contrast = contrast / abs(contrast).sum()
        # The defects multiply a divided difference of the slopes, which the start can take directly.
        points = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        difference = 1 / (points[:, None] - points[None, :] + np.eye(degree + 1)).prod(1)
        start_weights = (contrast * defects).sum() * (difference @ value_weights(varying.start.positions, points))
        return Estimator(contrast, start_weights, degree + 1, facts is None or facts.error_inhibiting)

    def of_step(self, estimates: Rows, width: Array) -> Tree:
        error = weighted_sum(self.contrast, estimates)
        # Without inhibition, the errors of all steps add up.
        return error if self.inhibiting else scale(1 / jnp.maximum(width, 1e-5), error)

    def of_start(self, slopes: Rows, dt: Array) -> Tree:
        return scale(dt, weighted_sum(self.start_weights, each(subtract, slopes, entry(slopes, 0))))


def first_width(
    slope: Callable[[Array, Tree], Tree], norm: Callable[[Tree], Array], y0: Tree, length: Array, power: int
) -> Array:
    """A guess at the first step, from two evaluations: the solution's size, speed and bend at `t0`."""
    f0 = slope(jnp.zeros_like(length), y0)
    size, speed = norm(y0), norm(scale(length, f0))
    probe = jnp.clip(0.01 * jnp.maximum(size, 1) / jnp.maximum(speed, 1), 1e-7, 1e-3)
    f1 = slope(probe * length, add(y0, scale(probe * length, f0)))
    bend = norm(scale(length / probe, subtract(f1, f0)))
    rate = 1 + bend / (1 + speed + jnp.sqrt(size * bend))
    amplitude = 1 + speed / rate + bend / rate**2
    guess = amplitude ** (-1 / power) / rate
    return jnp.where(guess > 0, jnp.minimum(guess, _LONGEST_FIRST), probe)


def ideal_ratio(error: Array, power: int) -> Array:
    """The change of step that would bring the estimate to its target. An error of NaN gives 0."""
    return jnp.where(jnp.isfinite(error), (_TARGET / jnp.maximum(error, 1e-20)) ** (1 / power), 0)


class History(NamedTuple):
    """What the controller remembers."""

    last: Array
    """The last accepted step."""
    last_ratio: Array
    """Its `ideal_ratio`."""
    rejected: Array
    """Whether the last try was rejected."""
    stiffness: Array
    """The share of recent steps that stability held back."""


def next_width(width: Array, ratio: Array, accepted: Array, before: History) -> Array:
    """The step to try after one of `width`, whose `ideal_ratio` is `ratio`."""
    cautious = before.rejected | ~accepted
    # Where the error is rising, the ideal step is taken to go on falling (Gustafsson's predictive
    # control), which saves the rejections on the way into a fast phase.
    trend = jnp.clip(ratio * width / (before.last_ratio * before.last), 0.6, 1)
    change = jnp.minimum(ratio, ratio**0.7) * jnp.where((ratio < before.last_ratio) & ~cautious, trend, 1)
    # At the edge of stability the error lags the step, and a brisk controller would swing about it.
    change = change ** (1 - 0.9 * jnp.minimum(3 * before.stiffness, 1))
    # Part of a step's error comes from the longer step before it, so a rejection must shrink it further.
    change = jnp.where(accepted, change, ratio**1.5)
    return width * jnp.clip(change, _SHRINK, jnp.where(cautious, 1, _GROWTH))


def fitted(position: Array, width: Array) -> Array:
    """Where a step of at most `width` ends, so that equal steps would land on the end of the span."""
    left = 1 - position
    count = jnp.ceil(left / width)
    return jnp.where(count <= 1, 1, position + left / count)
