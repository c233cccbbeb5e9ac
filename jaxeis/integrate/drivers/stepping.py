"""The pass that tries one step. It knows neither which stepper it runs, nor how the steps are chosen."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, select
from ...runtime.lanes import any_lane
from ..control.pace import Attempt, Plan, Situation, Verdict
from ..control.probe import Probe, Tangent
from ..output import progress
from ..output.failure import OK, first_failure
from ..output.solution import Status
from ..problem.system import Slope, System
from ..steppers.protocol import Front, Stepper, Trial
from .job import Job
from .state import ADVANCE, BEGIN, CROSS, DONE, LOCATE, RETRY, Clock, Control, Position, stretch_of
from .watching import watch_step


class Stepping:
    """`still` is the job without derivatives."""

    def __init__(self, job: Job, still: Job, probe: Probe | None) -> None:
        self.job, self.still, self.probe = job, still, probe

    def ready(self, control: Control) -> Array:
        return control.mode >= ADVANCE

    def _ahead(self, clock: Clock, plan: Plan, first: Array, live: Array) -> Clock:
        """The clock after the planned step."""
        stretch, size = self.job.stride.place(plan, stretch_of(self.job, clock))
        began = None if clock.began is None else jnp.where(clock.settled < 0, 0, clock.settled)
        return clock._replace(
            now=stretch.now, excess=stretch.excess, size=size, plan=plan, first=first, moved=live, began=began
        )

    def _settled(self, clock: Clock, settles: Array) -> Clock:
        pieces = clock.pieces
        if pieces is not None:
            assert clock.began is not None
            pieces = pieces + (settles & (clock.now > clock.began))
        return clock._replace(settled=jnp.where(settles, clock.now, clock.settled), pieces=pieces)

    def _attempt(
        self, first: bool, position: Position, after: Clock, control: Control, cache: Tree
    ) -> tuple[Front, Verdict, Tangent | None]:
        (front, clock), still, (old, before, seen) = position, self.still, jax.lax.stop_gradient((*position, after))
        stepper, watched = (
            x.stepper.member(first, seen.plan.choice, cache, seen.moved, True) for x in (self.job, still)
        )
        stretch, others, tangent = stretch_of(still, before), [], control.tangent
        if self.probe is not None:
            assert tangent is not None
            counts = seen.size > 100 * jnp.finfo(seen.size.dtype).eps * seen.now * (not still.pace.fine)
            trial, track, tangent = self.probe.follow(
                _step(watched, first, before, seen), still.system, old, tangent, counts
            )
            others.append(track)
        if self.probe is None or not self.probe.shares_step:
            trial = _step(stepper, first, clock, after)(self.job.system, front)
        slope = _slope(still.system, before, seen.size)
        attempt = Attempt(
            still.system,
            watched,
            first,
            stretch,
            seen.size,
            old,
            jax.lax.stop_gradient(trial),
            slope,
            seen.plan.choice,
            others,
        )
        return trial.front, still.stride.judge(control.memory, attempt), tangent

    def run(self, position: Position, control: Control, cache: Tree) -> tuple[Position, Control, Tree]:
        # Lanes start together: one that needs a start waits until no other can go on.
        first = any_lane(control.mode == RETRY) | ~any_lane(control.mode == ADVANCE)
        job, live = self.still, jnp.where(first, control.mode >= BEGIN, control.mode == ADVANCE)
        y, before = jax.lax.stop_gradient((position[0].y, position[1]))
        plan = job.pace.plan(
            control.memory, Situation(job.system, job.stepper, stretch_of(job, before), before.bounds, y, first)
        )
        cache = job.stepper.prepared(job.system, plan.choice, cache, live)
        clock = self._ahead(position[1], plan, first, live)
        front, verdict, tangent = mesh.cond(
            first, *(partial(self._attempt, x, position, clock, control, cache) for x in (True, False))
        )
        moved, arrived = live & verdict.accepted, verdict.accepted & job.stride.arrives(plan)

        happens: Array = jnp.bool_(False)
        watch, serves = control.watch, moved & (~first | job.stepper.ahead)
        if watch is not None:
            ends = jax.lax.stop_gradient((position, (front, clock)))
            watch, happens = watch_step(job, watch, *ends, serves, live & verdict.undefined)
        stayed = (position[0], position[1]._replace(first=first, moved=moved))
        position = select(moved, (front, self._settled(clock, serves & ~happens)), stayed)

        has_length = (clock.size > 0) | (before.leg is None)
        counted = verdict.accepted & (~first | job.stepper.start_is_step & has_length)
        tries, starts = control.tries + ~first, control.starts + first
        last_leg = job.jumps is None or before.leg is None or before.leg.number >= job.jumps.total
        finished = arrived & last_leg & ~happens
        exhausted = tries + starts - (not job.stepper.start_is_step) >= job.max_steps
        code = first_failure(
            (job.system.span.endless & ~happens & (finished | exhausted), Status.NO_EVENT),
            (~finished & exhausted, Status.MAX_STEPS),
            before=jnp.where(happens & ~moved, OK, verdict.code),
        )
        mode = jnp.where(arrived, CROSS, jnp.where(verdict.restart, jnp.int32(RETRY), ADVANCE))
        mode = jnp.where(happens, LOCATE, jnp.where(finished | (code != OK), DONE, mode))
        following = Control(mode, code, control.steps + counted, tries, starts, verdict.memory, watch)
        following = select(live, following, control._replace(tangent=None))._replace(
            tangent=select(moved, tangent, control.tangent)
        )
        if job.progress:
            progress.report(*(share_done(job, *x) for x in ((before, control), (position[1], following))))
        return position, following, cache

    def prepare(self, after: Position, cache: Tree) -> Tree:
        clock = jax.lax.stop_gradient(after[1])
        return self.still.stepper.prepared(self.still.system, clock.plan.choice, cache, clock.moved)

    def replay(self, before: Position, after: Position, cache: Tree) -> Position:
        """A lane that did not move is replayed at the start of the solve: `where` would let a NaN through."""
        job, (front, clock), moved = self.job, before, after[1].moved
        idle = jax.lax.stop_gradient(job.stepper.idle(job.system.y0, clock.size))
        safe = {
            key: select(moved, getattr(front, key), getattr(idle, key))
            for key in ("y", "block")
            if key in front._fields
        }
        front, clock = front._replace(**safe), clock._replace(now=jnp.where(moved, clock.now, 0))
        first, plan = any_lane(after[1].first & moved), jax.lax.stop_gradient(after[1].plan)
        ahead = self._ahead(clock, plan, after[1].first, moved)

        def take(first: bool) -> Front:
            stepper = job.stepper.member(first, plan.choice, cache, moved, False)
            return _step(stepper, first, clock, ahead)(job.system, front).front

        # Rematerialized, or reverse mode would carry the residuals of both out of the branch, half of them zeros.
        front = mesh.cond(first, *(jax.checkpoint(partial(take, x), prevent_cse=False) for x in (True, False)))
        settles = (~first | job.stepper.ahead) & (after[1].settled == after[1].now)
        return select(moved, (front, self._settled(ahead, settles)), before)


def share_done(job: Job, clock: Clock, control: Control) -> Array:
    return jnp.where(control.mode == DONE, 1, clock.now / job.system.span.length)


def _slope(system: System, clock: Clock, size: Array) -> Slope:
    """For a step of this size from `clock.now`."""
    return lambda steps, y: system.slope(clock.now + steps * size, y, clock.bounds)


def _step(stepper: Stepper, first: bool, before: Clock, after: Clock) -> Callable[[System, Front], Trial]:
    """The step between two clocks. In a lane that is not live it has size zero, so that f stays where it is defined."""
    size = jnp.where(after.moved, after.size, 0)

    def take(system: System, front: Front) -> Trial:
        slope, dt = _slope(system, before, size), system.span.direction * size
        if first:
            return stepper.begin(slope, front, dt)
        return stepper.advance(
            slope, front, dt, jax.lax.stop_gradient(size / jnp.where(before.size > 0, before.size, 1))
        )

    return take
