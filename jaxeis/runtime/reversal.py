"""Reverse mode for a `Loop`, with a bounded number of its states in memory.

A tape holds one stretch of passes. A stack holds the states from which earlier stretches are run again.
"""

from collections.abc import Callable
from functools import cache, partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, Tree, add, get, is_inexact, put, repeated, select, zeros_like
from .lanes import any_lane
from .machine import Machine, advance, enter, running
from .mesh import while_loop
from .routine import Arrays

FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 16, 256
_BYTES = 2**24
_FAR = 2**30


class Tape(NamedTuple):
    count: Array
    phases: Array
    states: Tree
    """One more than `phases`: pass k leads from state k to state k + 1."""

    def begun(self, state: Tree) -> "Tape":
        return Tape(jnp.int32(0), self.phases, put(self.states, 0, state))

    def extended(self, phase: int, state: Tree) -> "Tape":
        return Tape(
            self.count + 1, put(self.phases, self.count, np.int32(phase)), put(self.states, self.count + 1, state)
        )


class Saved(NamedTuple):
    last: Tree
    stretches: Array
    tape: Tape
    stack: Tree


def blank(first: Tree, checkpoints: int) -> Saved:
    size = sum(jax.core.max_dim(x.size, 1) * x.dtype.itemsize for x in jax.tree.leaves(first))
    slots = min(checkpoints, max(FEWEST_CHECKPOINTS, _BYTES // size if isinstance(size, int) else 0))
    length = slots // 2 if slots < 64 else 3 * slots // 4
    tape = Tape(jnp.int32(0), jnp.zeros(length, jnp.int32), repeated(first[0], length + 1))
    return Saved(first, jnp.int32(0), tape, repeated((jnp.int32(0), first), slots - length + 1))


def record(machine: Machine, checkpoints: int) -> tuple[Saved, Tree]:
    """Run the loop, and keep the last stretch and the starts of the first ones. Also returns the outputs."""

    def stretch(carry: tuple[Saved, Tree]) -> tuple[Saved, Tree]:
        (now, index, tape, stack), rows = carry
        stack = put(stack, jnp.minimum(index, len(stack[0]) // 2), (index, now))
        now, rows, tape = advance(machine, now, rows, tape)
        return Saved(now, index + 1, tape, stack), rows

    first, rows = enter(machine)
    return while_loop(lambda c: running(machine, c[0].last[1]), stretch, (blank(first, checkpoints), rows))


@cache
def _reach(slots: int) -> list[list[int]]:
    """[k][r]: the stretches that can be undone with k stored states, repeating none more than r times.

    Griewank's binomial bound (Optimization Methods and Software 1, 1992).
    """
    return [[min(comb(k + r, r), _FAR) for r in range(12)] for k in range(slots + 1)]


def _walk(machine: Machine, saved: Saved, fresh: bool, close: Callable[..., Tree], undo: Callable[..., Tree]) -> Tree:
    """Fold `undo(tape, result)` over all stretches, from the last to the first, starting from `close(last)`.

    If `saved` is `fresh`, the loop has yet to be run. That is done here, so that its passes are compiled once.
    """
    slots = len(saved.stack[0]) - 1
    reach = jnp.asarray(_reach(slots), jnp.int32)

    def stride(top: Array, distance: Array) -> Array:
        free = slots - 1 - top
        repeats = jnp.minimum((get(reach, free + 1) <= distance).sum(dtype=jnp.int32), reach.shape[1] - 1)
        binomial = jnp.where(free > 0, jnp.maximum(distance + 1 - get(get(reach, free), repeats), 1), _FAR)
        return jnp.where(distance < _FAR // 2, binomial, jnp.where(top < slots // 2, 1, _FAR))

    def stretch(carry: Tree) -> Tree:
        left, taped, top, stack, tape, result = carry

        def again(carry: Tree) -> Tree:
            index, now, due, top, stack, tape = carry
            # Writing above the top every time is cheaper than a branch around the stack.
            stack, top = put(stack, top + 1, (index, now)), jnp.where(index == due, top + 1, top)
            due = jnp.where(index == due, index + stride(top, left - 1 - index), due)
            now, _, tape = advance(machine, now, None, tape)
            return index + 1, now, due, top, stack, tape

        index, now = get(stack, top)
        first = (jnp.where(taped, left, index), now, index + stride(top, left - 1 - index), top, stack, tape)
        index, now, _, top, stack, tape = while_loop(lambda c: (c[0] < left) & running(machine, c[1][1]), again, first)
        result = undo(tape, select(left == _FAR, close(now), result) if fresh else result)
        return (
            index - 1,
            jnp.bool_(False),
            top - (get(stack[0], top) == index - 1).astype(top.dtype),
            stack,
            tape,
            result,
        )

    left = jnp.int32(_FAR) if fresh else saved.stretches
    top = jnp.clip(saved.stretches - 1, 0, (slots + 1) // 2)
    result = zeros_like(close(saved.last)) if fresh else close(saved.last)
    first = (left, jnp.bool_(not fresh), top, saved.stack, saved.tape, result)
    return while_loop(lambda c: c[0] > 0, stretch, first)[-1]


def pull(
    build: Callable[[Arrays], Machine],
    args: Arrays,
    timed: bool,
    checkpoints: int,
    leaves: Arrays,
    result_bar: Tree,
    rows_bar: Tree,
) -> Arrays:
    """The cotangents of `args`. Unless they are `timed`, the clock and the marks are constants."""
    machine = build(args)
    each = machine.lanes.leading
    saved = blank(machine.enter(), checkpoints)
    if leaves:
        saved = jax.tree.unflatten(jax.tree.structure(saved), leaves)

    def active(state: Tree) -> Tree:
        return smooth((state[0], state[1] if timed else None))

    def back(function: Callable[..., Tree], state: Tree, bar: Tree, mark: Array = None) -> Tree:
        """The cotangents of `args`, `state` and `mark`, through `function(machine, state, mark)`."""
        moving = (args, active(state), smooth(mark) if timed else None)
        return jax.vjp(lambda xs, *more: smooth(function(build(xs), *_filled((state, mark), more))), *moving)[1](bar)

    def unemit(name: str, before: Tree, after: Tree, carry: Tree) -> Tree:
        def look(count: Array) -> Tree:
            mark = each(get)(machine.outlets[name].marks, jnp.maximum(count - 1, 0))
            return (count > 0) & ~machine.outlets[name].due(mark, before), mark

        def row(carry: Tree) -> Tree:
            (wanted, mark), bars, count, marks_bar = carry
            count = count - wanted.astype(count.dtype)
            bar = each(lambda flag, x: select(flag, x, zeros_like(x)))(wanted, each(get)(rows_bar[name][1], count))
            *gained, shift = back(lambda m, state, mark: m.outlets[name].value(mark, state), after, bar, mark)
            if shift is not None:
                marks_bar = each(put)(marks_bar, count, each(get)(marks_bar, count) + shift)
            return look(count), add(bars, gained), count, marks_bar

        bars, outlets = carry
        _, bars, *rest = while_loop(lambda c: any_lane(c[0][0]), row, (look(outlets[name][0]), bars, *outlets[name]))
        return bars, outlets | {name: tuple(rest)}

    def undo(tape: Tape, carry: Tree) -> Tree:
        def one(i: int, carry: Tree) -> Tree:
            k, carry = carry[0] - 1, carry[1]
            before, after = get(tape.states, k), get(tape.states, k + 1)
            for name in machine.phases[i].outlets:
                carry = unemit(name, before, after, carry)
            (args_bar, state_bar), outlets = carry
            gained, state_bar, _ = back(lambda m, state, _: active(m.phases[i].replay(state, after)), before, state_bar)
            return k, ([add(args_bar, gained), state_bar], outlets)

        def at(i: int, carry: Tree) -> Array:
            return (carry[0] > 0) & (get(tape.phases, carry[0] - 1) == i)

        def sweep(carry: Tree) -> Tree:
            for i in reversed(range(len(machine.phases))):
                carry = while_loop(partial(at, i), partial(one, i), carry)
            return carry

        return while_loop(lambda c: c[0] > 0, sweep if machine.phases[1:] else partial(one, 0), (tape.count, carry))[1]

    def opening(args: Arrays) -> Tree:
        machine = build(args)
        return active(machine.enter()[0]), {
            name: smooth(x.marks) if timed else None for name, x in machine.outlets.items()
        }

    def close(last: Tree) -> Tree:
        bars = list(back(lambda m, state, _: m.leave(state, last[1]), last[0], result_bar)[:2])
        filled = {
            name: x.due(jnp.moveaxis(x.marks, -1, 0), last[0]).sum(0, jnp.int32) for name, x in machine.outlets.items()
        }
        return bars, {name: (count, zeros_like(marks[name])) for name, count in filled.items()}

    (_, marks), pull_opening = jax.vjp(opening, args)
    (args_bar, state_bar), outlets = _walk(machine, saved, not leaves, close, undo)
    return add(args_bar, pull_opening((state_bar, {name: bar for name, (_, bar) in outlets.items()}))[0])


def smooth(tree: Tree) -> Tree:
    """The leaves that can have a derivative, with None for the others."""
    return jax.tree.map(lambda x: x if is_inexact(x) else None, tree)


def _filled(tree: Tree, values: Tree) -> Tree:
    """`values`, with its gaps filled from `tree`."""
    return jax.tree.map(lambda new, old: old if new is None else new, values, tree, is_leaf=lambda x: x is None)
