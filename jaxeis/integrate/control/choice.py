"""Which of a team's two schemes takes the next step. Norms are squared, and in tolerances."""

import jax.numpy as jnp

from ...runtime.arrays import Array

_BENDS = (500.0, 900.0)
"""The companion takes over below the first bend, where accuracy is loose or no concern, until the second."""
_MISFIT = 4.0
"""How far the slopes may miss their step."""


def checked(error: Array, misfit: Array, rounding: Array) -> tuple[Array, Array]:
    """The error, and whether the step was unstable: the estimate then has blind spots, which the misfit has not."""
    misfit = misfit * (1 / _MISFIT**2)
    return jnp.maximum(error, misfit), misfit > jnp.maximum(error, rounding)


def next_wide(wide: Array, bend: Array, unstable: Array, accepted: Array, first: Array) -> Array:
    gentle = bend < jnp.where(wide & ~first, _BENDS[1] ** 2, _BENDS[0] ** 2)
    return jnp.where(accepted, gentle, wide) | unstable & ~first
