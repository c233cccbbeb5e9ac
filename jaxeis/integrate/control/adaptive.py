"""Steps that meet a tolerance.

A step is planned as a share of what is left of its leg, and the share has no derivative. So a gradient is
that of the accepted steps, and it reaches the ends of the leg through its length.
"""

from math import log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, pin, scale, select, subtract, zeros_like
from ...runtime.lanes import any_lane
from ..output.failure import first_failure
from ..output.solution import Status
from ..steppers.protocol import Front, Slope, Trial
from ..steppers.team import Team
from . import choice, faint, sizing, spectrum
from .opening import first_size
from .pace import Stretch, Verdict
from .tolerance import Tolerance

_STIFF_BEND = 100.0
"""A step is held back by stability if the solution bends over it by less than this many tolerances."""
_RESTING_BEND = 10.0
"""Below this, the solution has come to rest."""


class Plan(NamedTuple):
    share: Array
    wide: Array | None
    """For a `Team`: whether its companion takes the step."""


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
    mode: spectrum.Mode
    looks: Array
    wide: Array | None
    signed: Tree
    """Which components have kept their sign, if the stepper reports rates."""


class Adaptive(NamedTuple):
    tolerance: Tolerance
    level: Array
    """The tolerance as one relative number."""
    max_dt: Array
    first_dt: Array | None

    def evals(self, memory: Memory) -> Array:
        return 2 * (self.first_dt is None) + memory.looks

    def prepare(self, system: Any, slope: Slope) -> tuple[Memory, Array]:
        squared, size, finite = self.tolerance.squared_norm(system.mean, system.y0), self.first_dt, jnp.bool_(True)
        if size is None:
            size, finite = first_size(system, slope, squared, system.stepper.start_power)
        code = first_failure(
            (~finite, Status.NOT_FINITE), (squared(_rounding(system.y0)) > 1, Status.TOLERANCE_TOO_SMALL)
        )
        size, zero, none = (
            jnp.minimum(size, self.max_dt),
            jnp.zeros_like(size, jnp.float32),
            jnp.zeros_like(size, jnp.int32),
        )
        mode = spectrum.Mode(
            jnp.full_like(size, jnp.inf), jnp.zeros_like(size), zeros_like(system.y0) if system.sensitive else None
        )
        wide = zero > 0 if isinstance(system.stepper, Team) else None
        signed = faint.first_signed(system.y0, size.ndim) if _is_known(system.stepper) else None
        return Memory(size, size, sizing.Try(zero, zero == 0, zero), zero, zero, none, mode, none, wide, signed), code

    def look(
        self, system: Any, memory: Memory, slope: Slope, y: Tree, stretch: Stretch, first: Array, live: Array
    ) -> Memory:
        """Now and then, find the fastest mode: to keep a derivative right, or to tell why the steps are short."""
        if system.field.modes == "none" or system.stepper.implicit and not system.sensitive:
            return memory
        if system.sensitive:
            due = live & (first | (memory.tries % 4 == 3))
        else:
            due = live & (memory.stiffness > 0.5) & (memory.tries % 128 == 63)

        def iterate() -> spectrum.Mode:
            return select(due, spectrum.iterate(system, slope, y, memory.mode.direction), memory.mode)

        mode = jax.lax.cond(any_lane(due), iterate, lambda: memory.mode)
        memory = memory._replace(mode=mode, looks=memory.looks + due)
        if not system.sensitive:
            return memory
        longest = self.stepper(system, memory).reach(self.level, mode.speed, mode.decay, stretch.now - stretch.origin)
        return memory._replace(size=jnp.where(longest > 0, jnp.minimum(memory.size, longest), memory.size))

    def plan(self, memory: Memory, stretch: Stretch, first: Array) -> Plan:
        """The share that equal steps of at most the chosen size would have. A start goes as far as it may."""
        left = stretch.goal - stretch.now
        count = left / jnp.where(left > 0, jnp.maximum(memory.size, _shortest(stretch.now)), 1)
        exact = first & (count > 2) | (self.first_dt is not None and memory.tries == 0)
        return Plan(1 / jnp.maximum(jnp.where(exact, count, jnp.ceil(count)), 1), memory.wide)

    def stepper(self, system: Any, plan: Plan | Memory) -> Any:
        return system.stepper if plan.wide is None else system.stepper.member(plan.wide)

    def place(self, plan: Plan, stretch: Stretch) -> tuple[Array, Array]:
        end = pin(jnp.where(plan.share == 1, stretch.goal, stretch.now + plan.share * (stretch.goal - stretch.now)))
        return end, end - stretch.now

    def arrives(self, plan: Plan) -> Array:
        return plan.share == 1

    def judge(
        self, system: Any, memory: Memory, old: Front, trial: Trial, stretch: Stretch, size: Array, first: Array
    ) -> Verdict:
        stepper, front = system.stepper, trial.front
        squared = self.tolerance.squared_norm(system.mean, old.y, front.y)
        rounding = pin(squared(_rounding(front.y)))
        error = squared(trial.error) + 0 * rounding  # That is NaN if the state has overflowed.
        if not stepper.inhibiting:  # The errors of all steps then add up.
            error = error / jnp.maximum(size / jnp.where(size > 0, system.span.length, 1), 1e-5) ** 2
        before, after = (scale(size, stepper.rate(x)) for x in (old, front))
        bend = pin(squared(select(first, scale(size, front.powers[1]), subtract(after, before))))
        member = self.stepper(system, memory)
        power = jnp.where(first, stepper.start_power, member.power).astype(jnp.float32)
        unstable = jnp.bool_(False)
        if memory.wide is not None:
            misfit = pin(squared(stepper.misfit(front, system.span.direction * size)))
            error, unstable = choice.checked(error, misfit, rounding)
        if memory.signed is not None:
            stable, moving = 0.9 * member.extents[0], bend > _RESTING_BEND**2
            overreach = faint.overreach(system, self.tolerance, memory.signed, trial, stable, moving)
            error = jnp.maximum(error, sizing.error_for(overreach, stepper.power))
        error = pin(error)
        finite, room = error < jnp.inf, sizing.room_for(error, power)

        # A jump in f can ask for a step below the spacing of the times. The shortest is then taken, if the
        # solution was calm before it, as it is not on the way into a singularity.
        stuck = (memory.size <= _shortest(stretch.now)) & ~(error <= 1)
        forced = stuck & finite & (squared(before) * self.level**2 < 1e-6)
        accepted, last = (error <= 1) | forced, memory.last
        restart = first & ~accepted | forced | stepper.restarts(self.level, first, room, ~last.accepted & ~accepted)

        after_start = jnp.where(restart & last.accepted, log(stepper.start_growth), jnp.float32(log(stepper.handover)))
        growth, guessed = jnp.where(first, after_start, log(stepper.growth)), first
        if stepper.implicit:  # Its starts can follow one another, and then have a trend like any steps.
            guessed &= ~accepted | ~restart | (room > growth) | (stretch.now == stretch.origin)
        usual = sizing.change_after_step(room, accepted, last, memory.stiffness, growth)
        change = pin(jnp.where(guessed, sizing.change_after_start(room, accepted, growth), usual))
        if _is_known(stepper):
            leap = sizing.leap(room, jnp.minimum(self.max_dt, stretch.goal - stretch.now) / size)
            timid = first & (stretch.now == stretch.origin) & (leap > 0) & (bend > 0)
            restart, change = restart | timid, jnp.where(timid, leap, change)
        opening = jnp.where(first & (error <= 1), sizing.next_opening(size, room, memory.opening), memory.opening)
        following = jnp.where(forced, opening, size * jnp.exp(change).astype(float))

        # At the edge of stability the error swings widely, so once there, a small one counts too.
        held = (bend < _STIFF_BEND**2) & ~first & (not stepper.implicit)
        held &= error > jnp.where(memory.stiffness > 0.3, 1e-14, 1e-6)
        stiffness = pin(0.98 * memory.stiffness + 0.02 * held.astype(jnp.float32))
        count = jnp.where(forced, memory.forced + 1, jnp.where(accepted, 0.98 * memory.forced, memory.forced))
        # Far too many steps to come, at a size that accuracy does not dictate: there is no need to take them.
        hopeless = (system.span.length - stretch.now > 10.0 * system.max_steps * size) & ~system.span.endless
        code = first_failure(
            (accepted & (rounding > 1), Status.TOLERANCE_TOO_SMALL),
            (stuck & ~finite, Status.NOT_FINITE),
            (stuck & ~forced, Status.STEP_TOO_SMALL),
            (count > 8, Status.CHATTER),
            (hopeless & (memory.tries > 500) & (stiffness > 0.9), Status.STIFF),
        )
        sizes = jnp.minimum(following, self.max_dt), jnp.minimum(opening, self.max_dt)
        last = sizing.Try(room, accepted, change)
        wide, signed = memory.wide, memory.signed
        if wide is not None:
            wide = choice.next_wide(wide, bend, unstable, accepted, first)
        if signed is not None:
            signed = select(accepted, faint.still_signed(self.tolerance, signed, old.y, front.y), signed)
        memory = Memory(*sizes, last, stiffness, count, memory.tries + 1, memory.mode, memory.looks, wide, signed)
        return Verdict(accepted, restart, code, memory)

    def resume(self, memory: Memory, leg: Array) -> Memory:
        # Where f is a polynomial, nothing else would keep steps near the size of the motion between events.
        size = jnp.where(leg > 0, jnp.minimum(memory.opening, 4 * leg), memory.opening)
        return memory._replace(size=size, opening=size)

    def blame(self, system: Any, memory: Memory, code: Array) -> Array:
        stuck = (code == Status.MAX_STEPS.value) | (code == Status.STEP_TOO_SMALL.value)
        held = (code == Status.STIFF.value) | stuck & (memory.stiffness > 0.6)
        chatter = memory.mode.speed * memory.size < 0.02
        return jnp.where(held, jnp.where(chatter, jnp.int32(Status.CHATTER.value), Status.STIFF.value), code)


def _is_known(stepper: Any) -> bool:
    """Whether it is explicit, with known coefficients. `learn` needs one start, and steps that accuracy alone chose."""
    return getattr(stepper, "extents", None) is not None


def _shortest(distance: Array) -> Array:
    info = jnp.finfo(distance.dtype)
    return jnp.maximum(2 * info.eps * distance, 1e3 * info.tiny)


def _rounding(y: Tree) -> Tree:
    return jax.tree.map(lambda x: float(jnp.finfo(x.dtype).eps) * x, y)
