"""Measuring the stiffness that holds explicit steps back."""

from collections.abc import Callable

import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, add, magnitude, pattern, scale, select, subtract
from ..problem.ivp import IVP, Vector

EVALS = 4
"""The cost of `spectral_radius`."""


def length(ivp: IVP, v: Vector) -> Array:
    return jnp.sqrt(ivp.mean([magnitude(x).astype(float) ** 2 for x in v]))


def difference_step(ivp: IVP, y: Vector) -> Array:
    """The `length` of a perturbation of `y` whose effect on `f` is linear, and yet above rounding."""
    return max(float(jnp.finfo(x.dtype).eps) for x in y) ** 0.5 * jnp.maximum(length(ivp, y), 1e-10)


def spectral_radius(ivp: IVP, f: Callable[[Vector], Vector], y: Vector, salt: Array) -> Array:
    """That of the Jacobian, by three steps of the power method. It uses differences, so `f` needs no derivative.

    Each `salt` begins with another direction, as one that lacks the fastest mode would miss it at every look.
    """
    nudge = difference_step(ivp, y)

    def iterate(carry: tuple[Vector, Vector], is_base: Array) -> tuple[tuple[Vector, Vector], Array]:
        base, v = carry
        found = f(add(y, scale(jnp.where(is_base, 0, nudge / jnp.maximum(length(ivp, v), 1e-30)), v)))
        change = subtract(found, base)
        return select(is_base, (found, v), (base, change)), length(ivp, change) / nudge

    speeds = mesh.scan(
        iterate, (y, [pattern(x, salt.astype(jnp.uint32) + i) for i, x in enumerate(y)]), jnp.arange(EVALS) == 0
    )[1]
    return jnp.sqrt(speeds[-1] * speeds[-2])
