"""Errors, and the orders that they show."""

from functools import reduce

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Scalar, Tree, all_finite, magnitude


def max_norm(tree: Tree) -> Array:
    """The largest magnitude in the tree, or NaN if anything in it is not finite."""
    sizes = (abs(leaf).max(initial=0).astype(float) for leaf in jax.tree.leaves(tree))
    return jnp.where(all_finite(tree), reduce(jnp.maximum, sizes), jnp.nan)


def fitted_order(dt: Array, error: Array, rounding: Array, ceiling: Scalar) -> Array:
    """The slope of log error against log dt; NaN if fewer than two points can be used.

    Points at or above `ceiling` have diverged. Points near `rounding` lie in round-off, and so do
    small ones that are no better than a longer step's, as a problem can magnify round-off.
    """
    dt = magnitude(dt)
    usable = (error < ceiling) & (error > 30 * rounding)
    longer = (dt[None, :] > dt[:, None]) & (error[None, :] < ceiling)
    gain = jnp.where(longer, error[None, :] / error[:, None] * dt[:, None] / dt[None, :], jnp.inf).min(1)
    usable &= (gain > 1) | (error > 1000 * rounding)
    x, y = jnp.log(dt), jnp.log(jnp.where(usable, error, 1))
    x = jnp.where(usable, x - jnp.where(usable, x, 0).sum() / usable.sum().astype(float), 0)
    return jnp.where(abs(x).max() > 1e-6, (x * y).sum() / (x * x).sum(), jnp.nan)
