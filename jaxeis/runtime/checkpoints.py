"""Visiting a loop's passes backward, with a bounded number of its states in memory.

A short loop is undone from the tape that its forward run saved. A longer one is run again, a segment at a time: a tape
holds one segment, and a stack holds the checkpoints from which earlier ones start. These are never mixed with states
from the forward run, whose code may round differently, and so take other steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .arrays import Array, Tree, detached, get, put
from .lanes import least
from .machine import Ensemble, Tape
from .mesh import while_loop
from .records import Records

FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 16, 2048
_CACHED_BYTES = 2**21
"""Any number of states may fill this much, which a CPU's caches still hold."""
_MOST_BYTES = 2**28
"""Large states get room for a loop of usual length, which then runs again only once; but no more bytes than these."""
_DEEPEST_STACK = 64
_MORE_PASSES = 1.1
"""The second run of a loop may take so many times the passes of the first."""
_FAR = 2**30
"""More segments than any loop has. It stands for a number that is not known yet."""


class Room(NamedTuple):
    """How many states reverse mode may hold while it undoes a loop."""

    most: int
    usual: int
    """The passes of a loop of usual length."""


def _slots(state: Tree, budget: int, most: int) -> int:
    size = sum(jax.core.max_dim(x.size, 1) * x.dtype.itemsize for x in jax.tree.leaves(state))
    return min(most, max(FEWEST_CHECKPOINTS, budget // size if isinstance(size, int) else 0))


def _lengths(state: Tree, room: Room) -> tuple[int, int]:
    """Of the tape and of the stack, while the loop is undone."""
    slots = max(_slots(state, _CACHED_BYTES, room.most), _slots(state, _MOST_BYTES, min(room)))
    stack = min(slots - slots // 2 if slots < 32 else slots // 8 + 4, _DEEPEST_STACK)
    return slots - stack, stack


def saved_passes(state: Tree, room: Room, budget: int) -> int:
    """How many a forward run can save. They are kept until the gradient is taken, for each solve in a `scan` too."""
    return min(_slots(state, budget, room.most) - 1, _lengths(state, room)[0])


@cache
def _reach(slots: int) -> list[list[int]]:
    """[k][r]: the segments that can be undone with k checkpoints, repeating none more than r times.

    Griewank's binomial bound (Optimization Methods and Software 1, 1992).
    """
    return [[min(comb(k + r, r), _FAR) for r in range(12)] for k in range(slots + 1)]


def _copied(saved: Tape, tape: Tape) -> tuple[Array, Tape]:
    """Whether the forward run's tape holds all its passes; and the working `tape`, with those if so."""
    # A pass that did not move is written one place on, so a tape that is just full may have lost its last state.
    assert saved.records is not None and tape.records is not None
    whole, source = saved.has_room, saved.records.arrays
    count = jnp.where(whole, saved.length, 0)

    def copy(carry: Tree) -> Tree:
        return carry[0] + 1, put(carry[1], carry[0], get(source, carry[0]))

    arrays = while_loop(lambda c: c[0] <= count, copy, (jnp.int32(0), tape.records.arrays))[1]
    return whole, Tape(count, tape.room, replace(tape.records, arrays=arrays))


def _first_segment(passes: Array, length: int) -> Array:
    """The last segment is undone as it is recorded, and the others run again. So the first takes the odd passes."""
    expected = (passes.astype(jnp.float32) * _MORE_PASSES).astype(jnp.int32)
    return jnp.where(expected < length, length, expected % length + 1)


def walk_back(
    ensemble: Ensemble,
    first: Tree,
    room: Room,
    saved: Tape | None,
    undo: Callable[[Tape, Array, Tree, Tree], Tree],
    result: Tree,
) -> Tree:
    """Fold `undo(tape, is_last, control, result)` over all segments, from the last to the first.

    `first` is the first state and control. `control` is that at the segment's end if it had to run again, and else
    the first.
    """
    lane_axes = len(ensemble.axes)
    length, slots = _lengths(first[0], room)
    tape = Tape.blank(first[0], length, lane_axes)
    whole, tape = (jnp.bool_(False), tape) if saved is None or saved.records is None else _copied(saved, tape)
    odd = jnp.int32(length) if saved is None else _first_segment(saved.length, length)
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
            now, _, tape = ensemble.advance(
                now, None, tape._replace(room=jnp.where(index == 0, odd, jnp.int32(length)))
            )
            return index + 1, now, due, top, stack, tape

        def unfinished(carry: Tree) -> Array:
            return (carry[0] < left) & (ensemble.running(carry[1][1]) | (carry[0] == 0)) & ~whole

        stored, (state, control) = stack.read(top)
        now = (state, detached(control))  # It was stored in one array with the state, but must gain no derivative.
        index = least(stored)  # Stored beside the lanes' own numbers, it would seem to differ between them.
        start = (index, now, index + stride(top, left - 1 - index), top, stack, tape)
        index, now, _, top, stack, tape = while_loop(unfinished, again, start)
        top = top - (least(stack.read(top)[0]) == index - 1).astype(top.dtype)
        return index - 1, top, stack, tape, undo(tape, left == _FAR, now[1], result)

    bottom = (jnp.int32(0), first)
    start = (jnp.int32(_FAR), jnp.int32(0), Records.like(bottom, slots + 1, lane_axes).written(0, bottom), tape, result)
    return while_loop(lambda c: c[0] > 0, segment, start)[-1]
