"""Reverse mode for a `Loop`: each recorded pass is replayed under `jax.vjp`, from the last to the first."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from .arrays import Array, Tree, add, get, is_inexact, nan_unless, put, select, zeros_like
from .checkpoints import Room, walk_back
from .lanes import any_lane
from .machine import Ensemble, Machine, Tape
from .mesh import cond, while_loop


class Reversal:
    """The cotangents of the arguments that are `moving`. Unless those are `timed`, times and keys are constants.

    A name that ends in `bar` is a cotangent. `bars` is the pair of them for the moving arguments and for the state.
    """

    def __init__(
        self, ensemble: Ensemble, moving: list[Array], arguments: Callable[[list[Array]], list[Array]], timed: bool
    ) -> None:
        self.ensemble, self.moving, self.arguments, self.timed = ensemble, moving, arguments, timed

    def _active(self, state: Tree) -> Tree:
        """The part of a state that has a cotangent."""
        return smooth(state if self.timed else state._replace(**dict.fromkeys(state._fields[1:])))

    def _back(self, function: Callable[..., Tree], bar: Tree, state: Tree, key: Tree, *others: Tree) -> Tree:
        """The cotangents of the arguments, `state` and `key`, through `function(machine, state, key, *others)`.

        The lanes are mapped inside it, so that a parameter which they share gets one cotangent, and not one in each.
        """

        def mapped(moving: list[Array], *active: Tree) -> Tree:
            values = (*_filled((state, key), active), *others)
            return _like(bar, self.ensemble.each(function, *values, args=self.arguments(moving)))

        return jax.vjp(mapped, self.moving, self._active(state), smooth(key) if self.timed else None)[1](bar)

    def _unrecord(self, name: str, rows_bar: Tree, before: Tree, after: Tree, bars: Tree, progress: Tree) -> Tree:
        """Take back the rows that a pass filled. `progress` is the count of those left, and the keys' cotangent."""
        each = self.ensemble.each

        def wanted(machine: Machine, count: Array, before: Tree) -> Array:
            recorder = machine.recorders[name]
            return (count > 0) & ~recorder.due(get(recorder.keys, count - 1), before)

        def last_row(machine: Machine, due: Array, count: Array, rows_bar: Tree) -> Tree:
            bar = get(rows_bar, count := count - due.astype(count.dtype))
            return count, get(machine.recorders[name].keys, count), select(due, bar, zeros_like(bar))

        def row(carry: Tree) -> Tree:
            due, bars, (count, keys_bar) = carry
            count, key, bar = each(last_row, due, count, rows_bar)
            *gained, key_bar = self._back(lambda m, state, key: m.recorders[name].value(key, state), bar, after, key)
            if key_bar is not None:
                keys_bar = each(lambda _, x, i, more: put(x, i, get(x, i) + more), keys_bar, count, key_bar)
            return each(wanted, count, before), add(bars, gained), (count, keys_bar)

        return while_loop(lambda c: any_lane(c[0]), row, (each(wanted, progress[0], before), bars, progress))[1:]

    def _undo(self, rows_bar: Tree, tape: Tape, carry: Tree) -> Tree:
        """Undo the passes on a tape. `carry` is the `bars`, and each recorder's progress."""
        phases = range(len(self.ensemble.recorders))

        def one(i: int, carry: Tree) -> Tree:
            k, (bars, progress), cache = carry
            before, after, progress = tape.read(k - 1)[1], tape.read(k)[1], dict(progress)
            for name in self.ensemble.recorders[i]:
                bars, progress[name] = self._unrecord(name, rows_bar[name][1], before, after, bars, progress[name])

            def replay(machine: Machine, state: Tree, _: None, after: Tree, cache: Tree) -> Tree:
                return self._active(machine.phases[i].replay(state, after, cache))

            cache = self.ensemble.each(lambda machine, *xs: machine.phases[i].prepare(*xs), after, cache)
            gained, state_bar, _ = self._back(replay, bars[1], before, None, after, cache)
            return k - 1, ([add(bars[0], gained), state_bar], progress), cache

        def at(i: int, carry: Tree) -> Array:
            return (carry[0] > 0) & (tape.read(carry[0])[0] == i)

        def sweep(carry: Tree) -> Tree:
            for i in reversed(phases):
                carry = while_loop(partial(at, i), partial(one, i), carry)
            return carry

        first = (tape.length, carry, self.ensemble.blank_cache())
        return while_loop(lambda c: c[0] > 0, sweep if len(phases) > 1 else partial(one, 0), first)[1]

    def vjp(self, room: Room, saved: Tape | None, result_bar: Tree, rows_bar: Tree, reached: Array) -> list[Array]:
        """A lane is `reached` if any of its cotangents is not zero."""
        first = self.ensemble.each(lambda machine: machine.enter())
        walked = partial(self._walked, first, room, saved, result_bar, rows_bar, reached)
        if not self.ensemble.has_shortcut:
            return walked()
        attempt = partial(self._through_shortcut, first[1], result_bar)
        served, bars = self.ensemble.by_shortcut(first[1], attempt, zeros_like(self.moving))
        return cond(served, lambda: bars, walked)

    def _through_shortcut(self, control: Tree, result_bar: Tree) -> tuple[Tree, list[Array]]:
        """The control after it, and the arguments' cotangents if that was the only pass."""

        def one_pass(machine: Machine, control: Tree) -> tuple[Tree, Tree]:
            assert machine.shortcut is not None
            state, control = machine.shortcut.run(machine.enter()[0], control)
            return _like(result_bar, machine.leave(state)), control

        _, pull, control = jax.vjp(
            lambda xs: self.ensemble.each(one_pass, control, args=self.arguments(xs)), self.moving, has_aux=True
        )
        return control, pull(result_bar)[0]

    def _walked(
        self, first: Tree, room: Room, saved: Tape | None, result_bar: Tree, rows_bar: Tree, reached: Array
    ) -> list[Array]:
        each = self.ensemble.each

        def opening(machine: Machine) -> Tree:
            keys = {name: smooth(x.keys) if self.timed else None for name, x in machine.recorders.items()}
            return self._active(machine.enter()[0]), keys

        def filled(machine: Machine, state: Tree) -> Tree:
            return {name: x.due(x.keys, state).sum(dtype=jnp.int32) for name, x in machine.recorders.items()}

        def nan_if_failed(machine: Machine, bar: Tree, control: Tree, reached: Array) -> Tree:
            """A second run can fail where the first did not. What it then gives must not pass for a gradient."""
            return jax.tree.map(lambda x: nan_unless(x, ~(machine.failed(control) & reached)), bar)

        def undo(tape: Tape, is_last: Array, control: Tree, carry: Tree) -> Tree:
            end, (bars, keys_bar) = tape.read(tape.length)[1], carry
            last_bars = self._back(lambda machine, state, _: machine.leave(state), result_bar, end, None)[:2]
            last_bars = (last_bars[0], each(nan_if_failed, last_bars[1], control, reached))
            progress = {name: (count, keys_bar[name]) for name, count in each(filled, end).items()}
            bars, progress = self._undo(rows_bar, tape, (select(is_last, list(last_bars), bars), progress))
            return bars, {name: bar for name, (_, bar) in progress.items()}

        (state, keys), pull_opening = jax.vjp(lambda xs: each(opening, args=self.arguments(xs)), self.moving)
        zeros = zeros_like(([self.moving, state], keys))
        (args_bar, state_bar), keys_bar = walk_back(self.ensemble, first, room, saved, undo, zeros)
        return add(args_bar, pull_opening((state_bar, keys_bar))[0])


def smooth(tree: Tree) -> Tree:
    """The leaves that can have a derivative, with None for the others."""
    return jax.tree.map(lambda x: x if is_inexact(x) else None, tree)


def _like(bar: Tree, tree: Tree) -> Tree:
    """The leaves of `tree` that have a cotangent in `bar`, with None for the others."""
    return jax.tree.map(lambda x, leaf: None if x is None else leaf, bar, tree, is_leaf=lambda x: x is None)


def _filled(tree: Tree, values: Tree) -> Tree:
    """`values`, with its gaps filled from `tree`."""
    return jax.tree.map(lambda new, old: old if new is None else new, values, tree, is_leaf=lambda x: x is None)
