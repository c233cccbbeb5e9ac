"""Steps that meet a tolerance.

A step is planned as a share of what is left of its leg, and the share has no derivative. So a gradient is
that of the accepted steps, and it reaches the ends of the leg through its length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, scale, select
from ...runtime.lanes import rarely
from ..output.failure import OK, first_failure
from ..output.solution import Status
from ..problem.system import Slope, State, System, static
from ..problem.tolerance import Accuracy, magnitudes
from ..steppers.protocol import AdaptiveStepper
from . import sizing, stiffness
from .estimate import Chooser, Estimate, Guard, rounding_of
from .opening import select_initial_step
from .pace import Attempt, Plan, Situation, Stretch, Verdict


class Memory(NamedTuple):
    size: Array
    """The step to try next."""
    opening: Array
    """The step to try after a jump or an event."""
    last: sizing.Try
    stiffness: Array
    """The share of recent steps that something other than accuracy held back."""
    forced: Array
    """A fading count of steps that were taken only because no shorter one exists."""
    tries: Array
    guards: list[Tree]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive:
    accuracy: Accuracy
    max_steps: int = static()
    guards: tuple[Guard[Tree], ...] = static(())
    chooser: Chooser[Tree] | None = static()
    """A guard that comes before those, and makes the stepper's choices."""
    least_growth: float = static(1.0)
    """A step that could grow by less stays as it is, where a change is costly."""
    watches_stiffness: bool = static(True)
    second_start: bool = static(False)
    """Whether a start that was far too short is followed by another, which costs less than growing."""
    has_jumps: bool = static(False)
    fine: bool = static(False)

    @property
    def _guards(self) -> tuple[Guard[Tree], ...]:
        return self.guards if self.chooser is None else (self.chooser, *self.guards)

    def work(self, memory: Memory) -> tuple[Array | int, Array | int]:
        spent = [guard.work(state) for guard, state in zip(self._guards, memory.guards)]
        return 2 * (self.accuracy.first_dt is None) + sum(x[0] for x in spent), sum(x[1] for x in spent)

    def prepare(self, system: System, stepper: AdaptiveStepper, slope: Slope) -> tuple[Memory, Array]:
        norm = self.accuracy.tolerance.squared_norm(system.mean, magnitudes(system.y0))
        size = self.accuracy.first_dt
        finite: Array = jnp.bool_(True)
        if size is None:
            size, finite = select_initial_step(system, slope, norm, stepper.start_power, self.has_jumps)
        code = first_failure(
            (~finite, Status.NOT_FINITE), (norm(rounding_of(system.y0)) > 1, Status.TOLERANCE_TOO_SMALL)
        )
        return self.fresh(system, jnp.minimum(size, self.accuracy.max_dt)), code

    def fresh(self, system: System, size: Array) -> Memory:
        zero, states = jnp.float32(0), [guard.init(system) for guard in self._guards]
        return Memory(size, size, sizing.Try(zero, zero == 0, zero), zero, zero, jnp.int32(0), states)

    def shortest(self, stretch: Stretch) -> Array:
        info = jnp.finfo(stretch.now.dtype)
        return jnp.maximum(2 * info.eps ** (1.7 if self.fine else 1) * stretch.now, 1e3 * info.tiny)

    def plan(self, memory: Memory, situation: Situation) -> Plan:
        """The share that equal steps of at most the chosen size would have. A start goes as far as it may."""
        stretch, first = situation.stretch, situation.first
        count = stretch.left / jnp.maximum(memory.size, self.shortest(stretch))
        exact = first & (count > 2) | (self.accuracy.first_dt is not None and memory.tries == 0)
        share = 1 / jnp.clip(jnp.where(exact, count, jnp.ceil(count)), 1, 0.1 / jnp.finfo(count.dtype).tiny)
        return Plan(share, self.chooser and self.chooser.choose(memory.guards[0], situation, share * stretch.left))

    def place(self, plan: Plan, stretch: Stretch) -> tuple[Stretch, Array]:
        size, arrives = plan.extent * stretch.left, self.arrives(plan)
        if stretch.excess is None:
            end = jnp.where(arrives, stretch.goal, stretch.now + size)
            return stretch._replace(now=end), end - stretch.now
        end = jnp.where(arrives, stretch.goal, stretch.now + (size + stretch.excess))
        excess = jax.lax.stop_gradient(jnp.where(arrives, 0, size + stretch.excess - (end - stretch.now)))
        return stretch._replace(now=end, excess=excess), size

    def arrives(self, plan: Plan) -> Array:
        return plan.extent == 1

    def judge(self, memory: Memory, attempt: Attempt) -> Verdict:
        estimate = Estimate(self.accuracy, attempt)
        error, limits = estimate.error, []
        for guard, state in zip(self._guards, memory.guards):
            limits.append(limit := guard.update(state, estimate, error))
            error = limit.error
        accepted, log_ratio = error <= 1, sizing.log_step_ratio(error, estimate.power)
        resize = self._after_start if attempt.first else self._after_step
        restart, change, opening = resize(memory, estimate, accepted, log_ratio)
        following = Memory(
            jnp.minimum(attempt.size * jnp.exp(change).astype(float), self.accuracy.max_dt),
            opening,
            sizing.Try(log_ratio, accepted, change),
            stiffness.held_share(memory.stiffness, estimate, error) if self.watches_stiffness else memory.stiffness,
            jnp.where(accepted, 0.98 * memory.forced, memory.forced),
            memory.tries + 1,
            [select(accepted, limit.accepted, limit.rejected) for limit in limits],
        )
        verdict = Verdict(accepted, restart, ~(error < jnp.inf), first_failure(), following)
        stuck = (memory.size <= self.shortest(attempt.stretch)) & ~accepted
        troubled = stuck | (estimate.rounding > 1) | (following.stiffness > 0.9)
        return rarely(troubled, lambda: self._in_trouble(verdict, estimate, stuck), verdict)

    def _after_step(self, memory: Memory, estimate: Estimate, accepted: Array, log_ratio: Array) -> tuple[Array, ...]:
        """Whether to start again, the logarithm of the change of step, and the size of a later start."""
        stepper, last = estimate.stepper, memory.last
        change = sizing.change_after_step(log_ratio, accepted, last, memory.stiffness, log(stepper.growth))
        if self.least_growth > 1:
            change = jnp.where((change > -0.03) & (change < log(self.least_growth)) & accepted, 0, change)
        return stepper.restarts(False, log_ratio, ~last.accepted & ~accepted), change, memory.opening

    def _after_start(self, memory: Memory, estimate: Estimate, accepted: Array, log_ratio: Array) -> tuple[Array, ...]:
        stepper, last, (stretch, size) = (
            estimate.stepper,
            memory.last,
            (estimate.attempt.stretch, estimate.attempt.size),
        )
        restart, opens = ~accepted | stepper.restarts(True, log_ratio, ~last.accepted), stretch.now == stretch.origin
        growth = jnp.where(restart & last.accepted, log(stepper.start_growth), jnp.float32(log(stepper.handover)))
        change = sizing.change_after_start(log_ratio, accepted, growth)
        if self.second_start:
            leap = sizing.change_for_second_start(
                log_ratio, jnp.minimum(self.accuracy.max_dt, stretch.left) / jnp.where(size > 0, size, 1)
            )
            again = opens & (leap > 0) & (estimate.curvature > 0)
            restart, change = restart | again, jnp.where(again, leap, change)
        opening = jnp.minimum(sizing.next_opening(size, log_ratio, memory.opening), self.accuracy.max_dt)
        return restart, change, jnp.where(accepted, opening, memory.opening)

    def _in_trouble(self, verdict: Verdict, estimate: Estimate, stuck: Array) -> Verdict:
        memory, attempt, span = verdict.memory, estimate.attempt, estimate.system.span
        # A jump in f can ask for a step below the spacing of the times. The shortest is then taken, if the
        # solution was calm before it, as it is not on the way into a singularity.
        motion = estimate.norm(scale(attempt.size, estimate.stepper.rate(attempt.before)))
        forced = stuck & ~verdict.undefined & (motion * self.accuracy.level**2 < 1e-6)
        accepted, count = verdict.accepted | forced, memory.forced + forced.astype(jnp.float32)
        # Far too many steps to come, at a size that accuracy does not dictate: there is no need to take them.
        hopeless = (span.length - attempt.stretch.now > 10.0 * self.max_steps * attempt.size) & ~span.endless
        code = first_failure(
            (accepted & (estimate.rounding > 1), Status.TOLERANCE_TOO_SMALL),
            (stuck & verdict.undefined, Status.NOT_FINITE),
            (stuck & ~forced, Status.STEP_TOO_SMALL),
            (count > 8, Status.CHATTER),
            (hopeless & (memory.tries > 500) & (memory.stiffness > 0.9), Status.STIFF),
        )
        memory = memory._replace(
            size=jnp.where(forced, memory.opening, memory.size),
            last=memory.last._replace(accepted=accepted),
            forced=count,
        )
        return Verdict(accepted, verdict.restart | forced, verdict.undefined, code, memory)

    def resume(self, memory: Memory, leg: Array) -> Memory:
        # Where f is a polynomial, nothing else would keep steps near the size of the motion between events.
        size = jnp.where(leg > 0, jnp.minimum(memory.opening, 4 * leg), memory.opening)
        return memory._replace(size=size, opening=size)

    def blame(self, system: System, memory: Memory, code: Array, f: Callable[[State], State], y: State) -> Array:
        for guard, state in zip(self._guards, memory.guards):
            code = guard.blame(state, code)
        if not self.watches_stiffness:
            return code
        stuck = (code == Status.MAX_STEPS.value) | (code == Status.STEP_TOO_SMALL.value)
        held = (code == Status.STIFF.value) | stuck & (memory.stiffness > 0.6)

        def cause() -> Array:
            chatter = stiffness.estimate_spectral_radius(system, f, y) * memory.size < 0.02
            return first_failure(
                (held & chatter, Status.CHATTER), (held, Status.STIFF), before=jnp.where(held, OK, code)
            )

        return rarely(held, cause, code)
