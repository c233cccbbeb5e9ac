"""Errors, and the orders that they show."""

from functools import reduce

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Scalar, Tree, all_finite, magnitude

_ROUND_OFF = 30
"""An error below so many roundings lies in round-off."""
_CLEAR = 1000
"""An error below so many roundings of the largest state may lie in it too, as a problem can magnify round-off."""
_SAME_SLOPE = 0.25
"""Slopes that differ by no more belong to one straight line."""


def max_norm(tree: Tree) -> Array:
    """The largest magnitude in the tree, or NaN if anything in it is not finite."""
    sizes = (abs(leaf).max(initial=0).astype(float) for leaf in jax.tree.leaves(tree))
    return jnp.where(all_finite(tree), reduce(jnp.maximum, sizes), jnp.nan)


def in_round_off(dt: Array, error: Array, rounding: Scalar, largest_rounding: Scalar) -> Array:
    """The errors near `rounding`, and the small ones that are no better than a longer step's."""
    dt = magnitude(dt)
    longer = (dt[None, :] > dt[:, None]) & (error[None, :] < jnp.inf)
    gain = jnp.where(longer, error[None, :] / error[:, None] * dt[:, None] / dt[None, :], jnp.inf).min(1)
    return (error <= _ROUND_OFF * rounding) | (gain <= 1) & (error <= _CLEAR * largest_rounding)


def asymptotic_points(dt: Array, error: Array, usable: Array, largest_rounding: Scalar) -> Array:
    """The usable points on the straight line through the two with the shortest steps.

    Where there is a choice, those two are well clear of round-off.
    """
    dt, error = jnp.abs(jax.lax.stop_gradient(dt)), jnp.where(usable, jax.lax.stop_gradient(error), 1)
    longer = usable[None, :] & (dt[None, :] > dt[:, None])
    neighbour, has_slope = jnp.where(longer, dt[None, :], jnp.inf).argmin(1), usable & longer.any(1)
    slopes = jnp.log(error[neighbour] / error) / jnp.where(has_slope, jnp.log(dt[neighbour] / dt), 1)
    clear = has_slope & (error > _ROUND_OFF * largest_rounding)
    finest = jnp.where(clear.any(), jnp.where(clear, dt, jnp.inf).argmin(), jnp.where(has_slope, dt, jnp.inf).argmin())
    bends = has_slope & (abs(slopes - slopes[finest]) > _SAME_SLOPE)
    longest = jnp.where(bends & (dt > dt[finest]), dt, jnp.inf).min()
    too_short = jnp.where(bends & (dt < dt[finest]), dt, 0).max()
    return usable & (dt <= longest) & (dt > too_short)


def fitted_order(dt: Array, error: Array, used: Array) -> Array:
    """The slope of log error against log dt; NaN if fewer than two step sizes are `used`."""
    x, y = jnp.log(magnitude(dt)), jnp.log(jnp.where(used, error, 1))
    x = jnp.where(used, x - jnp.where(used, x, 0).sum() / jnp.maximum(used.sum(), 1).astype(float), 0)
    is_line = abs(x).max() > 1e-6
    return jnp.where(is_line, (x * y).sum() / jnp.where(is_line, (x * x).sum(), 1), jnp.nan)
