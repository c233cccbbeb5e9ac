"""The parts of the loop that look for events: the check after each step, and the pass that finds an event's time."""

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, select
from ...runtime.lanes import rarely
from ..control.adaptive import Adaptive
from ..events import roots
from ..events.crossings import scan_step
from ..events.event import Events
from ..events.watch import Watch, fired, rate_of
from ..output.failure import OK, first_failure
from ..output.solution import Status
from ..problem.tolerance import magnitudes
from ..steppers.history import History
from .job import Job
from .state import CROSS, DONE, LOCATE, Clock, Control, Occurrence, Position, conditions_along

_SIMULTANEOUS = 64
"""Times that are within this many roundings are one."""
_EDGE = 0.1
"""How near the edge of `f`'s domain a condition's zero is taken to be reached, in tolerances."""


def watch_step(
    job: Job, watch: Watch, before: Position, after: Position, serves: Array, undefined: Array
) -> tuple[Watch, Array]:
    """The watch after a step that `serves` for output or met an `undefined` slope; and whether an event happens."""
    assert job.events is not None and after[1].began is not None
    events, start, conditions = job.events, after[1].began, conditions_along(job, after)
    found = scan_step(conditions, events.directions, watch, start, jnp.where(serves, after[1].now, start))

    def at_edge() -> tuple[Watch, Array]:
        due = _within_tolerance(job, events, watch, before) & undefined
        return select(due.any(), (watch._replace(due=due, bracket=jnp.stack([before[1].now] * 2)), due.any()), found)

    return rarely(undefined, at_edge, found) if isinstance(job.pace, Adaptive) else found


def _within_tolerance(job: Job, events: Events, watch: Watch, position: Position) -> Array:
    """The events that a nudge of the state, the way it is heading, would set off. No step can cross where `f` ends."""
    (front, clock), system = position, job.system
    assert isinstance(job.pace, Adaptive) and isinstance(job.stepper, History)
    bounds = job.pace.accuracy.tolerance.bounds(magnitudes(front.y))
    headings = [system.span.direction.astype(x.real.dtype) * jnp.sign(x) for x in job.stepper.rate(front)]
    nudged = [y + (_EDGE * bound).astype(y.dtype) * heading for y, bound, heading in zip(front.y, bounds, headings)]
    later = clock.now * (1 + _SIMULTANEOUS * jnp.finfo(clock.now.dtype).eps)
    return fired(events.directions, watch.side, events.values(system, later, nudged)) & ~watch.fresh


def which(events: Events, event: Array) -> Array:
    return np.arange(len(events.directions), dtype=np.int32) == event


def is_immediate(clock: Clock) -> Array:
    """Whether no time has passed in this leg. An event there has the time of what began the leg."""
    assert clock.leg is not None
    return (clock.now == clock.leg.origin) & (True if clock.excess is None else clock.excess == 0)


class Locating:
    """`still` is the job without derivatives, and `sensitive` says whether any are being taken."""

    def __init__(self, job: Job, still: Job, sensitive: bool) -> None:
        assert job.events is not None
        self.job, self.still, self.sensitive, self.events = job, still, sensitive, job.events

    def ready(self, control: Control) -> Array:
        return control.mode == LOCATE

    def _settle(self, position: Position, root: Array, event: Array, live: Array) -> Position:
        front, clock = position
        assert clock.occurrence is not None
        if self.sensitive:
            conditions, own = conditions_along(self.job, position), which(self.events, event)
            root = roots.with_root_derivative(
                lambda x: jnp.where(own, conditions(x), 0).sum(), root, live & ~is_immediate(clock)
            )
        root = jnp.where(is_immediate(clock), clock.now, root)
        pieces = None if clock.pieces is None else clock.pieces + (root > jnp.maximum(clock.settled, 0))
        settled = clock._replace(settled=root, occurrence=Occurrence(event, clock.occurrence.total + 1), pieces=pieces)
        return front, select(live, settled, clock)._replace(moved=live)

    def run(self, position: Position, control: Control, cache: Tree) -> tuple[Position, Control, Tree]:
        live, watch, seen = self.ready(control), control.watch, jax.lax.stop_gradient(position)
        assert watch is not None
        conditions, clock, immediate = conditions_along(self.still, seen), seen[1], is_immediate(seen[1])
        root = jnp.where(immediate, clock.now, roots.locate(conditions, watch, live & ~immediate))
        blur = _SIMULTANEOUS * jnp.finfo(root.dtype).eps * (root + clock.size)
        values, soon = jax.vmap(conditions)(jnp.stack([root, root + blur]))
        crossed = watch.due & (immediate | fired(self.events.directions, watch.side, values))
        # Rounding may undo a crossing that the samples saw by a hair; then it is the condition nearest to zero.
        together = crossed | watch.due & fired(self.events.directions, watch.side, soon)
        event = jnp.argmin(jnp.where(together, -1, jnp.where(watch.due, abs(values), jnp.inf))).astype(jnp.int32)
        own = which(self.events, event)
        rates = jnp.where(immediate, watch.rate, rate_of(conditions, root, -clock.size))

        # An event is lost in rounding if it follows itself at once; or just after, the wrong way or from rest.
        last, side, rate, last_rate = (jnp.where(own, x, 0).sum() for x in (watch.last, watch.side, rates, watch.rate))
        spurious = ((rate * side > 0) | (abs(rate) < 1e-3 * abs(last_rate))) & (root - last < 1e-3 * clock.size)
        piled = (root - last <= blur) | spurious & ~immediate
        ends = (own & np.array([update is None for update in self.events.updates])).any()
        code = jnp.where(ends & ~piled, OK, first_failure((piled, Status.EVENTS_PILE_UP), before=control.code))

        # The others at this time stay due, and so happen next, whatever this one's update does to their conditions.
        watch = watch._replace(
            side=jnp.where(together | own | watch.fresh, watch.side, jnp.sign(values)),
            rate=jnp.where(together | own, rates, watch.rate),
            last=jnp.where(own, root, watch.last),
            due=together & ~own,
        )
        following = control._replace(
            mode=jnp.where(ends | (code != OK), DONE, jnp.int32(CROSS)), code=code, watch=watch
        )
        return self._settle(position, root, event, live), select(live, following, control), cache

    def prepare(self, after: Position, cache: Tree) -> Tree:
        return cache

    def replay(self, before: Position, after: Position, cache: Tree) -> Position:
        clock = after[1]
        assert clock.occurrence is not None
        return self._settle(
            before, jnp.where(clock.moved, clock.settled, before[1].now), clock.occurrence.event, clock.moved
        )
