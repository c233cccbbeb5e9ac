"""Which of a team's two schemes takes the next step."""

from dataclasses import dataclass

import jax.numpy as jnp

from ....runtime.arrays import Array
from ...problem.system import System
from ..estimate import Chooser, Estimate, Limit
from ..pace import Situation

_CURVATURES = (500.0, 900.0)
"""The companion takes over below the first, where accuracy is loose or no concern, until the second."""
_MISFIT = 4.0
"""How far the slopes may miss their step."""


@dataclass(frozen=True)
class TeamChoice(Chooser[Array]):
    """Its state is whether the companion is next.

    Beyond its stability region the leader's estimate has blind spots, which the misfit of the slopes has not.
    """

    def init(self, system: System) -> Array:
        return jnp.bool_(False)

    def choose(self, state: Array, situation: Situation, size: Array) -> Array:
        return state

    def update(self, state: Array, estimate: Estimate, error: Array) -> Limit[Array]:
        attempt = estimate.attempt
        dt = attempt.system.span.direction * attempt.size
        misfit = estimate.largest(lambda _, trial: estimate.stepper.misfit(trial.front, dt)) * (1 / _MISFIT**2)
        if attempt.first:
            return Limit(jnp.maximum(error, misfit), estimate.curvature < _CURVATURES[0] ** 2, state)
        unstable = (misfit > error) & (misfit > estimate.rounding)
        gentle = estimate.curvature < jnp.where(state, _CURVATURES[1] ** 2, _CURVATURES[0] ** 2)
        return Limit(jnp.maximum(error, misfit), gentle | unstable, state | unstable)
