"""What a differentiable loop runs: a state that changes in passes, and the outputs that it fills as it goes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from . import lanes
from .arrays import Array, Tree, get, put, repeated, select, zeros_like
from .lanes import Axis, any_lane
from .mesh import while_loop


class Outlet(NamedTuple):
    """An output whose rows are filled in order, each from the first state for which it is due."""

    marks: Array
    """One for each row, such as its time."""
    due: Callable[[Array, Tree], Array]
    """Of a mark and a state. Once true, it stays true."""
    value: Callable[[Array, Tree], Tree]


class Phase(NamedTuple):
    """One kind of pass. It is repeated while any lane is ready for it, and must leave the other lanes as they are."""

    ready: Callable[[Tree], Array]
    """Of the control."""
    run: Callable[[Tree, Tree, Tree], tuple[Tree, Tree, Tree]]
    """From a state, a control and a cache to the next."""
    replay: Callable[[Tree, Tree, Tree], Tree]
    """The pass again, for reverse mode: from the state before it, making the choices seen in the state after it."""
    prepare: Callable[[Tree, Tree], Tree]
    """From that later state and any cache, to the cache that `replay` takes."""
    outlets: Sequence[str]
    """Those whose rows it can make due."""


class Machine(Protocol):
    """For one lane. A state is a pair `(values, clock)`, and has derivatives. A control has none.

    Nor has a cache, which only saves work: it is never stored, and any earlier one will do.
    """

    phases: list[Phase]
    outlets: dict[str, Outlet]

    def enter(self) -> tuple[Tree, Tree]:
        """The first state and control."""

    def blank_cache(self) -> Tree: ...

    def moved(self, state: Tree) -> Array:
        """Whether the last pass changed the state."""

    def leave(self, state: Tree, control: Tree) -> Tree:
        """The result."""


class Tape(NamedTuple):
    """The passes that moved. If they are more than it can hold, `length` goes on, and the rest is of no use."""

    length: Array
    phases: Array
    states: Tree
    """One more than `phases`: pass k leads from state k to state k + 1."""

    def begun(self, state: Tree) -> "Tape":
        return Tape(jnp.zeros_like(self.length), self.phases, put(self.states, 0, state))

    def extended(self, phase: int, state: Tree, moved: Array) -> "Tape":
        phases, states = put(self.phases, self.length, jnp.int32(phase)), put(self.states, self.length + 1, state)
        return Tape(self.length + moved.astype(self.length.dtype), phases, states)


class Ensemble:
    """A machine in every lane. It is built anew for each use, from that lane's share of `args`."""

    def __init__(self, build: Callable[[list[Array]], Machine], args: Sequence[Array], axes: Sequence[Axis]) -> None:
        self.build, self.args, self.axes = build, list(args), axes
        self.outlets: list[Sequence[str]] = []
        """Those of each phase."""
        self.each(lambda machine: self.outlets.extend(phase.outlets for phase in machine.phases))

    def each(self, function: Callable[..., Tree], *values: Tree, args: Sequence[Array] | None = None) -> Tree:
        """`function(machine, *values)`."""
        args = self.args if args is None else args
        return lanes.each(self.axes, lambda args, *values: function(self.build(args), *values), args, *values)

    def enter(self) -> tuple[Tree, Tree]:
        """The first state and control; and for each outlet, the count of filled rows and the blank rows."""
        return self.each(_enter)

    def leave(self, now: Tree) -> Tree:
        return self.each(lambda machine, now: machine.leave(*now), now)

    def blank_cache(self) -> Tree:
        return self.each(lambda machine: machine.blank_cache())

    def running(self, control: Tree) -> Array:
        return any_lane(self.each(lambda m, c: reduce(jnp.logical_or, (phase.ready(c) for phase in m.phases)), control))

    def advance(self, now: Tree, rows: Tree, tape: Tape | None = None) -> tuple[Tree, Tree, Tape | None]:
        """Make passes to the end. With `rows` of None there is no output, and they stop when `tape` is full."""

        def room(carry: Tree) -> Array | bool:
            return rows is not None or carry[2].length < len(carry[2].phases)

        def ready(i: int, carry: Tree) -> Array:
            return any_lane(self.each(lambda m, c: m.phases[i].ready(c), carry[0][1])) & room(carry)

        def one(i: int, carry: Tree) -> Tree:
            now, rows, tape, cache = carry
            now, rows, cache, moved = self.each(partial(_run, i), now, rows, cache)
            return now, rows, tape and tape.extended(i, now[0], any_lane(moved)), cache

        def sweep(carry: Tree) -> Tree:
            for i in range(len(self.outlets)):
                carry = while_loop(partial(ready, i), partial(one, i), carry)
            return carry

        first = (now, rows, tape and tape.begun(now[0]), self.blank_cache())
        return (
            while_loop(lambda c: self.running(c[0][1]) & room(c), sweep, first) if self.outlets[1:] else sweep(first)
        )[:3]


def _enter(machine: Machine) -> tuple[Tree, Tree]:
    now, rows = machine.enter(), {}
    for name, (marks, due, value) in machine.outlets.items():
        blank = repeated(zeros_like(value(marks[0], now[0])), marks.shape[0])
        rows[name] = (jnp.zeros_like(due(marks[0], now[0]), jnp.int32), blank)
    return now, rows


def _run(i: int, machine: Machine, now: Tree, rows: Tree, cache: Tree) -> Tree:
    state, control = now
    state, control, cache = machine.phases[i].run(state, control, cache)
    now = state, control
    if rows is not None:
        rows = rows | {name: _emit(machine.outlets[name], now[0], *rows[name]) for name in machine.phases[i].outlets}
    return now, rows, cache, machine.moved(now[0])


def _emit(outlet: Outlet, state: Tree, count: Array, rows: Tree) -> Tree:
    def wanted(count: Array) -> Array:
        return (count < outlet.marks.shape[0]) & outlet.due(get(outlet.marks, count), state)

    def row(carry: Tree) -> Tree:
        due, count, rows = carry
        following, new = count + due.astype(count.dtype), outlet.value(get(outlet.marks, count), state)
        return wanted(following), following, put(rows, count, select(due, new, get(rows, count)))

    return while_loop(lambda c: any_lane(c[0]), row, (wanted(count), count, rows))[1:]
