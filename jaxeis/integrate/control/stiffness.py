"""Noticing that stability, and not accuracy, holds the steps of an explicit scheme back."""

from collections.abc import Callable

import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, add, magnitude, pattern, scale, subtract
from ..problem.system import State, System
from .estimate import Estimate

CURVATURE = 100.0
"""A step is held back by stability if the solution curves over it by less than this many tolerances."""


def held_share(share: Array, estimate: Estimate, error: Array) -> Array:
    """The share of recent steps that something other than accuracy held back, after one more."""
    # At the edge of stability the error swings widely, so once there, a small one counts too.
    held = (estimate.curvature < CURVATURE**2) & (error > jnp.where(share > 0.3, 1e-14, 1e-6))
    return 0.98 * share + 0.02 * (held & (not estimate.attempt.first)).astype(share.dtype)


def estimate_spectral_radius(system: System, f: Callable[[State], State], y: State) -> Array:
    """By three steps of the power method, on differences: `f` need not have a derivative."""

    def length(v: State) -> Array:
        return jnp.sqrt(system.mean([magnitude(x).astype(float) ** 2 for x in v]))

    nudge = max(float(jnp.finfo(x.dtype).eps) for x in y) ** 0.5 * jnp.maximum(length(y), 1e-10)

    def iterate(carry: tuple[State, State], is_base: Array) -> tuple[tuple[State, State], Array]:
        base, v = carry
        found = f(add(y, scale(jnp.where(is_base, 0, nudge / jnp.maximum(length(v), 1e-30)), v)))
        base = [jnp.where(is_base, new, old) for new, old in zip(found, base)]
        change = subtract(found, base)
        return (base, [jnp.where(is_base, old, new) for new, old in zip(change, v)]), length(change) / nudge

    speeds = mesh.scan(iterate, (y, [pattern(x, i) for i, x in enumerate(y)]), jnp.arange(4) == 0)[1]
    return jnp.sqrt(speeds[-1] * speeds[-2])
