"""The passes of a solve whose number of steps is not known when compiling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, select, with_value
from ...runtime.lanes import any_lane
from ...runtime.machine import Outlet, Phase
from ..control.pace import Stretch
from ..output.failure import OK, first_failure
from ..output.solution import Solution, Status
from ..steppers.protocol import Front, Trial
from ..system import System, View

DONE, ADVANCE, BEGIN, RETRY = range(4)


class Clock(NamedTuple):
    """Times are distances from `t0`."""

    now: Array
    size: Array
    """Of the last step."""
    settled: Array
    """Output up to here is served by this state or an earlier one."""
    plan: Tree
    first: Array
    moved: Array
    """Whether the last pass changed the state."""


State = tuple[Front, Clock]


class Control(NamedTuple):
    mode: Array
    code: Array
    steps: Array
    tries: Array
    starts: Array
    memory: Tree


class Stepping:
    """A `Machine`. It knows neither which stepper it runs, nor how the steps are chosen."""

    def __init__(self, system: View) -> None:
        self.system, self.lanes, self.outlets = system, system.lanes, {}
        if (marks := system.each(lambda one: one.marks, leading=True)) is not None:
            self.outlets["ys"] = Outlet(marks, lambda mark, state: mark <= state[1].settled, self._output)
        self.phases = [Phase(lambda control: control.mode >= ADVANCE, self._run, self._replay, [*self.outlets])]

    def _output(self, mark: Array, state: State) -> Tree:
        system, (front, clock), direction = self.system, state, self.system.span.direction
        y = system.stepper.value(front, direction * clock.size, direction * (mark - clock.now))
        y = jax.tree.map(with_value, select(mark == 0, system.y0, y), y)
        return system.each(lambda _, y: system.packing.unpack(y), y, leading=True)

    def stretch(self, clock: Clock) -> Stretch:
        return Stretch(jnp.zeros_like(clock.now), clock.now, self.system.span.length)

    def enter(self) -> tuple[State, Control]:
        system, still = self.system, self.system.still()
        zero = jnp.zeros_like(still.span.length)
        memory, code = still.pace.prepare(still)
        code, none = jnp.where(system.code == OK, code, system.code), zero.astype(int)
        plan = still.pace.plan(memory, Stretch(zero, zero, still.span.length), True)
        clock = Clock(zero, zero, zero - 1, plan, zero == 0, zero > 0)
        control = Control(jnp.where(code == OK, jnp.int32(BEGIN), DONE), code, none, none, none, memory)
        front = mesh.vary(system.stepper.idle(system.y0, zero), system.field.axes)
        return (front, system.field.clock(clock)), system.field.clock(control)

    def _try(self, first: bool, state: State, plan: Tree, live: Array) -> tuple[Trial, Clock]:
        """The planned step. In a lane that is not live it has size zero, so that f stays where it is defined."""
        system, (front, clock) = self.system, state
        end, size = system.pace.place(plan, self.stretch(clock), first)
        taken = jnp.where(live, size, 0)

        def slope(steps: Array, y: Tree) -> Tree:
            return system.slope(clock.now + steps * taken, y)

        dt = system.span.direction * taken
        ratio = jax.lax.stop_gradient(taken / jnp.where(clock.size > 0, clock.size, 1))
        # Rematerialized, or reverse mode would fill a start's residuals with zeros in every other step.
        begin = jax.checkpoint(lambda: system.stepper.begin(slope, front.y, dt), prevent_cse=False)
        trial = jax.lax.cond(first, begin, lambda: system.stepper.advance(slope, front, dt, ratio))
        settled = jnp.where(
            first & (not getattr(system.stepper, "ahead", True)), clock.settled, jax.lax.stop_gradient(end)
        )
        return trial, Clock(end, size, settled, plan, first | jnp.zeros_like(live), live)

    def _run(self, state: State, control: Control) -> tuple[State, Control]:
        # Lanes start together: one that needs a start waits until no other can go on.
        first = any_lane(control.mode == RETRY) | ~any_lane(control.mode == ADVANCE)
        system, live = self.system.still(), jnp.where(first, control.mode >= BEGIN, control.mode == ADVANCE)
        stretch = jax.lax.stop_gradient(self.stretch(state[1]))
        plan = system.pace.plan(control.memory, stretch, first)
        trial, clock = self._try(first, state, plan, live)
        seen = jax.lax.stop_gradient((state[0], trial, stretch._replace(now=clock.now), clock.size))
        verdict = system.pace.judge(system, control.memory, *seen, first)
        moved, arrived = live & verdict.accepted, verdict.accepted & system.pace.arrives(plan)
        state = select(moved, (trial.front, clock), (state[0], state[1]._replace(first=clock.first, moved=moved)))

        counted = verdict.accepted & (~first | (not hasattr(system.stepper, "ahead")))
        steps, tries, starts = (
            control.steps + counted.astype(int),
            control.tries + (~first).astype(int),
            control.starts + first.astype(int),
        )
        spent = tries + (0 if hasattr(system.stepper, "ahead") else starts)
        code = first_failure((~arrived & (spent >= system.max_steps), Status.MAX_STEPS), before=verdict.code)
        mode = jnp.where(arrived | (code != OK), DONE, jnp.where(verdict.restart, jnp.int32(RETRY), ADVANCE))
        return state, select(live, Control(mode, code, steps, tries, starts, verdict.memory), control)

    def _replay(self, before: State, after: State) -> State:
        """A pass that did not move is replayed at the start of the solve: `where` would let a NaN through."""
        system, moved = self.system, after[1].moved
        front, clock = before
        idle = jax.lax.stop_gradient(system.stepper.idle(system.y0, clock.size))
        safe = {
            key: select(moved, getattr(front, key), getattr(idle, key))
            for key in ("y", "block")
            if key in front._fields
        }
        source = (front._replace(**safe), clock._replace(now=jnp.where(moved, clock.now, 0)))
        trial, clock = self._try(any_lane(after[1].first), source, jax.lax.stop_gradient(after[1].plan), moved)
        return select(moved, (trial.front, clock), before)

    def leave(self, state: State, control: Control) -> Solution:
        system, (front, clock), stepper = self.system, state, self.system.stepper
        dt = system.span.direction * clock.size
        evals = system.pace.evals() + control.starts * stepper.evals(True) + control.tries * stepper.evals(False)
        code = system.pace.blame(system.still(), control.memory, control.code)

        def result(one: System, states: Tree, dt: Array, *counts: Array) -> Solution:
            y, block = map(system.packing.unpack, states)
            return Solution(y, None, None, block, one.span.t1 + stepper.nodes * dt, dt, *counts)

        return system.each(result, stepper.finish(front, dt), dt, control.steps, evals, code, leading=True)
