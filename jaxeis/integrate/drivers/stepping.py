"""The passes of a solve whose number of steps is not known when compiling."""

from functools import partial

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, select
from ...runtime.lanes import any_lane
from ...runtime.machine import Phase
from ..control.crossings import Watch, scan_step
from ..output import progress
from ..output.failure import OK, first_failure
from ..output.solution import Solution, Status
from ..steppers.protocol import Slope, Trial
from ..system import View
from . import legs, results
from .state import ADVANCE, BEGIN, CROSS, DONE, LOCATE, RETRY, Clock, Control, State, stretch_of


class Stepping:
    """A `Machine`. It knows neither which stepper it runs, nor how the steps are chosen."""

    def __init__(self, system: View) -> None:
        self.system, self.lanes, self.outlets = system, system.lanes, results.outlets(system)
        stepping = Phase(
            lambda c: c.mode >= ADVANCE, self._run, self._replay, [x for x in self.outlets if x != "events"]
        )
        self.phases = [stepping, *legs.phases(system, [*self.outlets])]

    def enter(self) -> tuple[State, Control]:
        system, still = self.system, self.system.still()
        zero = jnp.zeros_like(still.span.length)
        none = zero.astype(jnp.int32)
        clock, watch = Clock(zero, zero, zero - 1, None, zero == 0, zero > 0), None
        if system.jumps is not None or system.events is not None:
            clock = clock._replace(leg=legs.leg_from(system, zero, none))
        if system.events is not None:
            clock = clock._replace(began=zero, event=none - 1, events=none)
            watch = Watch.begun(legs.conditions_at(still, zero, still.y0))
        if system.dense:
            clock = clock._replace(began=zero, pieces=none)
        memory, code = still.pace.prepare(still, _slope(still, jax.lax.stop_gradient(clock), 1.0))
        code, count = jnp.where(system.code == OK, code, system.code), zero.astype(int)
        clock = clock._replace(plan=still.pace.plan(memory, jax.lax.stop_gradient(stretch_of(system, clock)), True))
        control = Control(jnp.where(code == OK, jnp.int32(BEGIN), DONE), code, count, count, count, memory, watch)
        front = mesh.vary(system.stepper.idle(system.y0, zero), system.field.axes)
        return (front, system.field.clock(clock)), system.field.clock(control)

    def _try(self, first: Array, state: State, plan: Tree, live: Array) -> tuple[Trial, Clock]:
        """The planned step. In a lane that is not live it has size zero, so that f stays where it is defined."""
        system, (front, clock) = self.system, state
        end, size = system.pace.place(plan, stretch_of(system, clock))
        taken = jnp.where(live, size, 0)
        slope, dt = _slope(system, clock, taken), system.span.direction * taken
        ratio = jax.lax.stop_gradient(taken / jnp.where(clock.size > 0, clock.size, 1))
        # Rematerialized, or reverse mode would carry the residuals of both out of the branch, half of them zeros.
        begin = jax.checkpoint(lambda: system.stepper.begin(slope, front.y, dt), prevent_cse=False)
        advance = jax.checkpoint(
            lambda: system.pace.stepper(system, plan).advance(slope, front, dt, ratio), prevent_cse=False
        )
        trial = jax.lax.cond(first, begin, advance)
        if getattr(front, "work", None) is not None:  # A start knows nothing of the work before it.
            trial = trial._replace(front=trial.front._replace(work=jnp.where(first, front.work, trial.front.work)))
        began = None if clock.began is None else jnp.where(clock.settled < 0, 0, clock.settled)
        return trial, clock._replace(
            now=end, size=size, plan=plan, first=first | jnp.zeros_like(live), moved=live, began=began
        )

    def _serves(self, first: Array) -> Array:
        return ~first | self.system.stepper.ahead

    def _settled(self, clock: Clock, settles: Array) -> Clock:
        pieces = None if clock.pieces is None else clock.pieces + (settles & (clock.now > clock.began))
        return clock._replace(settled=jnp.where(settles, clock.now, clock.settled), pieces=pieces)

    def _run(self, state: State, control: Control) -> tuple[State, Control]:
        # Lanes start together: one that needs a start waits until no other can go on.
        first = any_lane(control.mode == RETRY) | ~any_lane(control.mode == ADVANCE)
        system, live = self.system.still(), jnp.where(first, control.mode >= BEGIN, control.mode == ADVANCE)
        pace, (old, before) = system.pace, jax.lax.stop_gradient(state)
        stretch = stretch_of(system, before)
        memory = pace.look(system, control.memory, _slope(system, before, 0.0), old.y, stretch, first, live)
        plan = pace.plan(memory, stretch, first)
        trial, clock = self._try(first, state, plan, live)
        seen, after = jax.lax.stop_gradient((trial, clock))
        verdict = pace.judge(system, memory, old, seen, stretch, after.size, first)
        moved, arrived = live & verdict.accepted, verdict.accepted & pace.arrives(plan)

        watch, happens, serves = control.watch, jnp.zeros_like(live), verdict.accepted & self._serves(first)
        if watch is not None:
            conditions = legs.conditions_along(system, (seen.front, after))
            watch, happens = scan_step(
                conditions,
                system.events.directions,
                watch,
                after.began,
                jnp.where(serves & live, after.now, after.began),
            )
        clock = self._settled(clock, serves & ~happens)
        state = select(moved, (trial.front, clock), (state[0], state[1]._replace(first=clock.first, moved=moved)))

        counted = verdict.accepted & (~first | system.stepper.start_is_step & ((after.size > 0) | (before.leg is None)))
        tries, starts = control.tries + ~first, control.starts + first
        jumps = jnp.bool_(False) if system.jumps is None else before.leg.index < system.jumps
        finished = arrived & ~jumps & ~happens
        spent = tries + starts - (not system.stepper.start_is_step)
        code = first_failure(
            (system.span.endless & ~happens & (finished | (spent >= system.max_steps)), Status.NO_EVENT),
            (~finished & (spent >= system.max_steps), Status.MAX_STEPS),
            before=verdict.code,
        )
        mode = jnp.where(arrived, CROSS, jnp.where(verdict.restart, jnp.int32(RETRY), ADVANCE))
        mode = jnp.where(happens, LOCATE, jnp.where(finished | (code != OK), DONE, mode))
        if system.progress:
            progress.report(
                *(
                    jnp.where(x == DONE, 1, c.now / system.span.length)
                    for x, c in ((control.mode, before), (jnp.where(live, mode, control.mode), state[1]))
                )
            )
        return state, select(
            live, Control(mode, code, control.steps + counted, tries, starts, verdict.memory, watch), control
        )

    def _replay(self, before: State, after: State) -> State:
        """A pass that did not move is replayed at the start of the solve: `where` would let a NaN through."""
        system, (front, clock), moved = self.system, before, after[1].moved
        idle = jax.lax.stop_gradient(system.stepper.idle(system.y0, clock.size))
        safe = {
            key: select(moved, getattr(front, key), getattr(idle, key))
            for key in ("y", "block")
            if key in front._fields
        }
        source = (front._replace(**safe), clock._replace(now=jnp.where(moved, clock.now, 0)))
        trial, clock = self._try(any_lane(after[1].first), source, jax.lax.stop_gradient(after[1].plan), moved)
        return select(
            moved,
            (trial.front, self._settled(clock, self._serves(clock.first) & (after[1].settled == after[1].now))),
            before,
        )

    def leave(self, state: State, control: Control) -> Solution:
        return results.result(self.system, state, control)


def _slope(system: View, clock: Clock, size: Array) -> Slope:
    """For a step of this size from `clock.now`."""
    at = partial(system.slope, bounds=None if clock.leg is None else clock.leg.bounds)
    return lambda steps, y: at(clock.now + steps * size, y)
