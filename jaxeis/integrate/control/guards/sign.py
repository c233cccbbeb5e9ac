"""Keeping the sign of components that are too small for the tolerance to see.

A population far below `atol` adds nothing to the error estimate, so a step may outrun its decay or its growth, and
turn it negative. What it then grows into is wrong in every digit. Such a component shows itself by its rate,
`dt f / y`, at the first and the last entry of the block, and the step is held to what follows that rate.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from ....runtime.arrays import Array, Scalar, cast, magnitude
from ....runtime.lanes import rarely
from ...problem.system import State, System
from ...problem.tolerance import Tolerance
from ...steppers.varying import Varying
from .. import sizing
from ..estimate import Estimate, Guard, Limit

# Of rate times step. Past the first, a scheme's other roots overtake a decay that varies; past the second, the
# interpolant of a growth dips below zero.
_DECAY, _GROWTH = 0.7, 3.3
_RESTING_CURVATURE = 10.0
"""Below this, the solution has come to rest."""
MOST_UNKNOWNS = 64
"""On a grid, a wave's far tail grows like a population, and following it would double the steps."""


def is_negligible(tolerance: Tolerance, y: State) -> State:
    return [
        magnitude(x) * cast(2.7 * jnp.sqrt(rtol), x.real) < cast(atol, x.real) for rtol, atol, x in zip(*tolerance, y)
    ]


@dataclass(frozen=True)
class KeepSign(Guard[State]):
    """Its state is which components have kept one sign since they became negligible. Others oscillate, or are noise."""

    power: int
    """Of the step, in the error estimate."""
    growth: float = _GROWTH
    decays: bool = True
    """Whether they are watched too. An implicit step damps them as it should."""

    def init(self, system: System) -> State:
        return [x != 0 for x in system.y0]

    def update(self, state: State, estimate: Estimate, error: Array) -> Limit[State]:
        negligible = is_negligible(estimate.accuracy.tolerance, estimate.before)
        watched = [a & b for a, b in zip(state, negligible)]

        def limited() -> Array:
            return jnp.maximum(error, sizing.error_for(self._overreach(estimate, watched), self.power))

        signs = zip(state, negligible, estimate.before, estimate.after)
        kept = [(signed | ~small) & ((before.real > 0) == (after.real > 0)) for signed, small, before, after in signs]
        return Limit(rarely(estimate.system.any(watched), limited, error), kept, state)

    def _overreach(self, estimate: Estimate, watched: State) -> Array:
        """The step, over the longest that keeps every sign.

        A decay at a constant rate is not coupled to anything, and nor does one matter once nothing moves.
        """
        attempt, stepper = estimate.attempt, estimate.stepper
        stable: Scalar = _DECAY
        if self.decays:
            assert isinstance(stepper, Varying) and stepper.real_extent is not None
            stable = 0.9 * stepper.real_extent
        moving, dt = (
            (estimate.curvature > _RESTING_CURVATURE**2) & self.decays,
            estimate.system.span.direction * attempt.size,
        )

        def share(i: int) -> Array:
            y, end = estimate.before[i], estimate.after[i]
            if jnp.iscomplexobj(y):
                return jnp.zeros_like(y.real, jnp.float32)
            early, late = (
                (cast(dt, y) * slopes[i] / jnp.where(states[i] == 0, 1, states[i])).astype(jnp.float32)
                for states, slopes in attempt.trial.samples
            )
            slower, faster = -jnp.maximum(early, late), -jnp.minimum(early, late)
            limit = jnp.where(faster < 1.0001 * slower, cast(stable, late), cast(jnp.minimum(stable, _DECAY), late))
            decay = jnp.where((faster < 1.7 * slower) & moving, slower / limit, 0)
            # A component that merely leaves zero has a rate that falls.
            grows = (early > 0) & (late > 0.95 * early) & (end * jnp.sign(y) > min(2, 1 + self.growth / 2) * abs(y))
            return jnp.where(watched[i], jnp.where(grows, late * (1 / self.growth), decay), 0)

        return estimate.system.largest([share(i) for i in range(len(watched))])
