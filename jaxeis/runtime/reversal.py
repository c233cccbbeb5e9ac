"""Reverse mode for a `Loop`, with a bounded number of its states in memory.

A short loop is undone from the tape that its forward run saved. A longer one is run again, a stretch at a time: a tape
holds one stretch, and a stack holds the states from which earlier ones start. Those are never mixed with states from
the forward run, whose code may round differently, and so take other steps.
"""

from collections.abc import Callable
from functools import cache, partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .arrays import Array, Tree, add, get, is_inexact, put, select, zeros_like
from .lanes import any_lane
from .machine import Ensemble, Machine, Tape
from .mesh import on_mesh, vary, varying_axes, while_loop

FEWEST_CHECKPOINTS, MOST_CHECKPOINTS = 16, 2048
_WORKING_BYTES, _DEEPEST_STACK = 2**23, 64
_FAR = 2**30


class Saved(NamedTuple):
    last: Tree
    """The last clock and control. The values are on the tape."""
    tape: Tape

    @staticmethod
    def of(now: Tree, tape: Tape) -> "Saved":
        return Saved((now[0][1], now[1]), tape)


def _slots(state: Tree, budget: int, most: int) -> int:
    size = sum(jax.core.max_dim(x.size, 1) * x.dtype.itemsize for x in jax.tree.leaves(state))
    return min(most, max(FEWEST_CHECKPOINTS, budget // size if isinstance(size, int) else 0))


def _room_for(tree: Tree, count: int) -> Tree:
    """`count` places, which hold anything until they are written."""

    def leaf(x: jax.Array) -> jax.Array:
        kind = (count, *x.shape), x.dtype
        if (
            not jax.config.values["jax_debug_nans"]
            and jax.typeof(x).sharding.mesh.empty
            and all(isinstance(n, int) for n in x.shape)
        ):
            return vary(
                jax.lax.platform_dependent(cpu=partial(jax.lax.empty, *kind), default=partial(jnp.zeros, *kind)),
                varying_axes(x),
            )
        return jnp.broadcast_to(x, (count, *x.shape))

    return jax.tree.map(leaf, on_mesh(tree))


def blank_tape(state: Tree, length: int) -> Tape:
    return Tape(jnp.int32(0), _room_for(jnp.int32(0), length), _room_for(state, length + 1))


def _lengths(first: Tree, checkpoints: int) -> tuple[int, int]:
    """Of the tape and of the stack, while the loop is undone."""
    slots = _slots(first[0], _WORKING_BYTES, checkpoints)
    stack = min(slots - slots // 2 if slots < 64 else slots // 4, _DEEPEST_STACK)
    return slots - stack, stack


def saved_tape(first: Tree, checkpoints: int, budget: int) -> Tape:
    """The one that a forward run fills. It is kept until the gradient is taken, for each solve in a `scan` too."""
    return blank_tape(first[0], min(_slots(first[0], budget, checkpoints) - 1, _lengths(first, checkpoints)[0]))


@cache
def _reach(slots: int) -> list[list[int]]:
    """[k][r]: the stretches that can be undone with k stored states, repeating none more than r times.

    Griewank's binomial bound (Optimization Methods and Software 1, 1992).
    """
    return [[min(comb(k + r, r), _FAR) for r in range(12)] for k in range(slots + 1)]


def _resumed(first: Tree, tape: Tape, saved: Saved | None) -> tuple[Tree, Tape]:
    """The last state and the whole tape, if the forward run could save them; else the first state."""
    if saved is None:
        return first, tape
    # A pass that did not move is written one place on, so a tape that is just full may have lost its last state.
    whole = saved.tape.length < len(saved.tape.phases)
    count = jnp.where(whole, saved.tape.length, 0)

    def copy(carry: Tree) -> Tree:
        return carry[0] + 1, put(carry[1], carry[0], get(saved.tape[1:], carry[0]))

    last = (get(saved.tape.states[0], count), saved.last[0]), saved.last[1]
    copied = while_loop(lambda c: c[0] <= count, copy, (jnp.int32(0), tape[1:]))[1]
    return select(whole, last, first), Tape(count, *copied)


def _walk(ensemble: Ensemble, checkpoints: int, saved: Saved | None, undo: Callable[..., Tree], result: Tree) -> Tree:
    """Fold `undo(tape, end, is_last, result)` over all stretches, from the last to the first."""
    first = ensemble.each(lambda machine: machine.enter())
    length, slots = _lengths(first, checkpoints)
    first, tape = _resumed(first, blank_tape(first[0], length), saved)
    reach = jnp.asarray(_reach(slots), jnp.int32)

    def stride(top: Array, distance: Array) -> Array:
        free = slots - 1 - top
        repeats = jnp.minimum((get(reach, free + 1) <= distance).sum(dtype=jnp.int32), reach.shape[1] - 1)
        binomial = jnp.where(free > 0, jnp.maximum(distance + 1 - get(get(reach, free), repeats), 1), _FAR)
        return jnp.where(distance < _FAR // 2, binomial, jnp.where(top < slots // 2, 1, _FAR))

    def stretch(carry: Tree) -> Tree:
        left, top, stack, tape, result = carry

        def again(carry: Tree) -> Tree:
            index, now, due, top, stack, tape = carry
            # Writing above the top every time is cheaper than a branch around the stack.
            stack, top = put(stack, top + 1, (index, now)), jnp.where(index == due, top + 1, top)
            due = jnp.where(index == due, index + stride(top, left - 1 - index), due)
            now, _, tape = ensemble.advance(now, None, tape)
            return index + 1, now, due, top, stack, tape

        index, now = get(stack, top)
        start = (index, now, index + stride(top, left - 1 - index), top, stack, tape)
        index, now, _, top, stack, tape = while_loop(lambda c: (c[0] < left) & ensemble.running(c[1][1]), again, start)
        top = top - (get(stack[0], top) == index - 1).astype(top.dtype)
        return index - 1, top, stack, tape, undo(tape, now, left == _FAR, result)

    bottom = on_mesh((jnp.int32(0), first))
    start = (jnp.int32(_FAR), jnp.int32(0), put(_room_for(bottom, slots + 1), 0, bottom), tape, result)
    return while_loop(lambda c: c[0] > 0, stretch, start)[-1]


class Reversal:
    """The cotangents of the arguments that are `moving`. Unless they are `timed`, clock and marks are constants."""

    def __init__(
        self, ensemble: Ensemble, moving: list[Array], arguments: Callable[[list[Array]], list[Array]], timed: bool
    ) -> None:
        self.ensemble, self.moving, self.arguments, self.timed = ensemble, moving, arguments, timed

    def _active(self, state: Tree) -> Tree:
        return smooth((state[0], state[1] if self.timed else None))

    def _back(self, function: Callable[..., Tree], bar: Tree, state: Tree, mark: Tree, *others: Tree) -> Tree:
        """The cotangents of the arguments, `state` and `mark`, through `function(machine, state, mark, *others)`.

        The lanes are mapped inside it, so that a parameter which they share gets one cotangent, and not one in each.
        """

        def mapped(moving: list[Array], *active: Tree) -> Tree:
            values = (*_filled((state, mark), active), *others)
            return smooth(self.ensemble.each(function, *values, args=self.arguments(moving)))

        return jax.vjp(mapped, self.moving, self._active(state), smooth(mark) if self.timed else None)[1](bar)

    def _unemit(self, name: str, rows_bar: Tree, before: Tree, after: Tree, bars: Tree, progress: Tree) -> Tree:
        """Take back the rows that a pass filled. `progress` is the count of those left, and the marks' cotangent."""
        each = self.ensemble.each

        def wanted(machine: Machine, count: Array, before: Tree) -> Array:
            outlet = machine.outlets[name]
            return (count > 0) & ~outlet.due(get(outlet.marks, count - 1), before)

        def last_row(machine: Machine, due: Array, count: Array, rows_bar: Tree) -> Tree:
            bar = get(rows_bar, count := count - due.astype(count.dtype))
            return count, get(machine.outlets[name].marks, count), select(due, bar, zeros_like(bar))

        def row(carry: Tree) -> Tree:
            due, bars, (count, marks_bar) = carry
            count, mark, bar = each(last_row, due, count, rows_bar)
            *gained, shift = self._back(lambda m, state, mark: m.outlets[name].value(mark, state), bar, after, mark)
            if shift is not None:
                marks_bar = each(lambda _, x, i, shift: put(x, i, get(x, i) + shift), marks_bar, count, shift)
            return each(wanted, count, before), add(bars, gained), (count, marks_bar)

        return while_loop(lambda c: any_lane(c[0]), row, (each(wanted, progress[0], before), bars, progress))[1:]

    def _undo(self, rows_bar: Tree, tape: Tape, carry: Tree) -> Tree:
        def one(i: int, carry: Tree) -> Tree:
            k, (bars, outlets), cache = carry[0] - 1, carry[1], carry[2]
            before, after, outlets = get(tape.states, k), get(tape.states, k + 1), dict(outlets)
            for name in self.ensemble.outlets[i]:
                bars, outlets[name] = self._unemit(name, rows_bar[name][1], before, after, bars, outlets[name])

            def replay(machine: Machine, state: Tree, _: None, after: Tree, cache: Tree) -> Tree:
                return self._active(machine.phases[i].replay(state, after, cache))

            cache = self.ensemble.each(lambda machine, *xs: machine.phases[i].prepare(*xs), after, cache)
            gained, state_bar, _ = self._back(replay, bars[1], before, None, after, cache)
            return k, ([add(bars[0], gained), state_bar], outlets), cache

        def at(i: int, carry: Tree) -> Array:
            return (carry[0] > 0) & (get(tape.phases, carry[0] - 1) == i)

        def sweep(carry: Tree) -> Tree:
            for i in reversed(range(len(self.ensemble.outlets))):
                carry = while_loop(partial(at, i), partial(one, i), carry)
            return carry

        return while_loop(
            lambda c: c[0] > 0,
            sweep if self.ensemble.outlets[1:] else partial(one, 0),
            (tape.length, carry, self.ensemble.blank_cache()),
        )[1]

    def pull(self, checkpoints: int, saved: Saved | None, result_bar: Tree, rows_bar: Tree) -> list[Array]:
        each = self.ensemble.each

        def opening(machine: Machine) -> Tree:
            marks = {name: smooth(x.marks) if self.timed else None for name, x in machine.outlets.items()}
            return self._active(machine.enter()[0]), marks

        def filled(machine: Machine, state: Tree) -> Tree:
            return {name: x.due(x.marks, state).sum(dtype=jnp.int32) for name, x in machine.outlets.items()}

        def undo(tape: Tape, end: Tree, is_last: Array, carry: Tree) -> Tree:
            bars = self._back(lambda m, state, _, control: m.leave(state, control), result_bar, end[0], None, end[1])
            bars, counts = select(
                is_last, (list(bars[:2]), each(filled, end[0])), (carry[0], {k: x[0] for k, x in carry[1].items()})
            )
            return self._undo(rows_bar, tape, (bars, {name: (counts[name], x[1]) for name, x in carry[1].items()}))

        (state, marks), pull_opening = jax.vjp(lambda xs: each(opening, args=self.arguments(xs)), self.moving)
        none = each(lambda _: jnp.int32(0))
        zeros = (
            [zeros_like(self.moving), zeros_like(state)],
            {name: (none, zeros_like(x)) for name, x in marks.items()},
        )
        (args_bar, state_bar), outlets = _walk(self.ensemble, checkpoints, saved, undo, zeros)
        return add(args_bar, pull_opening((state_bar, {name: bar for name, (_, bar) in outlets.items()}))[0])


def smooth(tree: Tree) -> Tree:
    """The leaves that can have a derivative, with None for the others."""
    return jax.tree.map(lambda x: x if is_inexact(x) else None, tree)


def _filled(tree: Tree, values: Tree) -> Tree:
    """`values`, with its gaps filled from `tree`."""
    return jax.tree.map(lambda new, old: old if new is None else new, values, tree, is_leaf=lambda x: x is None)
