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
"""Steps under suspicion between two looks at the Jacobian, each of which costs four evaluations. Looks in vain
make the wait longer."""
_FEWEST_LEFT = 40
_STIFF, _SURELY = 0.6, 2.5
"""Of the spectral radius times the step. At a loose tolerance any oscillation reaches the first."""
_SLOW = 0.1
"""So short of the second, the step must be less than this share of the solution's time scale."""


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
        due = (suspect >= jnp.minimum(_SUSPECT_STEPS + state.evals, 4 * _SUSPECT_STEPS)) & worthwhile

        def look() -> Array:
            f = partial(attempt.slope, jnp.zeros(()))
            reach = stiffness.estimate_spectral_radius(estimate.system, f, estimate.before) * attempt.size
            return due & (reach > jnp.where(jnp.sqrt(estimate.curvature) * level < _SLOW**2, _STIFF, _SURELY))

        stiff = state.stiff | rarely(due, look, state.stiff)
        found = Evidence(jnp.where(due, 0, suspect).astype(jnp.int32), stiff, state.evals + 4 * due.astype(jnp.int32))
        return Limit(error, found, found)

    def work(self, state: Evidence) -> tuple[Array, int]:
        return state.evals, 0
