"""From a step's error to the size of the next. Changes are logarithms, in float32, which is ample and much faster."""

from math import log
from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array

_TARGET = 0.2
"""The fraction of the tolerance that a step aims at."""


class Try(NamedTuple):
    """What the controller knows of a step that was tried."""

    log_ratio: Array
    accepted: Array
    change: Array
    """The change that it then made."""


def log_step_ratio(squared_error: Array, power: Array | int) -> Array:
    """The change of step that would have met the target."""
    bounded = jnp.clip(jnp.where(squared_error < jnp.inf, squared_error, jnp.inf), 1e-36, 1e36).astype(jnp.float32)
    return (log(_TARGET) - 0.5 * jnp.log(bounded)) * (1 / jnp.asarray(power, jnp.float32))


def error_for(overreach: Array, power: int) -> Array:
    """The squared error that asks for a step this many times shorter."""
    return _TARGET**2 * jnp.minimum(overreach, 3) ** (2 * power)


def change_after_start(log_ratio: Array, accepted: Array, growth: Array) -> Array:
    """A start's size was a guess, so there is no trend to follow."""
    return jnp.where(accepted, jnp.minimum(log_ratio, growth), jnp.clip(log_ratio, log(0.05), log(0.8)))


def change_for_second_start(log_ratio: Array, most: Array) -> Array:
    """After a start that was far too short, the change for a second one, which costs less than growing; or else 0."""
    change = jnp.minimum(0.6 * log_ratio, jnp.log(jnp.minimum(most, 30).astype(jnp.float32)))
    return jnp.where(change > log(4), change, 0)


def change_after_step(log_ratio: Array, accepted: Array, last: Try, stiffness: Array, growth: float) -> Array:
    cautious = ~last.accepted | ~accepted
    # Where the error is rising, the ideal step is taken to go on falling (Gustafsson's predictive
    # control), which saves the rejections on the way into a fast phase.
    trend = jnp.clip(log_ratio - last.log_ratio + last.change, log(0.6), 0)
    change = jnp.minimum(log_ratio, 0.7 * log_ratio) + jnp.where((log_ratio < last.log_ratio) & ~cautious, trend, 0)
    # At the edge of stability the error lags the step, and a brisk controller would swing about it.
    change = change * (1 - 0.9 * jnp.minimum(3 * stiffness, 1))
    # Part of a step's error comes from the longer step before it, so a rejection must shrink it further.
    change = jnp.where(accepted, change, 1.5 * log_ratio)
    return jnp.clip(change, log(0.2), jnp.where(cautious, jnp.float32(0), growth))


def next_opening(size: Array, log_ratio: Array, opening: Array) -> Array:
    """The size for the next start, after one of `size` that met the tolerance.

    One that was cut short by the end of its leg says only that the last `opening` would have done so far.
    """
    best = size * jnp.exp(jnp.minimum(log_ratio, log(10))).astype(float)
    return jnp.where(log_ratio > log(2), jnp.maximum(best, opening), best)
