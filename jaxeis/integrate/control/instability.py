"""Telling equal steps that grow because they are unstable from a solution that really grows.

The state is looked at every few steps. Each doubling of its size is a strike, unless the step at hand is smooth and
accounts for it. If a run ends with enough strikes, the stretch of its last growth is solved again, with error control.
The run is unstable if the equation has no such growth.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, Flag, detached, select
from ...runtime.lanes import if_any, while_any
from ...runtime.sums import stored_if_long
from ..problem.ivp import IVP, StepSlope, Vector
from ..problem.status import Status
from ..steps.fixed_explicit import FixedExplicit, Front

_STRIKES = 8
"""A run with so many has grown at least 256 times."""
_ROUGH = 0.25
"""A step is rough if a simple rule misses it by this share of the state, over the steps that a doubling took."""
_MOST_STEPS_TO_DOUBLE = 30
"""No more of those steps are counted, as small errors need not add up."""
_BURST = 4
"""So many doublings between two looks need a step that still grows at this fraction of their rate."""
_YOUNG = 4.5
"""For so many steps, a solution that leaves zero like a power of the time is rough too."""
_STRETCH = 64.0
"""The stretch that is solved again grew by at least this factor, unless a jump or an event cut it short."""
_LEAST_EXCESS, _MOST_EXCESS = 1.5, 8.0
"""An unstable run exceeds the solution by the square root of the stretch's growth, or a factor within these bounds."""
_TOLERANCE = 1e-4
"""Of the second solve, relative to the state."""
_STIFF_ATTEMPTS = 2
"""A problem is stiff if the second solve needs more attempts than these for each step."""
_ATTEMPTS_A_STEP, _SPARE_ATTEMPTS = 6, 400
"""If the second solve needs more, the problem is far too stiff for the steps."""


class Point(NamedTuple):
    t: Array
    y: Vector
    bounds: Array | None
    """Those of its `Interval`."""


class Growth(NamedTuple):
    t: Array
    size: Array
    """When the state was last seen to have doubled, and its size then: infinite if it was not finite."""
    dt: Array
    strikes: Array
    origin: Point
    """Where the stretch up to `t` begins."""
    next_origin: Point
    next_size: Array
    """Past this size, the stretch begins at `next_origin`."""

    @staticmethod
    def first(ivp: IVP, bounds: Array | None) -> "Growth":
        y, zero = detached((ivp.y0, jnp.zeros_like(ivp.span.length)))
        return Growth(zero, _size(ivp, y), zero, zero, Point(zero, y, bounds), Point(zero, y, bounds), zero)

    def restarted(self, point: Point) -> "Growth":
        """After a jump or an event. No stretch reaches back across it."""
        return self._replace(next_origin=point, next_size=jnp.zeros_like(self.next_size))


def _size(ivp: IVP, y: Vector) -> Array:
    """The sum of the magnitudes. A sum of squares would overflow long before the state does."""
    parts = [jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x) for x in y]
    return ivp.field.total(reduce(jnp.add, (x.sum(dtype=float) for x in stored_if_long([*parts]))))


def _doublings(old: Array, new: Array) -> Array:
    """Leaving zero counts as enough for a suspect."""
    ratio = jnp.where(old > 0, new, 2**_STRIKES) / jnp.where(old > 0, old, 1)
    return jnp.log2(jnp.clip(ratio, 1, 2.0**100).astype(jnp.float32)).astype(old.dtype)


def watched(ivp: IVP, stepper: FixedExplicit, last: Growth, front: Front, end: Point, dt: Array, live: Flag) -> Growth:
    """After a look at the step that led to `end`, in the lanes that are `live`."""
    size = _size(ivp, end.y)
    has_doubled = ~(size <= 2 * last.size) & (last.size < jnp.inf) & live

    def look() -> Growth:
        miss, gain = _size(ivp, stepper.miss(front, ivp.span.direction * dt)), size - _size(ivp, front.y_old)
        doublings, is_finite = _doublings(last.size, size), size < jnp.inf
        steps_to_double = (end.t - last.t) / jnp.where(dt * doublings > 0, dt * doublings, 1)
        is_rough = miss * jnp.clip(steps_to_double, 1, _MOST_STEPS_TO_DOUBLE) > _ROUGH * size
        is_over = (doublings > _BURST) & jnp.where(last.size > 0, _BURST * steps_to_double * gain < size, gain < 0)
        is_young = (last.size == 0) & (end.t < _YOUNG * dt)
        strikes = last.strikes + jnp.where((is_rough | is_over) & is_finite & ~is_young, doublings, 0)
        stretch = select(size > last.next_size, (last.next_origin, end, _STRETCH * size), last[4:])
        # A stretch that ends in an overflow is as short as it can be.
        stretch = select(is_finite, stretch, (last.next_origin, *last[5:]))
        return select(has_doubled, Growth(end.t, jnp.where(is_finite, size, jnp.inf), dt, strikes, *stretch), last)

    return if_any(has_doubled, look, last)


def judged(ivp: IVP, stepper: FixedExplicit, growth: Growth, code: Array) -> tuple[Array, Array]:
    """For a run that ended with this `code`: its true code, and the evaluations that it took to tell."""
    has_strikes = growth.strikes >= _STRIKES
    overflowed = (code == Status.NOT_FINITE.value) & (growth.size == jnp.inf)
    check = _solved_again(ivp, stepper, growth, has_strikes | overflowed)
    # A run that overflows before it has its strikes is blamed only if the problem is stiff. Else f may have a domain.
    unstable = ~check.cleared & (has_strikes | (check.attempts > _STIFF_ATTEMPTS * check.t))
    return jnp.where(unstable, Status.UNSTABLE.value, code), check.evals


class _Check(NamedTuple):
    """The second solve. Its times are in the run's steps, after the origin of the stretch."""

    t: Array
    y: Vector
    dt: Array
    attempts: Array
    evals: Array
    cleared: Array
    going: Array


def _solved_again(ivp: IVP, stepper: FixedExplicit, growth: Growth, wanted: Array) -> _Check:
    """The run is `cleared` if the solution comes near its size, or has a singularity where the run overflowed."""
    origin, first_size, overflowed = growth.origin, _size(ivp, growth.origin.y), growth.size == jnp.inf
    length = (growth.t - origin.t) / jnp.where(wanted, growth.dt, 1)
    excess = jnp.sqrt(growth.size / jnp.maximum(first_size, growth.size / _MOST_EXCESS**2))
    enough = growth.size / jnp.fmax(excess, _LEAST_EXCESS)
    most_attempts = jnp.minimum(_ATTEMPTS_A_STEP * length + _SPARE_ATTEMPTS, 2.0**30).astype(jnp.int32)

    def attempt(last: _Check) -> _Check:
        dt = jnp.where(last.going, jnp.minimum(last.dt, length - last.t), 0)
        slope = StepSlope(ivp, origin.t + last.t * growth.dt, dt * growth.dt, origin.bounds)
        y, estimate, evals = stepper.checked_step(slope, last.y, ivp.span.direction * dt * growth.dt)
        size = _size(ivp, y)
        error = _size(ivp, estimate) / (_TOLERANCE * size + jnp.finfo(size.dtype).tiny)
        passed = (error <= 1) & (size < jnp.inf)
        t, y = select(passed, (last.t + dt, y), (last.t, last.y))
        following = jnp.minimum(dt * jnp.where(passed, jnp.where(error < 0.02, 2, 1), 0.3), 1)
        # Steps that no longer move the time have met a source that is switched on, or else a singularity. A run that
        # stays finite through that is not cleared.
        stuck = (t < length) & (t + following / 4 == t)
        cleared = passed & (size > enough) | stuck & (overflowed | ~(_size(ivp, y) > _STRETCH * first_size))
        going = ~cleared & ~stuck & (t < length) & (last.attempts < most_attempts)
        return select(last.going, _Check(t, y, following, last.attempts + 1, last.evals + evals, cleared, going), last)

    zero, cleared = jnp.zeros_like(length), ~wanted | (first_size > enough)
    first = _Check(zero, origin.y, zero + 1, zero.astype(jnp.int32), zero.astype(int), cleared, ~cleared)
    return while_any(lambda check: check.going, attempt, first, most_attempts + 1)
