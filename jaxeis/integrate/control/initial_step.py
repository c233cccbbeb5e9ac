"""A guess at the first step, from two evaluations: the solution's size, speed and curvature at `t0`."""

import jax.numpy as jnp
import numpy as np

from ...runtime import mesh
from ...runtime.arrays import Array, add, scale, select, subtract, take, zeros_like
from ..problem.ivp import IVP, Interval, Vector
from ..problem.status import Status, first_failure
from ..problem.tolerance import magnitudes
from ..tuning import Tuning
from .attempt import rounding_of

EVALS = 2
_TRIAL_CHANGE = 0.01
"""Euler's trial step changes the state by this share."""
_LEAST_TRIAL_SIZE = 1e3
"""For that step, the state counts as being at least this many tolerances large."""
_LONGEST_TRIAL = 1e-3
"""It covers no more than this share of the span."""


def select_initial_step(ivp: IVP, tuning: Tuning, interval: Interval, power: int) -> tuple[Array, Array]:
    """The step, for an error that goes with this `power` of it; and the code of any failure that shows at `t0`."""
    accuracy, y0, span = ivp.required_accuracy, ivp.y0, ivp.span
    squared = ivp.squared_norm(magnitudes(y0))
    too_tight = (squared(rounding_of(y0)) > 1, Status.TOLERANCE_TOO_SMALL)
    if accuracy.first_dt is not None:
        return jnp.asarray(accuracy.first_dt, float), first_failure(too_tight)
    length, size = jnp.where(span.endless, 1, span.length), jnp.sqrt(squared(y0))

    def evaluate(last: tuple[Array, Vector], _: None) -> tuple[tuple[Array, Vector], tuple[Array, ...]]:
        """First at `t0`, and then after a trial step of Euler's method. Times are shares of the span."""
        share, old = last
        new = ivp.slope(share * length, add(y0, scale(span.direction * share * length, old)), interval.bounds)
        change = jnp.sqrt(squared(scale(length, subtract(new, old))))
        trial = _TRIAL_CHANGE * jnp.maximum(size, _LEAST_TRIAL_SIZE) / jnp.maximum(change, 1)
        trial = jnp.clip(trial, 1e9 * jnp.finfo(length.dtype).tiny, _LONGEST_TRIAL)
        return (trial, new), (change, trial, ivp.field.not_finite(new))

    found = mesh.scan(evaluate, (jnp.zeros_like(length), zeros_like(y0)), None, EVALS)[1]
    (speed, trial, undefined), change = take(found, 0), found[0][1]
    curvature = change / trial
    rate = 1 + curvature / (1 + speed + jnp.sqrt(size) * jnp.sqrt(curvature))
    amplitude = 1 + speed / rate + curvature / rate / rate
    guess = jnp.exp(jnp.log(amplitude) * (-1 / power)) / rate
    # A slope that does not change says nothing of what is to come, unless jumps have said where it will.
    blind = (curvature == 0) & np.bool_(ivp.jumps is None)
    longest = jnp.where(blind, tuning.blind_first_step, tuning.longest_first_step)
    if not ivp.field.function.reads_first:  # No input can come unseen, so one attempt may cover a short span.
        error = (speed * (rate - 1) + curvature) * (rate - 1) ** (power - 2)
        whole = (speed == 0) | (curvature > 0) & (error < tuning.short_span**-power)
        guess, longest = select(whole & ~span.endless, (1.0, 1.0), (guess, longest))
    guess = jnp.where(guess > 0, jnp.minimum(guess, longest), trial)
    return guess * length, first_failure((undefined, Status.NOT_FINITE), too_tight)
