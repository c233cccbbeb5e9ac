"""The fastest mode of the equation, by power iteration on its Jacobian.

The error estimate sees only modes that the solution holds. A derivative holds them all, even at an equilibrium.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, add, scale
from ..steppers.protocol import Slope


class Mode(NamedTuple):
    speed: Array
    """|λ|; NaN where it is not known."""
    decay: Array
    """-Re λ along the solve, or 0 for a mode that grows."""
    direction: Tree
    """Where the iteration stands, if it is to go on from there."""


def seed(y: Tree, rank: int) -> Tree:
    """A direction with no pattern that an equation would share. The last `rank` axes are lanes."""

    def scattered(leaf: Array, start: int) -> Array:
        shape = leaf.shape[: leaf.ndim - rank]
        index = jnp.arange(np.prod(shape, dtype=object), dtype=jnp.float32).reshape(shape + (1,) * rank)
        return jnp.zeros_like(leaf) + jnp.cos(2.4 * (index + start) ** 1.5).astype(leaf.dtype)

    return [scattered(leaf, i + 1) for i, leaf in enumerate(y)]


def iterate(system: Any, slope: Slope, y: Tree, direction: Tree) -> Mode:
    """Two more iterations, which cost one evaluation of `f` and two of its derivative."""
    if system.field.modes == "both":
        apply = jax.linearize(lambda y: slope(0.0, y), y)[1]
    else:  # The transpose has the same eigenvalues.
        pull = jax.vjp(lambda y: slope(0.0, y), y)[1]

        def apply(v: Tree) -> Tree:
            return pull(v)[0]

    def dot(a: Tree, b: Tree) -> Array:
        return system.mean(jax.tree.map(lambda a, b: (a * b.conj()).real.astype(float), a, b))

    def unit(v: Tree) -> tuple[Tree, Array]:
        length = jnp.sqrt(dot(v, v))
        return jax.tree.map(
            lambda x: jnp.where(length < jnp.inf, x, 0), scale(1 / jnp.where(length > 0, length, 1), v)
        ), length

    # A little of the seed lets a mode that has been iterated away come back.
    start = seed(y, len(system.lanes.shape))
    v = unit(start if direction is None else add(direction, scale(1e-3, start)))[0]
    w, first = unit(apply(v))
    u, second = unit(apply(w))
    speed, vw = jnp.sqrt(first * second), dot(v, w)
    # The two may be a pair of roots. Fitting J² v by v and J v gives their sum.
    apart = 1 - vw**2 > 1e-3
    real = jnp.where(apart, second * (dot(w, u) - vw * dot(v, u)) / jnp.where(apart, 2 * (1 - vw**2), 1), first * vw)
    decay = jnp.clip(-system.span.direction * real, 0, speed)
    return Mode(jnp.where(speed < jnp.inf, speed, jnp.nan), decay, None if direction is None else u)
