"""Visiting a loop's states in reverse, with a bounded number of them in memory."""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import mesh
from .arrays import Array, Tree, get, put, repeated

_FAR = 2**30


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """Whether any flag is set, in any lane of any `vmap`.

    A loop on this has one trip count for all lanes, so `vmap` need not mask its whole carry.
    """
    return jnp.any(flags)


@any_lane.def_vmap
def _any_lane_mapped(size: int, mapped: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(flags), False


@cache
def _reach(slots: int) -> np.ndarray:
    """[k, r]: how many passes can be undone with k stored states, repeating none more than r times.

    Griewank's binomial bound (Optimization Methods and Software 1, 1992).
    """
    return np.array([[min(comb(k + r, r), _FAR) for r in range(12)] for k in range(slots + 1)], np.int32)


def walk_backward(
    advance: Callable[[Tree], Tree],
    running: Callable[[Tree], Array],
    visit: Callable[[Tree, Tree], Tree],
    first: Tree,
    result: Tree,
    slots: int,
) -> Tree:
    """Fold `result = visit(state, result)` over a loop's states, from its last to `first`.

    States come from a stack of `slots` checkpoints. Up to `slots / 2` passes, each is computed once.
    """
    reach = jnp.asarray(_reach(slots))

    def stride(top: Array, distance: Array, measured: Array) -> Array:
        """Passes from the top checkpoint to the next one, when the state wanted lies `distance` ahead."""
        free = slots - 1 - top
        repeats = jnp.minimum((get(reach, free + 1) <= distance).sum(dtype=jnp.int32), reach.shape[1] - 1)
        binomial = jnp.where(free > 0, jnp.maximum(distance + 1 - get(get(reach, free), repeats), 1), _FAR)
        return jnp.where(measured, binomial, jnp.where(top < slots // 2, 1, _FAR))

    def undo_one(carry: Tree) -> Tree:
        left, top, stack, result = carry
        measured = left < _FAR  # The first sweep runs to the end, and so finds the loop's length.

        def forward(carry: Tree) -> Tree:
            index, state, due, top, stack = carry
            index, state = index + 1, advance(state)
            # Writing above the top every time is cheaper than a branch around the stack.
            stack = put(stack, top + 1, (index, state))
            top = jnp.where(index == due, top + 1, top)
            due = jnp.where(index == due, index + stride(top, left - 1 - index, measured), due)
            return index, state, due, top, stack

        index, state = get(stack, top)
        index, state, _, top, stack = mesh.while_loop(
            lambda carry: jnp.where(measured, carry[0] < left - 1, running(carry[1])),
            forward,
            (index, state, index + stride(top, left - 1 - index, measured), top, stack),
        )
        return index, jnp.where(get(stack[0], top) == index, top - 1, top), stack, visit(state, result)

    stack = repeated((jnp.int32(0), first), slots + 1)
    return mesh.while_loop(lambda carry: carry[0] > 0, undo_one, (jnp.int32(_FAR), jnp.int32(0), stack, result))[3]
