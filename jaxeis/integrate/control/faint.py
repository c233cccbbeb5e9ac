"""Keeping the sign of components that are too small for the tolerance to see.

A population far below `atol` adds nothing to the error estimate, so a step may outrun its decay or its growth, and
turn it negative. What it then grows into is wrong in every digit. Such a component shows itself by its rate,
`dt f / y`, at the first and the last entry of the block, and the step is held to what follows that rate.
"""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, cast
from ..steppers.protocol import Trial
from .tolerance import Tolerance

# Of rate times step. Past the first, a scheme's other roots overtake a decay that varies; past the second, the
# interpolant of a growth dips below zero.
_DECAY, _GROWTH = 0.7, 3.3
_MOST_UNKNOWNS = 64


def first_signed(y0: Tree, rank: int) -> Tree:
    """The components to watch; None for a large state. On a grid, a wave's far tail grows like a population."""
    size = sum(prod(x.shape[: x.ndim - rank]) for x in y0)
    return [x != 0 for x in y0] if isinstance(size, int) and size <= _MOST_UNKNOWNS else None


def _is_faint(rtol: Array, atol: Array, y: Array) -> Array:
    return abs(y) * cast(2.7 * jnp.sqrt(rtol), y.real) < cast(atol, y.real)


def still_signed(tolerance: Tolerance, signed: Tree, before: Tree, after: Tree) -> Tree:
    """Which components have kept one sign since they became faint. The others oscillate, or are noise."""

    def kept(rtol: Array, atol: Array, signed: Array, before: Array, after: Array) -> Array:
        return (signed | ~_is_faint(rtol, atol, before)) & ((before.real > 0) == (after.real > 0))

    return jax.tree.map(kept, *tolerance, signed, before, after)


def overreach(system: Any, tolerance: Tolerance, signed: Tree, trial: Trial, stable: Array, moving: Array) -> Array:
    """The step, over the longest that keeps every sign. `stable` is the scheme's limit for a decay.

    A decay at a constant rate is not coupled to anything, and nor does one matter once nothing is `moving`.
    """

    def share(rtol: Array, atol: Array, signed: Array, y: Array, end: Array, early: Array, late: Array) -> Array:
        if jnp.iscomplexobj(y):
            return jnp.zeros_like(y.real, jnp.float32)
        early, late = early.astype(jnp.float32), late.astype(jnp.float32)
        slower, faster = -jnp.maximum(early, late), -jnp.minimum(early, late)
        limit = jnp.where(faster < 1.0001 * slower, cast(stable, late), cast(jnp.minimum(stable, _DECAY), late))
        decay = jnp.where((faster < 1.7 * slower) & moving, slower / limit, 0)
        # A component that merely leaves zero has a rate that falls.
        growth = jnp.where(
            (early > 0) & (late > 0.95 * early) & (end * jnp.sign(y) > 2 * abs(y)), late * (1 / _GROWTH), decay
        )
        return jnp.where(signed & _is_faint(rtol, atol, y), growth, 0)

    return system.largest(jax.tree.map(share, *tolerance, signed, trial.front.before, trial.front.y, *trial.rates))
