"""What the loop carries. Times are distances from `t0`, and a field is None where no option needs it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, Tree
from ..control.pace import Stretch
from ..steppers.protocol import Front
from ..system import View

DONE, LOCATE, CROSS, ADVANCE, BEGIN, RETRY = range(6)
"""What a lane waits for: an event's time, the next leg, a step, a start, or a start that no lane need wait for."""


class Leg(NamedTuple):
    origin: Array
    goal: Array
    index: Array
    """The jumps that have passed."""
    bounds: Array
    """The first and last time that `f` may see."""


class Clock(NamedTuple):
    now: Array
    """The end of the last step."""
    size: Array
    settled: Array
    """Output up to here is served by this state or an earlier one. It stops at an event."""
    plan: Tree
    first: Array
    moved: Array
    """Whether the last pass changed the state."""
    leg: Tree = None
    """A `Leg`."""
    began: Array = None
    """Where the part of the solution that this state serves begins."""
    pieces: Array = None
    """How many such parts there have been."""
    event: Array = None
    """The index of the event at `settled`, or -1."""
    events: Array = None
    """How many have happened."""


State = tuple[Front, Clock]


class Control(NamedTuple):
    mode: Array
    code: Array
    steps: Array
    tries: Array
    starts: Array
    memory: Tree
    watch: Tree = None
    """A `crossings.Watch`."""


def stretch_of(system: View, clock: Clock) -> Stretch:
    if clock.leg is None:
        return Stretch(jnp.zeros_like(clock.now), clock.now, system.span.length)
    return Stretch(clock.leg.origin, clock.now, clock.leg.goal)


def value_at(system: View, state: State, distance: Array) -> Tree:
    """The solution within the last step."""
    (front, clock), direction = state, system.span.direction
    return system.stepper.value(front, direction * clock.size, direction * (distance - clock.now))
