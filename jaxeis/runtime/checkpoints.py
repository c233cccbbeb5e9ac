"""Visiting a loop's passes backward, with a bounded number of its states in memory.

A short loop is undone from the tape that its forward run saved. A longer one is run again, a segment at a time: a tape
holds one segment, and a stack holds the checkpoints from which earlier ones start. These are never mixed with states
from the forward run, whose code may round differently, and so take other steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import comb

import jax
import jax.numpy as jnp

from .arrays import Array, Tree, get, put
from .machine import Ensemble, Tape
from .mesh import while_loop
from .records import Records

FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 16, 2048
_CACHED_BYTES = 2**23
"""Any number of states may fill this much, which a CPU's caches still hold."""
_USUAL_STATES, _MOST_BYTES = 128, 2**28
"""Large states get room for a solve of usual length, which then runs again only once; but no more bytes than these."""
_DEEPEST_STACK = 64
_FAR = 2**30
"""More segments than any loop has. It stands for a number that is not known yet."""


def _slots(state: Tree, budget: int, most: int) -> int:
    size = sum(jax.core.max_dim(x.size, 1) * x.dtype.itemsize for x in jax.tree.leaves(state))
    return min(most, max(FEWEST_CHECKPOINTS, budget // size if isinstance(size, int) else 0))


def _lengths(state: Tree, checkpoints: int) -> tuple[int, int]:
    """Of the tape and of the stack, while the loop is undone."""
    slots = max(_slots(state, _CACHED_BYTES, checkpoints), _slots(state, _MOST_BYTES, min(checkpoints, _USUAL_STATES)))
    stack = min(slots - slots // 2 if slots < 32 else slots // 8 + 4, _DEEPEST_STACK)
    return slots - stack, stack


def saved_tape(state: Tree, lane_axes: int, checkpoints: int, budget: int) -> Tape:
    """The tape that a forward run fills. It is kept until the gradient is taken, for each solve in a `scan` too."""
    passes = min(_slots(state, budget, checkpoints) - 1, _lengths(state, checkpoints)[0])
    return Tape.blank(state, passes, lane_axes)


@cache
def _reach(slots: int) -> list[list[int]]:
    """[k][r]: the segments that can be undone with k checkpoints, repeating none more than r times.

    Griewank's binomial bound (Optimization Methods and Software 1, 1992).
    """
    return [[min(comb(k + r, r), _FAR) for r in range(12)] for k in range(slots + 1)]


def _copied(saved: Tape, tape: Tape) -> tuple[Array, Tape]:
    """Whether the forward run's tape holds all its passes; and the working `tape`, with those if so."""
    # A pass that did not move is written one place on, so a tape that is just full may have lost its last state.
    whole = saved.has_room
    count = jnp.where(whole, saved.length, 0)

    def copy(carry: Tree) -> Tree:
        return carry[0] + 1, put(carry[1], carry[0], get(saved.records.arrays, carry[0]))

    arrays = while_loop(lambda c: c[0] <= count, copy, (jnp.int32(0), tape.records.arrays))[1]
    return whole, Tape(count, replace(tape.records, arrays=arrays))


def walk_back(
    ensemble: Ensemble, checkpoints: int, saved: Tape | None, undo: Callable[[Tape, Array, Tree], Tree], result: Tree
) -> Tree:
    """Fold `undo(tape, is_last, result)` over all segments, from the last to the first."""
    first, lane_axes = ensemble.each(lambda machine: machine.enter()), len(ensemble.axes)
    length, slots = _lengths(first[0], checkpoints)
    tape = Tape.blank(first[0], length, lane_axes)
    whole, tape = (jnp.bool_(False), tape.begun(first[0])) if saved is None else _copied(saved, tape)
    reach = jnp.asarray(_reach(slots), jnp.int32)

    def stride(top: Array, distance: Array) -> Array:
        """The segments until the next checkpoint, with `distance` of them to go."""
        free = slots - 1 - top
        repeats = jnp.minimum((get(reach, free + 1) <= distance).sum(dtype=jnp.int32), reach.shape[1] - 1)
        binomial = jnp.where(free > 0, jnp.maximum(distance + 1 - get(get(reach, free), repeats), 1), _FAR)
        return jnp.where(distance < _FAR // 2, binomial, jnp.where(top < slots // 2, 1, _FAR))

    def segment(carry: Tree) -> Tree:
        left, top, stack, tape, result = carry

        def again(carry: Tree) -> Tree:
            index, now, due, top, stack, tape = carry
            # Writing above the top every time is cheaper than a branch around the stack.
            stack, top = stack.written(top + 1, (index, now)), jnp.where(index == due, top + 1, top)
            due = jnp.where(index == due, index + stride(top, left - 1 - index), due)
            now, _, tape = ensemble.advance(now, None, tape)
            return index + 1, now, due, top, stack, tape

        def unfinished(carry: Tree) -> Array:
            return (carry[0] < left) & ensemble.running(carry[1][1]) & ~whole

        index, now = stack.read(top)
        start = (index, now, index + stride(top, left - 1 - index), top, stack, tape)
        index, _, _, top, stack, tape = while_loop(unfinished, again, start)
        top = top - (stack.read(top)[0] == index - 1).astype(top.dtype)
        return index - 1, top, stack, tape, undo(tape, left == _FAR, result)

    bottom = (jnp.int32(0), first)
    start = (jnp.int32(_FAR), jnp.int32(0), Records.like(bottom, slots + 1, lane_axes).written(0, bottom), tape, result)
    return while_loop(lambda c: c[0] > 0, segment, start)[-1]
