"""Steps that meet a tolerance: place one, take it, and have it reviewed.

A step is placed as a fraction of what is left of its interval, and the fraction has no derivative. So a gradient is
that of the accepted steps, and it reaches the ends of the interval through its length.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, add, detached, scale, select, static, with_value, zeros_like
from ...runtime.lanes import any_lane
from ..control import failures, initial_step, newton, step_size
from ..control.attempt import Attempt, Norms, Stepper, rounding_of
from ..control.probe import Probe, Tangent
from ..control.review import ControlState, Verdict, review
from ..plan import Plan
from ..problem.ivp import IVP, Interval, Vector
from ..problem.status import OK
from ..problem.tolerance import magnitudes
from ..steps import linearization
from ..steps.adaptive_explicit import AdaptiveExplicit
from ..steps.adaptive_implicit import AdaptiveImplicit
from ..steps.block import shifted
from ..steps.history import History, resized
from ..steps.linearization import Linearization, Setup
from ..steps.records import StepInput, StepResult, Work
from .protocol import State, Step, StepRequest


class Choices(NamedTuple):
    """What was decided for a step. A field is None where the method has no such steps."""

    fraction: Array
    member: Array | None
    matrix: Linearization | None
    is_implicit: Array | None
    """Which kind took the step, if there are both."""


class Memory(NamedTuple):
    control: ControlState
    lost: Vector
    """What rounding took from the state in the last step. The next one makes up for it."""
    probe: Tangent | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AdaptiveSteps:
    """A `Method` whose values are a `History`. With both kinds of step, each lane changes between them by a start."""

    plan: Plan = static()
    explicit: AdaptiveExplicit | None = None
    implicit: AdaptiveImplicit | None = None
    probe: Probe | None = None
    start_is_step = start_interpolates = True

    @property
    def _steppers(self) -> list[Stepper]:
        return [x for x in (self.explicit, self.implicit) if x is not None]

    @property
    def _rows(self) -> int:
        """Those of the history, which both kinds of step share."""
        return max(x.terms for x in self._steppers)

    @property
    def nodes(self) -> Array:
        return self._steppers[0].nodes

    def init(self, ivp: IVP, interval: Interval) -> tuple[State, Memory, Array, Work]:
        ivp_, power = detached(ivp), self._steppers[0].start_power
        dt, code = initial_step.select_initial_step(ivp_, self.plan.tuning, detached(interval), power)
        control, zero = ControlState.first(ivp_, self.explicit, self.implicit, dt), jnp.zeros_like(dt)
        choices = Choices(
            fraction=zero,
            member=jnp.int32(0) if self.explicit else None,
            matrix=control.newton and control.newton.matrix,
            is_implicit=control.handover and control.handover.is_implicit,
        )
        step = Step(zero, zero, zero == 0, zero > 0, choices, zero if step_size.compensates_time(ivp) else None)
        state = State(mesh.vary(History.none(ivp.y0, self._rows), ivp.field.axes), step)
        memory = Memory(control, zeros_like(ivp.y0), self._restarted_probe(ivp, state, None, interval, code == OK))
        return state, memory, code, Work(initial_step.EVALS * (ivp.required_accuracy.first_dt is None))

    def attempt(
        self, ivp: IVP, state: State, memory: Memory, matrix: Setup | None, request: StepRequest
    ) -> tuple[State, Memory, Setup | None, Verdict]:
        if memory.control.handover is None:
            return self._attempt(self._steppers[0], ivp, state, memory, matrix, request)

        def by(stepper: Stepper, own: StepRequest, carry: Tree) -> Tree:
            """The lanes that are not live keep the verdict that they have."""
            due, state, memory, matrix, other = carry
            *found, verdict = self._attempt(stepper, ivp, state, memory, matrix, own)
            verdict = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), verdict, other)
            return due & False, *found, select(own.live, verdict, other)

        no, none, is_implicit = jnp.bool_(False), jnp.int32(0), memory.control.handover.is_implicit
        found = (state, memory, matrix, Verdict(no, no, no, none, Work(none, none)))
        for stepper in self._steppers:
            # This is a loop of one pass or none, which works in place where a branch would copy the matrix.
            own = request._replace(live=request.live & (is_implicit == (stepper is self.implicit)))
            found = mesh.while_loop(lambda carry: carry[0], partial(by, stepper, own), (any_lane(own.live), *found))[1:]
        return found

    def _attempt(
        self, stepper: Stepper, ivp: IVP, state: State, memory: Memory, matrix: Setup | None, request: StepRequest
    ) -> tuple[State, Memory, Setup | None, Verdict]:
        # What chooses and judges a step sees copies with no derivative, whose names end in an underscore.
        stepper_, probe_, ivp_, state_, request_ = detached((stepper, self.probe, ivp, state, request))
        choices = self._choices(stepper_, ivp_, state_, memory.control, request_)
        used = choices.matrix if stepper is self.implicit else None
        if used is not None and matrix is not None:
            matrix = linearization.set_up(ivp_, used, matrix, request.live)
        placed = _placed(state.step, choices, request)
        step = _input(state.step, placed, request, matrix)
        step_, (y, _, slopes) = detached(step), state_.values

        probed, tangent = None, memory.probe
        if probe_ is not None and tangent is not None:
            result, probed, tangent = probe_.follow(
                partial(self._take, stepper_, step_), ivp_, step_, y, slopes, tangent
            )
        if probe_ is None or not probe_.shares_step:
            result = self._take(stepper, step, ivp, (state.values.y, state.values.slopes))
        y_new, lost = shifted(state.values.y, add(result.increment, memory.lost))

        result_, y_new_ = detached((result, y_new))
        norm = ivp_.squared_norm(magnitudes(y, y_new_))
        norms, rounding = Norms.of(result_, norm), norm(rounding_of(y_new_))
        norms = norms if probed is None else jax.tree.map(jnp.maximum, norms, probed)
        norms = norms._replace(error=norms.error + 0 * rounding)  # NaN if the state has overflowed.
        motion = norm(scale(step_.dt, stepper_.rate(resized(slopes, stepper.terms))))
        attempt = Attempt(
            self.plan, ivp_, request_.interval, stepper_, step_, result_, y, y_new_, norm, norms, rounding, motion
        )
        verdict, control = review(attempt, memory.control, used)

        moved = request.live & verdict.accepted
        memory = Memory(select(request.live, control, memory.control), *select(moved, (lost, tangent), memory[1:]))
        return (
            select(moved, State(History(y_new, state.values.y, result.history), placed), state),
            memory,
            matrix,
            verdict,
        )

    def _choices(
        self, stepper: Stepper, ivp: IVP, state: State, control: ControlState, request: StepRequest
    ) -> Choices:
        left, is_implicit = _left(state.step, request.interval), isinstance(stepper, AdaptiveImplicit)
        fraction = step_size.next_fraction(ivp, control.size, state.step.t, left, request.starting)
        choices = state.step.choices._replace(
            fraction=fraction, is_implicit=control.handover and jnp.bool_(is_implicit)
        )
        if isinstance(stepper, AdaptiveExplicit):
            # The short start serves only where it ends the interval, as its history is too coarse to go on from.
            short = jnp.bool_(False) if control.short_dt is None else (fraction == 1) & (left <= control.short_dt)
            member = 0 if control.team is None else control.team.member
            return choices._replace(member=jnp.where(request.starting, short.astype(jnp.int32), member))
        assert control.newton is not None
        point = ivp.time(state.step.t, request.interval.bounds), state.values.y[0]
        shift = stepper.shift(ivp.span.direction * (fraction * left), request.starting)
        matrix = newton.next_matrix(ivp, self.plan.tuning, control.newton, *point, shift, request.starting)
        return choices._replace(matrix=matrix)

    def _take(self, stepper: Stepper, step: StepInput, ivp: IVP, values: tuple[Vector, Vector]) -> StepResult:
        result = stepper.take(ivp, step, values[0], resized(values[1], stepper.terms))
        return result._replace(history=resized(result.history, self._rows))

    def first_covers(self, ivp: IVP, memory: Memory) -> Array:
        """Whether the first attempt will be over the whole span."""
        return jnp.minimum(memory.control.size.dt, ivp.required_accuracy.max_dt) >= ivp.span.length

    def for_one_start(self) -> "AdaptiveSteps":
        """For a small system's first attempt, in straight-line code that JAX can differentiate."""
        assert self.explicit is not None
        probe = self.probe and replace(self.probe, shares_step=False)
        return replace(self, explicit=replace(self.explicit, only_starts=True), probe=probe)

    def replay(self, ivp: IVP, before: State, after: State, matrix: Setup | None, request: StepRequest) -> State:
        def by(stepper: Stepper, request: StepRequest) -> State:
            placed, y = _placed(before.step, detached(after.step.choices), request), before.values.y
            histories = (x.values._replace(slopes=resized(x.values.slopes, stepper.terms)) for x in (before, after))
            result = stepper.retake(ivp, _input(before.step, placed, request, matrix), *histories)
            return State(History(add(y, result.increment), y, resized(result.history, self._rows)), placed)

        if after.step.choices.is_implicit is None:
            return by(self._steppers[0], request)
        found = before
        for stepper in self._steppers:
            live = request.live & (after.step.choices.is_implicit == (stepper is self.implicit))
            taken = mesh.remade_cond(any_lane(live), partial(by, stepper, request._replace(live=live)), lambda: before)
            found = select(live, taken, found)
        return found

    def restart(self, ivp: IVP, state: State, y: Vector, interval: Interval) -> State:
        step = state.step._replace(t=interval.origin, t_error=zeros_like(state.step.t_error))
        return State(History.none(y, self._rows), step)

    def resume(self, ivp: IVP, state: State, memory: Memory, interval: Interval, live: Array, lasted: Array) -> Memory:
        control = memory.control._replace(size=memory.control.size.resumed(self.plan.tuning, lasted))
        return Memory(control, zeros_like(memory.lost), self._restarted_probe(ivp, state, memory.probe, interval, live))

    def _restarted_probe(
        self, ivp: IVP, state: State, last: Tangent | None, interval: Interval, live: Array
    ) -> Tangent | None:
        if self.probe is None:
            return None
        probe, ivp, values, interval = detached((self.probe, ivp, state.values, interval))
        return probe.restart(ivp, interval, values.y, values.slopes, last, live)

    def interpolate(self, ivp: IVP, state: State, t: Array) -> Vector:
        step, since = state.step, t - state.step.t
        if step.t_error is not None:  # The rounding of a time may be far more than the step.
            since = with_value(jnp.clip(since - step.t_error, -step.dt, 0), since)
        return self._interpolant(ivp, state)(ivp.span.direction * since)

    def _interpolant(self, ivp: IVP, state: State) -> Callable[[Array], Vector]:
        """The solution, as a function of the time since the last step's end."""
        dt, values = ivp.span.direction * state.step.dt, state.values

        def value(since: Array) -> Vector:
            found = [
                x.interpolate(values._replace(slopes=resized(values.slopes, x.terms)), dt, since)
                for x in self._steppers
            ]
            return found[0] if len(found) == 1 else select(state.step.choices.is_implicit, found[1], found[0])

        return value

    def final(self, values: History) -> Vector:
        return values.y

    def block(self, ivp: IVP, state: State) -> Vector:
        return jax.vmap(self._interpolant(ivp, state))(self.nodes * (ivp.span.direction * state.step.dt))

    def diagnose(self, ivp: IVP, state: State, memory: Memory, interval: Interval, code: Array) -> Array:
        """The best explanation of a failure with this `code`."""
        control, f = memory.control, partial(ivp.slope, state.step.t, bounds=interval.bounds)
        if self.explicit is not None:
            code = failures.blame_stiffness(self.plan, ivp, f, state.values.y, control.size, code)
        if control.newton is None:
            return code
        is_implicit = control.handover is None or control.handover.is_implicit
        return jnp.where(is_implicit, failures.blame_the_matrix(self.plan, control.newton.far_off_share, code), code)


def matrix_for(ivp: IVP, choices: Choices, last: Setup, live: Array) -> Setup:
    """The matrix of a step that is to be replayed."""
    assert choices.matrix is not None
    return linearization.set_up(
        ivp, choices.matrix, last, live if choices.is_implicit is None else live & choices.is_implicit
    )


def _left(last: Step, interval: Interval) -> Array:
    return interval.goal - last.t if last.t_error is None else interval.goal - last.t - last.t_error


def _placed(last: Step, choices: Choices, request: StepRequest) -> Step:
    """The step that follows the `last`."""
    dt, arrives, goal = choices.fraction * _left(last, request.interval), choices.fraction == 1, request.interval.goal
    if last.t_error is None:
        t = jnp.where(arrives, goal, last.t + dt)
        return Step(t, t - last.t, request.starting, arrives, choices)
    t = jnp.where(arrives, goal, last.t + (dt + last.t_error))
    lost = jax.lax.stop_gradient(jnp.where(arrives, 0, dt + last.t_error - (t - last.t)))
    return Step(t, dt, request.starting, arrives, choices, lost)


def _input(last: Step, step: Step, request: StepRequest, matrix: Setup | None) -> StepInput:
    dt = jnp.where(request.live, step.dt, 0)
    ratio = jnp.where(request.starting, 1, jax.lax.stop_gradient(dt / jnp.where(last.dt > 0, last.dt, 1)))
    return StepInput(
        last.t, dt, ratio, request.starting, request.live, request.interval.bounds, step.choices.member, matrix
    )
