"""Equal steps in the loop, which divide up each interval between jumps and events. Their control is a count."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, detached, select, stack, static
from ..control import instability
from ..control.instability import Growth, Point
from ..control.review import Verdict
from ..problem.ivp import IVP, Interval, StepSlope, Vector
from ..problem.status import OK, Status, first_failure
from ..steps.fixed_explicit import FixedExplicit, Front
from ..steps.linearization import Setup
from ..steps.records import Work
from .protocol import State, Step, StepRequest

_MOST_SLACK = 0.01
"""An interval that exceeds a whole number of steps by rounding alone, and by no more than this, takes no extra step."""


class Count(NamedTuple):
    block: Array
    """The number of the next block in its interval."""
    growth: Growth | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EqualSteps:
    """A `Method` whose values are a `Front`, and which has a `Count` as its memory."""

    stepper: FixedExplicit
    watched: bool = static(False)
    """Whether its steps may turn out unstable."""
    start_is_step = False

    @property
    def keeps_unstable(self) -> bool:
        """Traced coefficients may be in training, where the gradient of the states leads out of instability."""
        return self.stepper.tableau.facts is None

    @property
    def nodes(self) -> Array:
        return self.stepper.nodes

    @property
    def start_interpolates(self) -> bool:
        return self.stepper.start_interpolates

    def init(self, ivp: IVP, interval: Interval) -> tuple[State, Count, Array, Work]:
        zero, none = jnp.zeros_like(detached(ivp.span.length)), jnp.int32(0)
        step = Step(zero, zero, zero == 0, zero > 0, (none, zero))
        memory = Count(none, Growth.first(ivp, detached(interval.bounds)) if self.watched else None)
        return State(mesh.vary(self.stepper.idle(ivp.y0, zero), ivp.field.axes), step), memory, first_failure(), Work()

    def attempt(
        self, ivp: IVP, state: State, memory: Count, matrix: Setup | None, request: StepRequest
    ) -> tuple[State, Count, None, Verdict]:
        count, starts = detached(self._count(ivp, request.interval)), request.starting.astype(int)
        following = self._taken(ivp, state, (memory.block, count), request, mesh.cond)
        work, failed = self.stepper.work(starts, 1 - starts, detached(following.values.newton))
        blown, no = ivp.field.not_finite(detached(following.values.y)), jnp.bool_(False)
        code = first_failure((failed, Status.NEWTON_FAILED), (blown, Status.NOT_FINITE))
        moved = request.live & (code == OK)
        growth = memory.growth and self._watched(ivp, memory.growth, following, request, moved, blown)
        state, block = select(moved, (following, memory.block + 1), (state, memory.block))
        return state, Count(block, growth), None, Verdict(code == OK, no, no, code, work)

    def _watched(
        self, ivp: IVP, last: Growth, state: State, request: StepRequest, moved: Array, blown: Array
    ) -> Growth:
        ivp, stepper, (front, step), bounds = detached((ivp, self.stepper, state, request.interval.bounds))
        end = Point(step.t, front.y, bounds)
        return instability.watched(
            ivp, stepper, last, front, end, step.dt, moved & ~request.starting | request.live & blown
        )

    def judge(self, ivp: IVP, growth: Growth | None, code: Array) -> tuple[Array, Array | int]:
        """The true code of a run that ended with this one, and the evaluations that it took to tell."""
        return (code, 0) if growth is None else instability.judged(*detached((ivp, self.stepper, growth, code)))

    def _count(self, ivp: IVP, interval: Interval) -> Array:
        """The steps in this interval."""
        assert ivp.steps is not None
        if ivp.steps.longest is None:
            return jnp.asarray(ivp.steps.count, float)
        ratio = (interval.goal - interval.origin) / ivp.steps.longest
        slack = jnp.minimum(8 * jnp.finfo(ratio.dtype).eps * interval.goal / ivp.steps.longest, _MOST_SLACK)
        return jnp.maximum(jnp.ceil(ratio - self.stepper.tableau.lead - slack), 1)

    def _taken(
        self, ivp: IVP, state: State, choices: tuple[Array, Array], request: StepRequest, cond: Callable[..., Front]
    ) -> State:
        """The `choices` are the number of the block to step to, and that of the interval's last block."""
        (number, count), (origin, goal, _, bounds), stepper = choices, request.interval, self.stepper
        size, is_last = (goal - origin) / (count + stepper.tableau.lead), number >= count
        t = jnp.where(is_last, goal, origin + (number + stepper.tableau.lead) * size)
        step = Step(t, size, request.starting, is_last, choices)
        size = jnp.where(request.live, size, 0)  # So that f stays where it is defined.
        slope = StepSlope(ivp, state.step.t, size, bounds)
        dt, front = ivp.span.direction * size, state.values._replace(newton=stepper.no_iterations(size))
        arms = partial(stepper.begin, slope, front.y, dt), partial(stepper.advance, slope, front, dt)
        return State(cond(request.starting, *arms), step)

    def replay(self, ivp: IVP, before: State, after: State, matrix: Setup | None, request: StepRequest) -> State:
        # A lane that is not live must not step from a block that may be NaN.
        block = select(request.live, before.values.block, self.stepper.idle(before.values.y, before.step.dt).block)
        before = before._replace(values=before.values._replace(block=block))
        return self._taken(ivp, before, detached(after.step.choices), request, mesh.remade_cond)

    def restart(self, ivp: IVP, state: State, y: Vector, interval: Interval) -> State:
        return State(self.stepper.idle(y, state.step.dt), state.step._replace(t=interval.origin))

    def resume(self, ivp: IVP, state: State, memory: Count, interval: Interval, live: Array, lasted: Array) -> Count:
        growth = memory.growth and memory.growth.restarted(Point(interval.origin, state.values.y, interval.bounds))
        return Count(jnp.zeros_like(memory.block), growth)

    def interpolate(self, ivp: IVP, state: State, t: Array) -> Vector:
        way = ivp.span.direction
        return self.stepper.value(state.values, way * state.step.dt, way * (t - state.step.t))

    def final(self, values: Front) -> Vector:
        return self.stepper.final(values)

    def block(self, ivp: IVP, state: State) -> Vector:
        return stack(state.values.block.entries())
