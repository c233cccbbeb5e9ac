"""Steps that meet a tolerance.

A step is planned as a share of what is left of its stretch, and the share has no derivative. So a gradient is
that of the accepted steps, and it reaches the ends of the stretch through its length.
"""

from math import log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, add, pin, scale, subtract
from ..output.failure import first_failure
from ..output.solution import Status
from ..steppers.protocol import Front, Trial
from ..steppers.sums import row
from .pace import Stretch, Verdict
from .tolerance import Tolerance

_SHRINK, _GROWTH = log(0.2), log(1.4)
"""The limits on the logarithm of a step over the one before."""
_TARGET = 0.2
"""The fraction of the tolerance that a step aims at."""
_LONGEST_FIRST = 0.25
_STIFF_BEND = 100.0
"""A step is held back by stability if the solution bends over it by less than this many tolerances."""


class Memory(NamedTuple):
    """Logarithms are in float32, which is ample and much the faster."""

    size: Array
    """The step to try next."""
    room: Array
    """For the last accepted step: the logarithm of the change that would have met the target."""
    change: Array
    """The logarithm of `size` over that step."""
    rejected: Array
    stiffness: Array
    """The share of recent steps that stability held back."""


class Adaptive(NamedTuple):
    tolerance: Tolerance
    max_dt: Array

    def evals(self) -> int:
        return 2

    def prepare(self, system: Any) -> tuple[Memory, Array]:
        """The first step is guessed from the solution's size, speed and bend at `t0`."""
        y0, length = system.y0, system.span.length
        squared = self.tolerance.squared_norm(system.mean, y0)

        def norm(tree: Tree) -> Array:
            return jnp.sqrt(squared(tree))

        f0 = system.slope(jnp.zeros_like(length), y0)
        size, speed = norm(y0), norm(scale(length, f0))
        probe = jnp.clip(0.01 * jnp.maximum(size, 1) / jnp.maximum(speed, 1), 1e-7, 1e-3)
        f1 = system.slope(probe * length, add(y0, scale(system.span.direction * probe * length, f0)))
        bend = norm(scale(length / probe, subtract(f1, f0)))
        rate = 1 + bend / (1 + speed + jnp.sqrt(size * bend))
        amplitude = 1 + speed / rate + bend / rate**2
        guess = amplitude ** (-1 / self._power(system)) / rate
        guess = jnp.where(guess > 0, jnp.minimum(guess, _LONGEST_FIRST), probe)
        code = first_failure(
            (~(system.mean(jax.tree.map(lambda x: abs(0 * x).astype(float), f0)) == 0), Status.NOT_FINITE),
            (squared(_rounding(y0)) > 1, Status.TOLERANCE_TOO_SMALL),
        )
        zero = jnp.zeros_like(length, jnp.float32)
        return Memory(jnp.minimum(guess * length, self.max_dt), zero, zero, zero > 0, zero), code

    def _power(self, system: Any) -> int:
        return min(system.stepper.power, system.stepper.start.order)

    def plan(self, memory: Memory, stretch: Stretch, first: bool) -> Array:
        """The share that equal steps of at most the chosen size would have."""
        left = stretch.goal - stretch.now
        return 1 / jnp.maximum(jnp.ceil(left / jnp.where(left > 0, memory.size, 1)), 1)

    def place(self, plan: Array, stretch: Stretch, first: bool) -> tuple[Array, Array]:
        end = pin(jnp.where(plan == 1, stretch.goal, stretch.now + plan * (stretch.goal - stretch.now)))
        return end, end - stretch.now

    def arrives(self, plan: Array) -> Array:
        return plan == 1

    def judge(
        self, system: Any, memory: Memory, old: Front, trial: Trial, stretch: Stretch, size: Array, first: bool
    ) -> Verdict:
        front, squared = trial.front, self.tolerance.squared_norm(system.mean, old.y, trial.front.y)
        rounding = pin(squared(_rounding(front.y)))
        error = squared(trial.error) + 0 * rounding  # That is NaN if the state has overflowed.
        if not system.stepper.inhibiting:  # The errors of all steps then add up.
            error = error / jnp.maximum(size / jnp.where(size > 0, system.span.length, 1), 1e-5) ** 2
        error = pin(error)
        accepted, finite = error <= 1, error < jnp.inf
        logarithm = jnp.log(jnp.clip(jnp.where(finite, error, jnp.inf), 1e-36, 1e36).astype(jnp.float32))
        room = pin(
            (log(_TARGET) - 0.5 * logarithm)
            * jnp.where(first, 1 / self._power(system), jnp.float32(1 / system.stepper.power))
        )
        opening = jnp.where(accepted, jnp.minimum(room, _GROWTH), jnp.clip(room, log(0.05), log(0.8)))
        change = pin(jnp.where(first, opening, _change(room, accepted, memory)))
        bend = squared(scale(size, subtract(row(front.powers, 0), row(old.powers, 0))))
        # At the edge of stability the error swings widely, so once there, a small one counts too.
        held = ~first & (bend < _STIFF_BEND**2) & (error > jnp.where(memory.stiffness > 0.3, 1e-14, 1e-6))
        stiffness = pin(0.98 * memory.stiffness + 0.02 * held.astype(jnp.float32))
        following = jnp.minimum(size * jnp.exp(change).astype(float), self.max_dt)
        info = jnp.finfo(size.dtype)
        stalled = following < jnp.maximum(2 * info.eps * stretch.now, 1e3 * info.tiny)
        stalled &= ~accepted | (stretch.now < stretch.goal)
        code = first_failure(
            (accepted & (rounding > 1), Status.TOLERANCE_TOO_SMALL),
            (stalled & ~finite, Status.NOT_FINITE),
            (stalled, Status.STEP_TOO_SMALL),
            # Far too many steps to come, at a size that stability dictates: there is no need to take them.
            ((stiffness > 0.999) & (system.span.length - stretch.now > 10.0 * system.max_steps * size), Status.STIFF),
        )
        memory = Memory(following, room, change, ~accepted, stiffness)
        return Verdict(accepted, first & ~accepted, code, memory)

    def blame(self, system: Any, memory: Memory, code: Array) -> Array:
        stuck = (code == Status.MAX_STEPS.value) | (code == Status.STEP_TOO_SMALL.value)
        return jnp.where(stuck & (memory.stiffness > 0.6), Status.STIFF.value, code)


def _rounding(y: Tree) -> Tree:
    return jax.tree.map(lambda x: float(jnp.finfo(x.dtype).eps) * x, y)


def _change(room: Array, accepted: Array, before: Memory) -> Array:
    """The logarithm of the next step over this one."""
    cautious = before.rejected | ~accepted
    # Where the error is rising, the ideal step is taken to go on falling (Gustafsson's predictive
    # control), which saves the rejections on the way into a fast phase.
    trend = jnp.clip(room - before.room + before.change, log(0.6), 0)
    change = jnp.minimum(room, 0.7 * room) + jnp.where((room < before.room) & ~cautious, trend, 0)
    # At the edge of stability the error lags the step, and a brisk controller would swing about it.
    change = change * (1 - 0.9 * jnp.minimum(3 * before.stiffness, 1))
    # Part of a step's error comes from the longer step before it, so a rejection must shrink it further.
    change = jnp.where(accepted, change, 1.5 * room)
    return jnp.clip(change, _SHRINK, jnp.where(cautious, jnp.float32(0), _GROWTH))
