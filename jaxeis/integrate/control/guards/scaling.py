"""Guards that change what an error counts for. They have no state."""

from dataclasses import dataclass

import jax.numpy as jnp

from ....runtime.arrays import Array, magnitude
from ...problem.system import System
from ..estimate import Estimate, Guard, Limit

_NOISE, _MOST_NOISE = 300.0, 1e-4


@dataclass(frozen=True)
class PerUnitStep(Guard[None]):
    """For a scheme that does not inhibit its error: those of all steps then add up."""

    def init(self, system: System) -> None:
        return None

    def update(self, state: None, estimate: Estimate, error: Array) -> Limit[None]:
        size = estimate.attempt.size
        return Limit(
            error / jnp.maximum(size / jnp.where(size > 0, estimate.system.span.length, 1), 1e-5) ** 2, None, None
        )


@dataclass(frozen=True)
class TimeRounding(Guard[None]):
    """For an `f` that reads a time far from 0. Its rounding is noise in `f`, which no shorter step would remove."""

    def init(self, system: System) -> None:
        return None

    def update(self, state: None, estimate: Estimate, error: Array) -> Limit[None]:
        size, t0 = estimate.attempt.size, estimate.system.span.t0
        share = jnp.minimum(
            _NOISE * jnp.finfo(size.dtype).eps * magnitude(t0) / jnp.where(size > 0, size, 1), _MOST_NOISE
        )
        # In single precision the noise would pass for the tolerance at everyday times, where short steps still help.
        share = jnp.where(magnitude(t0) > 1e3 * estimate.system.span.length, share, 0)
        return Limit(error / jnp.maximum(share**2 * estimate.curvature, 1), None, None)
