"""Finding out, on explicit steps, that implicit ones would be cheaper."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from ....runtime.arrays import Array
from ....runtime.lanes import rarely
from ...problem.system import System
from .. import stiffness
from ..estimate import Estimate, Guard, Limit

_GAIN = 3.0
"""An implicit step must promise to be this many times as long."""
_SUSPECT_STEPS = 14
"""Steps under suspicion between two looks at the Jacobian, each of which costs four evaluations."""
_FEWEST_LEFT = 40
_STIFF = 0.6
"""Of the spectral radius times the step."""


class Evidence(NamedTuple):
    suspect: Array
    """A count of steps that goes down again for those that accuracy limits."""
    stiff: Array
    evals: Array


@dataclass(frozen=True)
class DetectStiffness(Guard[Evidence]):
    """The solution is far smoother than the step can use, and the Jacobian's fastest mode explains why."""

    def init(self, system: System) -> Evidence:
        return Evidence(jnp.int32(0), jnp.bool_(False), jnp.int32(0))

    def update(self, state: Evidence, estimate: Estimate, error: Array) -> Limit[Evidence]:
        attempt, level = estimate.attempt, estimate.accuracy.level
        # The step is about √(curvature × level) of the solution's time scale, and one of order 6 could be level^(1/6).
        smooth = jnp.sqrt(estimate.curvature) < jnp.maximum(stiffness.CURVATURE, level ** (-2 / 3) / _GAIN**2)
        suspect = jnp.maximum(state.suspect + jnp.where(smooth & (error > 1e-12) | ~(error <= 1), 1, -1), 0)
        worthwhile = attempt.system.span.length - attempt.stretch.now > _FEWEST_LEFT * attempt.size
        due = (suspect >= _SUSPECT_STEPS) & worthwhile

        def look() -> Array:
            f = partial(attempt.slope, jnp.zeros(()))
            return due & (
                stiffness.estimate_spectral_radius(estimate.system, f, estimate.before) * attempt.size > _STIFF
            )

        stiff = state.stiff | rarely(due, look, state.stiff)
        found = Evidence(jnp.where(due, 0, suspect).astype(jnp.int32), stiff, state.evals + 4 * due.astype(jnp.int32))
        return Limit(error, found, found)

    def work(self, state: Evidence) -> tuple[Array, int]:
        return state.evals, 0
