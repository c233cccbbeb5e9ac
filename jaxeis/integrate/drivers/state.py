"""What the loop carries. Times are distances from `t0`, and a field is None where no option needs it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, get, with_value
from ..control.pace import Plan, Stretch
from ..control.probe import Tangent
from ..events.watch import Conditions, Watch
from ..problem.system import State
from ..steppers.protocol import Front
from .job import Job

DONE, LOCATE, CROSS, ADVANCE, BEGIN, RETRY = range(6)
"""What a lane waits for: an event's time, the next leg, a step, a start, or a start that no lane need wait for."""


class Leg(NamedTuple):
    origin: Array
    goal: Array
    number: Array
    """The jumps that have passed."""
    bounds: Array | None
    """The first and last time that `f` may see."""


class Occurrence(NamedTuple):
    event: Array
    """The index of the event at `Clock.settled`, or -1."""
    total: Array
    """How many have happened."""


class Clock(NamedTuple):
    now: Array
    """The end of the last step."""
    size: Array
    settled: Array
    """Output up to here is served by this state or an earlier one. It stops at an event."""
    plan: Plan
    first: Array
    moved: Array
    """Whether the last pass changed the state."""
    excess: Array | None = None
    leg: Leg | None = None
    began: Array | None = None
    """Where the part of the solution that this state serves begins."""
    pieces: Array | None = None
    """How many such parts there have been."""
    occurrence: Occurrence | None = None

    @property
    def bounds(self) -> Array | None:
        return None if self.leg is None else self.leg.bounds


Position = tuple[Front, Clock]


class Control(NamedTuple):
    mode: Array
    code: Array
    steps: Array
    tries: Array
    starts: Array
    memory: Tree
    watch: Watch | None = None
    tangent: Tangent | None = None


def leg_from(job: Job, origin: Array, number: Array) -> Leg:
    if job.jumps is None:
        return Leg(origin, job.system.span.length, number, None)
    return Leg(origin, get(job.jumps.goals, number), number, jax.lax.stop_gradient(get(job.jumps.bounds, number)))


def stretch_of(job: Job, clock: Clock) -> Stretch:
    if clock.leg is None:
        return Stretch(jnp.zeros_like(clock.now), clock.now, job.system.span.length, clock.excess)
    return Stretch(clock.leg.origin, clock.now, clock.leg.goal, clock.excess)


def value_at(job: Job, position: Position, distance: Array) -> State:
    """The solution within the last step."""
    (front, clock), direction = position, job.system.span.direction
    since = distance - clock.now
    if clock.excess is not None:  # The rounding of a time may be far more than the step.
        since = with_value(jnp.clip(since - clock.excess, -clock.size, 0), since)
    return job.stepper.value(front, direction * clock.size, direction * since)


def conditions_along(job: Job, position: Position) -> Conditions:
    events = job.events
    assert events is not None
    return lambda distance: events.values(job.system, distance, value_at(job, position, distance))
