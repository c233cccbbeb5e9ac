"""What adaptive steps hand on: the state, and the slopes around it.

The slopes stand for a polynomial, Σ_k nordsieck[k] θ^k, where θ is the time since the step's end, in steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, add, repeated, scale, subtract, zeros_like
from ..problem.ivp import Vector


class History(NamedTuple):
    y: Vector
    y_old: Vector
    """The state at the step's beginning."""
    slopes: Vector
    """Along a leading axis: the polynomial's values at the nodes, or its coefficients, as the method chooses."""

    @staticmethod
    def none(y: Vector, rows: int) -> "History":
        return History(y, y, repeated(zeros_like(y), rows))

    def at(self, integral: Vector, share: Array) -> Vector:
        """The state within the step, from the sum that `interpolation_weights` gives for this `share`."""
        return add(self.y, add(integral, scale(share, subtract(self.y, self.y_old))))


def interpolation_weights(terms: int, dt: Array, since: Array, share: Array) -> Array:
    """Weights of the Nordsieck coefficients, for the integral of the slopes from the step's end to a time `since` it.

    That integral misses the state at the step's beginning. `share` of the misfit is made up for: it is 0 at the
    step's end, and -1 at its beginning.
    """
    k = np.arange(terms)
    return (since * powers_of(since / jnp.where(dt == 0, 1, dt), terms) - share * dt * (-1.0) ** k) * (1 / (k + 1))


def powers_of(x: Array, count: int) -> Array:
    """1, x, x², ..."""
    return jnp.stack([jnp.ones_like(x), *(x**k for k in range(1, count))])
