"""The pass from one leg to the next, over a jump or an event."""

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, get, select
from ..control.probe import Probe
from ..output.failure import OK, first_failure
from ..output.solution import Status
from ..problem.system import State
from .job import Job
from .state import BEGIN, CROSS, DONE, LOCATE, Control, Position, leg_from, value_at
from .watching import is_immediate, which


class Crossing:
    """`still` is the job without derivatives."""

    def __init__(self, job: Job, still: Job, probe: Probe | None) -> None:
        self.job, self.still, self.probe = job, still, probe

    def ready(self, control: Control) -> Array:
        return control.mode == CROSS

    def _changed(self, t: Array, y: State, jump: Array, event: Array, live: Array) -> State:
        """The state after the event's update, or else the jump's."""
        job, system = self.job, self.job.system
        actions = [(hook, t, event == i) for i, hook in enumerate(job.events.updates)] if job.events else []
        if job.jumps is not None:
            actions.append((job.jumps.action, get(job.jumps.order, jump), event < 0))
        old = new = system.packing.unpack(y)
        for hook, x, wanted in actions:
            if hook is not None:  # Where it is not wanted, its derivative must not reach the state, even as 0 × NaN.
                safe = select(wanted & live, old, jax.lax.stop_gradient(system.packing.unpack(system.y0)))
                new = select(wanted & live, hook(system.field, x, safe), new)
        return system.packing.pack(new)

    def _crossed(self, position: Position, live: Array) -> tuple[Position, State, Array]:
        """The start of the next leg, the solution just before it, and whether any constraints could be met."""
        job, (front, clock), y = self.job, position, position[0].y
        event: Array = jnp.int32(-1)
        assert clock.leg is not None
        number = clock.leg.number
        if clock.occurrence is not None:
            event = clock.occurrence.event
            y = select(event >= 0, value_at(job, position, clock.settled), y)
            clock = clock._replace(occurrence=clock.occurrence._replace(event=jnp.full_like(event, -1)))
        new = self._changed(job.system.span.time(clock.settled), y, number, event, live)
        leg = leg_from(job, clock.settled, number + (live & (event < 0)))
        new, consistent = job.stepper.consistent(job.system, job.system.time(clock.settled, leg.bounds), new, live)
        clock = clock._replace(now=clock.settled, leg=leg, excess=None if clock.excess is None else 0 * clock.excess)
        front, clock = select(live, (job.stepper.idle(new, clock.size, front), clock), position)
        return (front, clock._replace(moved=live)), y, consistent

    def run(self, position: Position, control: Control, cache: Tree) -> tuple[Position, Control, Tree]:
        live, job, clock = self.ready(control), self.still, jax.lax.stop_gradient(position[1])
        position, before, consistent = self._crossed(position, live)
        (front, after), before = jax.lax.stop_gradient((position, before))
        lasted: Array = jnp.zeros_like(clock.now)
        watch, tangent, mode = control.watch, control.tangent, jnp.int32(BEGIN)
        if job.events is not None and watch is not None:
            old, new = (job.events.values(job.system, clock.settled, y) for y in (before, front.y))
            assert clock.occurrence is not None and clock.leg is not None
            event = clock.occurrence.event
            watch = watch._replace(due=watch.due & (event >= 0))
            watch = watch.after_change(job.events, which(job.events, event), old, new, clock.size, ~is_immediate(clock))
            lasted = clock.settled - clock.leg.origin
            lasted = jnp.where((event >= 0) & (lasted > jnp.finfo(lasted.dtype).eps ** 0.5 * clock.size), lasted, 0)
            watch = watch._replace(window=jnp.where(lasted > 0, jnp.minimum(watch.window, lasted), watch.window))
            mode = jnp.where(watch.due.any(), LOCATE, mode)
        if self.probe is not None:
            tangent = self.probe.restart(
                job.system, job.stepper, job.system.time(after.now, after.bounds), front, live, tangent
            )
        code = first_failure((~consistent, Status.NEWTON_FAILED), before=control.code)
        memory = job.pace.resume(control.memory, lasted)
        following = control._replace(
            mode=jnp.where(code == OK, mode, DONE), code=code, memory=memory, watch=watch, tangent=tangent
        )
        return position, select(live, following, control), cache

    def prepare(self, after: Position, cache: Tree) -> Tree:
        return cache

    def replay(self, before: Position, after: Position, cache: Tree) -> Position:
        return self._crossed(before, after[1].moved)[0]
