"""Whether Newton's method contracts with the matrix of an implicit step.

Where a mode's stiffness has fallen, the matrix is far too large for it. That shrinks the mode's part of Newton's
correction, and the error estimate is made of that correction. So the correction cannot show such a mode, and Newton's
iteration is applied to a perturbation instead: this is the power method, on the iteration's own matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, cast, get, magnitude, pattern, select
from ...runtime.lanes import any_lane
from ..problem.tolerance import magnitudes
from .attempt import Attempt


class SlowestMode(NamedTuple):
    """What one step's power method hands to the next."""

    direction: Array
    rate: Array
    """The share of the perturbation that its first pass left."""
    salt: Array
    """Each step adds another pattern to the direction, so that a mode which one of them hides cannot stay hidden."""

    @staticmethod
    def unknown(y: Array) -> "SlowestMode":
        return SlowestMode(jnp.zeros_like(y), jnp.zeros((), y.dtype), jnp.uint32(0))


class Contraction(NamedTuple):
    contracts: Array
    rate: Array
    """The share of an error that one Newton step leaves."""
    remainder: Array
    """The norm of what the last entry's Newton step has left undone."""
    mode: SlowestMode
    evals: Array


class _Search(NamedTuple):
    inner_due: Array
    """Whether the pass at an entry other than the last is still to come."""
    end_due: Array
    direction: Array
    first_rate: Array
    last_rate: Array
    contracts: Array
    end_passes: Array


def contraction(attempt: Attempt, last: SlowestMode) -> Contraction:
    """Each pass of the power method takes one evaluation and one solve, and a step needs one or two passes.

    The last entry is always examined, and so is the entry with the largest correction.
    """
    ivp, newton, norms = attempt.ivp, attempt.result.newton, attempt.norms
    assert newton is not None and norms.corrections is not None and attempt.step.matrix is not None
    shift, live, tuning = attempt.step.matrix.shift, attempt.step.live, attempt.tuning
    (y,), end, worst = attempt.y_new, len(newton.times) - 1, jnp.argmax(norms.corrections)
    (tolerance,) = ivp.required_accuracy.tolerance.bounds(magnitudes(attempt.y_old, attempt.y_new))
    per_tolerance = 1 / tolerance

    def unit(v: Array) -> Array:
        return v * (1 / jnp.maximum(ivp.largest([magnitude(v)]), jnp.finfo(y.dtype).tiny))

    def left_over(entry: Array, direction: Array) -> Array:
        """What one Newton step leaves of a perturbation in this direction. Both are in tolerances."""
        nudge = tolerance * unit(direction)
        time, state = get((newton.times, newton.states), entry)
        change = _along(attempt, time, state, nudge)
        undone = attempt.solve((nudge if ivp.mass is None else ivp.mass.matrix @ nudge) - cast(shift, y) * change)
        return (nudge - undone) * per_tolerance

    def one_pass(old: _Search) -> _Search:
        inner_direction = get(newton.corrections, worst) * per_tolerance
        left = left_over(*select(old.inner_due, (worst, inner_direction), (jnp.full_like(worst, end), old.direction)))
        rate, is_first = ivp.largest([magnitude(left)]), old.end_passes == 0
        # A mode that the perturbation holds little of shows as a rate that rises from pass to pass.
        fast = rate < tuning.slowest_contraction
        again = (rate > tuning.rising_rate * old.last_rate) & (fast | is_first)
        first_rate = jnp.where(is_first, rate, old.first_rate)
        at_end = _Search(
            old.inner_due, again, left, first_rate, rate, old.contracts & (fast | again), old.end_passes + 1
        )
        inside = old._replace(inner_due=jnp.zeros_like(again), contracts=fast)
        return select(old.inner_due, inside, select(old.end_due, at_end, old))

    inner_due = live & (norms.corrections[end] < norms.corrections.max())
    fresh, carried = pattern(y, last.salt), unit(last.direction)
    direction = fresh + jnp.where(ivp.mean([fresh * carried]) < 0, -carried, carried)
    # After a high rate, a low one may mean that the new pattern has cancelled the slow mode in the carried direction.
    usual = jnp.maximum(jnp.where(last.rate < tuning.most_usual_rate, last.rate, 0), tuning.least_usual_rate)
    first = _Search(inner_due, live, direction, usual, usual, jnp.ones_like(live), jnp.int32(0))
    found = mesh.while_loop(lambda x: any_lane(x.end_due), one_pass, first)
    # One pass overstates the rate where the components have unlike scales, so a falling rate is averaged.
    squared = found.last_rate * jnp.maximum(found.first_rate, found.last_rate)
    mode = select(squared < jnp.inf, SlowestMode(found.direction, found.first_rate, last.salt + 1), last)
    squared = jnp.where(squared < jnp.inf, squared, 1)
    evals = (found.end_passes + inner_due.astype(jnp.int32)) * (2 if ivp.field.modes == "none" else 1)
    return Contraction(found.contracts, jnp.sqrt(squared), squared * norms.corrections[end], mode, evals)


def _along(attempt: Attempt, time: Array, y: Array, nudge: Array) -> Array:
    """The Jacobian at this time and state, times `nudge`. A difference would have the round-off of a stiff `f`."""
    field = attempt.ivp.field
    if field.modes == "none":
        return attempt.slope(time, [y + nudge])[0] - attempt.slope(time, [y])[0]
    if field.modes == "reverse":
        attempt = attempt._replace(ivp=replace(attempt.ivp, field=field.transposed()))
    change = jax.jvp(lambda y: attempt.slope(time, [y])[0], (y,), (nudge,))[1]
    return jnp.where(jnp.isfinite(change), change, 0)  # As in the step's own Jacobian.
