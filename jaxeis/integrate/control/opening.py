"""A guess at the first step, from two evaluations: the solution's size, speed and curvature at `t0`."""

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, add, scale, subtract
from ..problem.system import Slope, State, System
from ..problem.tolerance import Norm

# Fractions of the span. They are no simple ones, with which a periodic input could keep in step.
_LONGEST, _BLIND = 0.2871, 0.001137


def select_initial_step(
    system: System, slope: Slope, squared: Norm, power: int, has_jumps: bool
) -> tuple[Array, Array]:
    """The step, and whether the slope at `t0` is finite. `slope` takes the distance from `t0`."""
    y0, span = system.y0, system.span
    length = jnp.where(span.endless, 1, span.length)

    def norm(tree: State) -> Array:
        return jnp.sqrt(squared(tree))

    f0 = slope(jnp.zeros_like(length), y0)
    size, speed = norm(y0), norm(scale(length, f0))
    probe = jnp.clip(0.01 * jnp.maximum(size, 1e3) / jnp.maximum(speed, 1), 1e9 * jnp.finfo(length.dtype).tiny, 1e-3)
    f1 = slope(probe * length, add(y0, scale(span.direction * probe * length, f0)))
    curvature = norm(scale(length, subtract(f1, f0))) / probe
    rate = 1 + curvature / (1 + speed + jnp.sqrt(size) * jnp.sqrt(curvature))
    amplitude = 1 + speed / rate + curvature / rate / rate
    guess = amplitude ** (-1 / power) / rate
    # A slope that does not change says nothing of what is to come, unless jumps have said where it will.
    blind = (curvature == 0) & (not has_jumps)
    guess = jnp.where(guess > 0, jnp.minimum(guess, jnp.where(blind, _BLIND, _LONGEST)), probe)
    return guess * length, system.mean(jax.tree.map(lambda x: abs(0 * x).astype(float), f0)) == 0
