"""The loop for a solve whose number of steps is not known when compiling.

It is written for one lane, and has three kinds of pass: attempting a step, finding the time of an event, and crossing
from one interval into the next. Each has a `replay`, which repeats its recorded choices for reverse mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, add, detached, get, select
from ...runtime.lanes import any_lane
from ...runtime.loop import Sensitivity
from ...runtime.machine import Phase, Shortcut
from ..events import locating, roots
from ..events.watch import Watch
from ..methods.adaptive import AdaptiveSteps, matrix_for
from ..methods.equal import EqualSteps
from ..methods.protocol import Method, State, StepRequest
from ..output import progress as progress_bar
from ..plan import Plan
from ..problem.ivp import IVP, Vector
from ..problem.status import OK, Status, first_failure
from ..steps.constraints import projected
from ..steps.linearization import blank_setup
from ..steps.records import Work
from ..switches.saltation import Saltation
from . import results
from .position import Occurrence, OutputState, Position, conditions_along

DONE, LOCATE, CROSS, STEP, START, RESTART = range(6)
"""What a lane waits for. A lane in `START` waits until no other can step, so that they start together. One in `RESTART`
has had a start rejected or wants a new one, and does not wait."""


class LoopControl(NamedTuple):
    """The part of the loop's state that has no derivative."""

    mode: Array
    code: Array
    steps: Array
    attempts: Array
    work: Work
    memory: Tree
    watch: Watch | None


class SolveLoop:
    """A `Machine`. `code` is any failure that the inputs show. The last two are None unless a derivative is taken."""

    def __init__(
        self,
        plan: Plan,
        ivp: IVP,
        method: Method,
        code: Array,
        sensitivity: Sensitivity | None = None,
        saltation: Saltation | None = None,
    ) -> None:
        self.plan, self.ivp, self.method, self.code = plan, ivp, method, code
        self.sensitivity, self.saltation = sensitivity, saltation
        self.recorders = results.recorders(plan, ivp, method, self._toward_event)
        along_steps = [name for name in self.recorders if name != "events"]
        self.phases = [Phase(lambda c: c.mode >= STEP, self.step, self.replay_step, along_steps, self.prepare_step)]
        if ivp.events is not None:
            self.phases.append(Phase(lambda c: c.mode == LOCATE, self.locate, self.replay_locate, [*self.recorders]))
        if ivp.jumps is not None or ivp.events is not None and any(ivp.events.updates):
            self.phases.append(Phase(lambda c: c.mode == CROSS, self.cross, self.replay_cross))
        is_plain = saltation is None and not (sensitivity and sensitivity.under_jvp)
        self.shortcut = Shortcut(self._may_end_at_once, self._at_once) if plan.shortcut and is_plain else None

    def enter(self) -> tuple[Position, LoopControl]:
        ivp, zero, none = self.ivp, jnp.zeros_like(detached(self.ivp.span.length)), jnp.int32(0)
        interval, has_events, dense = ivp.interval(zero, none), ivp.events is not None, self.plan.dense > 0
        state, memory, code, work = self.method.init(ivp, interval)
        progress = OutputState(
            output_until=zero - 1,
            moved=zero > 0,
            interval=interval if has_events or ivp.jumps is not None else None,
            segment_start=zero if has_events or dense else None,
            pieces=none if dense else None,
            occurrence=Occurrence(none - 1, none) if has_events else None,
        )
        watch = locating.first_watch(detached(ivp)) if has_events else None
        mode = jnp.int32(START) if watch is None else jnp.where(watch.due.any(), LOCATE, jnp.int32(START))
        code, count = jnp.where(self.code == OK, code, self.code), zero.astype(int)
        control = LoopControl(
            jnp.where(code == OK, mode, DONE), code, count, count, Work(*(count + x for x in work)), memory, watch
        )
        return Position(state.values, *ivp.field.clock((state.step, progress))), ivp.field.clock(control)

    # Attempting a step.

    def step(self, position: Position, control: LoopControl, cache: Tree) -> tuple[Position, LoopControl, Tree]:
        ivp, method = self.ivp, self.method
        starting = any_lane(control.mode == RESTART) | ~any_lane(control.mode == STEP)
        request = StepRequest(
            position.interval(ivp), jnp.where(starting, control.mode >= START, control.mode == STEP), starting
        )
        state, memory, cache, verdict = method.attempt(ivp, position.state, control.memory, cache, request)
        moved, arrived = request.live & verdict.accepted, verdict.accepted & state.step.is_last
        gives_output = moved & (~starting | method.start_interpolates)

        watch = control.watch
        happens: Array = jnp.bool_(False)
        if watch is not None:
            ivp_, method_, following = detached((ivp, method, self._after_step(position, state, moved, gives_output)))
            conditions, segment_start = conditions_along(ivp_, method_, following), following.progress.segment_start
            edge = (method_, following.state, request.live & verdict.undefined)
            watch, happens = locating.watch_step(
                ivp_, conditions, watch, segment_start, jnp.where(gives_output, following.step.t, segment_start), *edge
            )
        if self.sensitivity is not None and self.sensitivity.under_jvp:
            state = self._through_switches(position, state, state, gives_output & ~happens)
        following = self._after_step(position, state, moved, gives_output & ~happens)

        finished = arrived & ~happens & (ivp.jumps is None or request.interval.jumps_passed >= ivp.jumps.total)
        exhausted = control.attempts + method.start_is_step >= self.plan.max_steps
        code = first_failure(
            (ivp.span.endless & ~happens & (finished | exhausted), Status.NO_EVENT),
            (~finished & exhausted, Status.MAX_STEPS),
            before=jnp.where(happens & ~moved, OK, verdict.code),
        )
        mode = jnp.where(arrived, CROSS, jnp.where(verdict.restart, jnp.int32(RESTART), STEP))
        mode = jnp.where(happens, LOCATE, jnp.where(finished | (code != OK), DONE, mode))
        # The start of an empty interval between two jumps is no step.
        has_length = position.progress.interval is None or state.step.dt > 0
        steps = control.steps + (verdict.accepted & (~starting | method.start_is_step & has_length)).astype(int)
        work = Work(*(x + jnp.asarray(more, jnp.result_type(x)) for x, more in zip(control.work, verdict.work)))
        counted = select(
            request.live,
            LoopControl(mode, code, steps, control.attempts + 1, work, memory, watch),
            control._replace(memory=memory),
        )
        if self.plan.progress:
            shares = (
                jnp.where(c.mode == DONE, 1, p.step.t / ivp.span.length)
                for p, c in ((position, control), (following, counted))
            )
            progress_bar.report(*shares)
        return following, counted, cache

    def _after_step(self, position: Position, state: State, moved: Array, gives_output: Array) -> Position:
        """If the step `gives_output`, output may come from all of it."""
        old, t = position.progress, state.step.t
        segment_start = (
            None
            if old.segment_start is None
            else jnp.where(moved, jnp.where(old.output_until < 0, 0, old.output_until), old.segment_start)
        )
        pieces = old.pieces
        if pieces is not None and segment_start is not None:
            pieces += (gives_output & (t > segment_start)).astype(pieces.dtype)
        return Position(
            *state,
            old._replace(
                output_until=jnp.where(gives_output, t, old.output_until),
                moved=moved,
                segment_start=segment_start,
                pieces=pieces,
            ),
        )

    def prepare_step(self, after: Position, cache: Tree) -> Tree:
        ivp, after = detached((self.ivp, after))
        return cache and matrix_for(ivp, after.step.choices, cache, after.progress.moved)

    def replay_step(self, before: Position, after: Position, cache: Tree) -> Position:
        """A lane that did not move is replayed at the start of the solve: `where` would let a NaN through."""
        ivp, moved = self.ivp, after.progress.moved
        values = before.values._replace(y=select(moved, before.values.y, detached(ivp.y0)))
        safe = State(values, before.step._replace(t=jnp.where(moved, before.step.t, 0)))
        request = StepRequest(before.interval(ivp), moved, any_lane(after.step.is_start & moved))
        state = select(moved, self.method.replay(ivp, safe, after.state, cache, request), before.state)
        gives_output = (
            moved & (~request.starting | self.method.start_interpolates) & (after.progress.output_until == after.step.t)
        )
        return self._after_step(
            before, self._through_switches(before, state, after.state, gives_output), moved, gives_output
        )

    def _through_switches(self, before: Position, state: State, taken: State, live: Array) -> State:
        """`state`, with the derivative that it has from switches in the step that was `taken`."""
        if self.saltation is None:
            return state
        gain = self.saltation.in_step(self.ivp, self.method, before.state, taken, before.interval(self.ivp), live)
        return state._replace(values=state.values._replace(y=add(state.values.y, gain)))

    # Covering a short span in one attempt.

    def _may_end_at_once(self, control: LoopControl) -> Array:
        assert isinstance(self.method, AdaptiveSteps)
        return (control.mode == START) & self.method.first_covers(detached(self.ivp), control.memory)

    def _at_once(self, position: Position, control: LoopControl) -> tuple[Position, LoopControl]:
        """No step will follow, so the memory for one is not computed."""
        assert isinstance(self.method, AdaptiveSteps)
        loop = SolveLoop(self.plan, self.ivp, self.method.for_one_start(), self.code)
        position, following, _ = loop.step(position, control, None)
        return position, following._replace(memory=control.memory)

    # Finding the time of an event.

    def locate(self, position: Position, control: LoopControl, cache: Tree) -> tuple[Position, LoopControl, Tree]:
        assert control.watch is not None
        live, (ivp, method, seen) = control.mode == LOCATE, detached((self.ivp, self.method, position))
        found = locating.next_event(
            ivp, conditions_along(ivp, method, seen), control.watch, seen.step, seen.at_origin, live
        )
        code = jnp.where(
            found.ends & ~found.piled, OK, first_failure((found.piled, Status.EVENTS_PILE_UP), before=control.code)
        )
        mode = jnp.where(found.ends | (code != OK), DONE, jnp.int32(CROSS))
        following = select(live, control._replace(mode=mode, code=code, watch=found.watch), control)
        return self._at_event(position, found.t, found.event, live), following, cache

    def _toward_event(self, position: Position, t: Array) -> Vector:
        """The solution at the time of an event."""
        if self.saltation is None:
            return self.method.interpolate(self.ivp, position.state, t)
        return self.saltation.toward_event(self.ivp, self.method, position.state, position.interval(self.ivp), t)

    def _at_event(self, position: Position, t: Array, event: Array, live: Array) -> Position:
        old = position.progress
        if self.sensitivity is not None:

            def condition(x: Array) -> Array:
                values = self.ivp.conditions(x, self._toward_event(position, x))
                return jnp.where(locating.is_event(self.ivp, event), values, 0).sum()

            t = roots.with_root_derivative(condition, t, live & ~position.at_origin)
        t = jnp.where(position.at_origin, position.step.t, t)
        pieces = (
            None if old.pieces is None else old.pieces + (t > jnp.maximum(old.output_until, 0)).astype(old.pieces.dtype)
        )
        new = old._replace(output_until=t, occurrence=Occurrence(event, position.occurrence.total + 1), pieces=pieces)
        return position._replace(progress=select(live, new, old)._replace(moved=live))

    def replay_locate(self, before: Position, after: Position, cache: Tree) -> Position:
        moved = after.progress.moved
        return self._at_event(
            before, jnp.where(moved, after.progress.output_until, before.step.t), after.occurrence.event, moved
        )

    # Crossing into the next interval, over an event or a jump.

    def cross(self, position: Position, control: LoopControl, cache: Tree) -> tuple[Position, LoopControl, Tree]:
        live = control.mode == CROSS
        following, y_before, consistent = self._crossed(position, live)
        ivp, method, old, new, y_before = detached((self.ivp, self.method, position, following, y_before))
        watch, mode = control.watch, jnp.int32(START)
        lasted: Array = jnp.zeros_like(old.step.t)
        if watch is not None:
            before, after = (ivp.conditions(old.progress.output_until, y) for y in (y_before, new.values.y))
            lasted = old.progress.output_until - old.interval(ivp).origin
            watch, lasted = locating.after_crossing(
                ivp, watch, old.occurrence.event, before, after, old.step.dt, lasted, old.at_origin
            )
            mode = jnp.where(watch.due.any(), LOCATE, mode)
        code = first_failure((~consistent, Status.NEWTON_FAILED), before=control.code)
        memory = method.resume(ivp, new.state, control.memory, new.interval(ivp), live, lasted)
        resumed = control._replace(mode=jnp.where(code == OK, mode, DONE), code=code, memory=memory, watch=watch)
        return following, select(live, resumed, control), cache

    def _crossed(self, position: Position, live: Array) -> tuple[Position, Vector, Array]:
        """The start of the next interval, the solution just before it, and whether any constraints could be met."""
        ivp, progress, y = self.ivp, position.progress, position.values.y
        event: Array = jnp.int32(-1)
        if progress.occurrence is not None:
            event = progress.occurrence.event
            y = select(event >= 0, self._toward_event(position, progress.output_until), y)
            progress = progress._replace(occurrence=progress.occurrence._replace(event=jnp.full_like(event, -1)))
        passed = position.interval(ivp).jumps_passed
        interval = ivp.interval(progress.output_until, passed + (live & (event < 0)).astype(passed.dtype))
        if self.saltation is not None and ivp.jumps is not None:
            sides = (position.interval(ivp), interval)
            y = add(y, self.saltation.at_jump(ivp, progress.output_until, y, *sides, live & (event < 0)))
        updated = _updated(ivp, ivp.span.time(progress.output_until), y, passed, event, live)
        updated, consistent = projected(ivp, interval, updated, live)
        state = self.method.restart(ivp, position.state, updated, interval)
        following = select(live, Position(*state, progress._replace(interval=interval)), position)
        return following._replace(progress=following.progress._replace(moved=live)), y, consistent

    def replay_cross(self, before: Position, after: Position, cache: Tree) -> Position:
        return self._crossed(before, after.progress.moved)[0]

    # The rest of a `Machine`.

    def blank_cache(self) -> Tree:
        keeps_a_matrix = self.ivp.solver is not None and self.ivp.accuracy is not None
        return mesh.vary(blank_setup(detached(self.ivp)), self.ivp.field.axes) if keeps_a_matrix else None

    def moved(self, position: Position) -> Array:
        return position.progress.moved

    def failed(self, control: LoopControl) -> Array:
        return control.code != OK

    def leave(self, position: Position) -> results.End:
        return results.end_of(self.ivp, self.method, position, self._toward_event)

    def summary(self, position: Position, control: LoopControl) -> results.Summary:
        ivp, method, position = detached((self.ivp, self.method, position))
        if isinstance(method, EqualSteps):
            code, evals = method.judge(ivp, control.memory.growth, control.code)
            work = control.work._replace(evals=control.work.evals + evals)
            return results.Summary(code, code, control.steps, 0 * control.steps, work)
        cause = method.diagnose(ivp, position.state, control.memory, position.interval(ivp), control.code)
        return results.Summary(control.code, cause, control.steps, control.attempts - control.steps, control.work)


def _updated(ivp: IVP, t: Array, y: Vector, jump: Array, event: Array, live: Array) -> Vector:
    """The state after the event's update, or else after the jump's."""
    actions = [(hook, t, event == i) for i, hook in enumerate(ivp.events.updates)] if ivp.events else []
    if ivp.jumps is not None:
        actions.append((ivp.jumps.action, get(ivp.jumps.order, jump), event < 0))
    if all(hook is None for hook, _, _ in actions):
        return y
    old = new = ivp.packing.unpack(y)
    for hook, x, wanted in actions:
        if hook is not None:  # Where it is not wanted, its derivative must not reach the state, even as 0 × NaN.
            safe = select(wanted & live, old, jax.lax.stop_gradient(ivp.packing.unpack(ivp.y0)))
            new = select(wanted & live, hook(ivp.field, x, safe), new)
    return ivp.packing.pack(new)
