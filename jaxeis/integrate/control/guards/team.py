"""Which of a team's two schemes takes the next step."""

from dataclasses import dataclass

import jax.numpy as jnp

from ....runtime.arrays import Array
from ...problem.system import System
from ..estimate import Chooser, Estimate, Limit
from ..pace import Situation

_CURVATURE, _FOR_EACH_POWER, _BACK = 500.0, 6.0, 1.8
"""A companion whose error goes with the sixth power of the step takes over below the first, where accuracy is loose or
no concern. Each power more multiplies that by the second. It hands back at the third times as much."""
_MISFIT = 4.0
"""How far the slopes may miss their step."""


@dataclass(frozen=True)
class TeamChoice(Chooser[Array]):
    """Its state is whether the companion is next.

    Beyond its stability region the leader's estimate has blind spots, which the misfit of the slopes has not.
    """

    power: int
    """The companion's."""

    def init(self, system: System) -> Array:
        return jnp.bool_(False)

    def choose(self, state: Array, situation: Situation, size: Array) -> Array:
        return state

    def update(self, state: Array, estimate: Estimate, error: Array) -> Limit[Array]:
        attempt = estimate.attempt
        dt = attempt.system.span.direction * attempt.size
        misfit = estimate.largest(lambda _, trial: estimate.stepper.misfit(trial.front, dt)) * (1 / _MISFIT**2)
        least = _CURVATURE * _FOR_EACH_POWER ** (self.power - 6)
        if attempt.first:
            return Limit(jnp.maximum(error, misfit), estimate.curvature < least**2, state)
        unstable = (misfit > error) & (misfit > estimate.rounding)
        gentle = estimate.curvature < jnp.where(state, (_BACK * least) ** 2, least**2)
        return Limit(jnp.maximum(error, misfit), gentle | unstable, state | unstable)
