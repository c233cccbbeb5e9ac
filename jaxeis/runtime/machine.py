"""What a differentiable loop runs: a state that changes in passes, and the outputs that it fills as it goes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from . import lanes
from .arrays import Array, Tree, get, put, repeated, select, zeros_like
from .lanes import Axis, any_lane, least, long_work
from .mesh import cond, while_loop
from .records import Records


class Recorder(NamedTuple):
    """An output whose rows are filled in order, each from the first state for which it is due."""

    keys: Array
    """One for each row, such as its time."""
    due: Callable[[Array, Tree], Array]
    """Of a key and a state. Once true, it stays true."""
    value: Callable[[Array, Tree], Tree]


class Phase(NamedTuple):
    """One kind of pass. It is repeated while any lane is ready for it, and must leave the other lanes as they are."""

    ready: Callable[[Tree], Array]
    """Of the control."""
    run: Callable[[Tree, Tree, Tree], tuple[Tree, Tree, Tree]]
    """From a state, a control and a cache to the next."""
    replay: Callable[[Tree, Tree, Tree], Tree]
    """The pass again, for reverse mode: from the state before it, making the choices seen in the state after it."""
    recorders: Sequence[str] = ()
    """The recorders whose rows it can make due."""
    prepare: Callable[[Tree, Tree], Tree] = lambda after, cache: cache
    """From the state after the pass and any cache, to the cache that `replay` takes."""


class Shortcut(NamedTuple):
    """For a loop with no recorders that may end after one pass. That pass then needs no tape, and no loop."""

    is_likely: Callable[[Tree], Array]
    """Of the first control. The shortcut is tried if this holds in every lane."""
    run: Callable[[Tree, Tree], tuple[Tree, Tree]]
    """From the first state and control to the next, as the loop would go, in code that JAX can differentiate."""


class Machine(Protocol):
    """The loop of one lane, which carries three things.

    The state has derivatives, and is recorded for reverse mode. It is a named tuple: its first field holds the values,
    and the others the time. The control decides what happens next, and has no derivative. The cache only saves work:
    it is never stored, and any earlier one will do.
    """

    phases: list[Phase]
    recorders: dict[str, Recorder]
    shortcut: Shortcut | None

    def enter(self) -> tuple[Tree, Tree]:
        """The first state and control."""

    def blank_cache(self) -> Tree: ...

    def moved(self, state: Tree) -> Array:
        """Whether the last pass changed the state."""

    def failed(self, control: Tree) -> Array:
        """Whether the loop has ended in a failure."""

    def leave(self, state: Tree) -> Tree:
        """The part of the result that has derivatives."""

    def summary(self, state: Tree, control: Tree) -> Tree:
        """The rest of it, which is integers."""


class Tape(NamedTuple):
    """The passes that moved. If they are more than it can hold, `length` goes on, and the rest is of no use."""

    length: Array
    room: Array
    """The passes that it may take."""
    records: Records | None
    """Record k holds a state, and the number of the phase that led to it from record k - 1."""

    @staticmethod
    def blank(state: Tree, passes: int, lane_axes: int) -> "Tape":
        """With a `state` of None, a tape that only counts."""
        records = None if state is None else Records.like((jnp.int32(0), state), passes + 1, lane_axes)
        return Tape(jnp.int32(0), jnp.int32(passes), records)

    @property
    def has_room(self) -> Array:
        return self.length < self.room

    def read(self, index: Array) -> tuple[Array, Tree]:
        assert self.records is not None
        phase, state = self.records.read(index)
        return least(phase), state  # Stored beside the lanes' own numbers, it would seem to differ between them.

    def begun(self, state: Tree) -> "Tape":
        return Tape(
            jnp.zeros_like(self.length), self.room, self.records and self.records.written(0, (jnp.int32(0), state))
        )

    def extended(self, phase: int, state: Tree, moved: Array) -> "Tape":
        records = self.records and self.records.written(self.length + 1, (jnp.int32(phase), state))
        return Tape(self.length + moved.astype(self.length.dtype), self.room, records)


class Ensemble:
    """A machine in every lane. It is built anew for each use, from that lane's share of `args`."""

    def __init__(self, build: Callable[[list[Array]], Machine], args: Sequence[Array], axes: Sequence[Axis]) -> None:
        self.build, self.args, self.axes = build, list(args), axes
        self.recorders: list[Sequence[str]] = []
        """The names of each phase's recorders."""
        self.has_shortcut = False

        def note(machine: Machine) -> None:
            self.recorders, self.has_shortcut = [x.recorders for x in machine.phases], machine.shortcut is not None

        self.each(note)

    def each(self, function: Callable[..., Tree], *values: Tree, args: Sequence[Array] | None = None) -> Tree:
        """`function(machine, *values)`. Any `args` take the place of the first of its own."""
        args = self.args if args is None else [*args, *self.args[len(args) :]]
        return lanes.each(self.axes, lambda args, *values: function(self.build(args), *values), args, *values)

    def enter(self) -> tuple[Tree, Tree]:
        """The first state and control; and for each recorder, the count of filled rows and the blank rows."""
        return self.each(_enter)

    def leave(self, now: Tree) -> Tree:
        return self.each(lambda machine, now: (machine.leave(now[0]), machine.summary(*now)), now)

    def blank_cache(self) -> Tree:
        return self.each(lambda machine: machine.blank_cache())

    def running(self, control: Tree) -> Array:
        return any_lane(self.each(lambda m, c: reduce(jnp.logical_or, (phase.ready(c) for phase in m.phases)), control))

    def by_shortcut(
        self, control: Tree, attempt: Callable[[], tuple[Tree, Tree]], otherwise: Tree
    ) -> tuple[Array, Tree]:
        """Whether the shortcut has ended every lane well. If so the result of its `attempt`, and else `otherwise`.

        `control` is the first, and `attempt` gives the next along with its result.
        """

        def tried() -> tuple[Array, Tree]:
            after, found = attempt()
            return ~self.running(after) & ~any_lane(self.each(lambda machine, x: machine.failed(x), after)), found

        unlikely = any_lane(~self.each(lambda machine, x: machine.shortcut.is_likely(x), control))
        served, found = cond(unlikely, lambda: (jnp.bool_(False), otherwise), tried)
        served = ~long_work(~served)
        return served, select(served, found, otherwise)

    def advance(self, now: Tree, rows: Tree, tape: Tape | None = None) -> tuple[Tree, Tree, Tape | None]:
        """Make passes to the end. With `rows` of None there is no output, and they stop when `tape` is full."""

        def room(carry: Tree) -> Array | bool:
            return rows is not None or carry[2].has_room

        def ready(i: int, carry: Tree) -> Array:
            return any_lane(self.each(lambda m, c: m.phases[i].ready(c), carry[0][1])) & room(carry)

        def one(i: int, carry: Tree) -> Tree:
            now, rows, tape, cache = carry
            now, rows, cache, moved = self.each(partial(_run, i), now, rows, cache)
            return now, rows, tape and tape.extended(i, now[0], any_lane(moved)), cache

        def sweep(carry: Tree) -> Tree:
            for i in range(len(self.recorders)):
                carry = while_loop(partial(ready, i), partial(one, i), carry)
            return carry

        first = (now, rows, tape and tape.begun(now[0]), self.blank_cache())
        if len(self.recorders) == 1:
            return sweep(first)[:3]
        return while_loop(lambda c: self.running(c[0][1]) & room(c), sweep, first)[:3]


def _enter(machine: Machine) -> tuple[Tree, Tree]:
    now, rows = machine.enter(), {}
    for name, (keys, due, value) in machine.recorders.items():
        blank = repeated(zeros_like(value(keys[0], now[0])), keys.shape[0])
        rows[name] = (jnp.zeros_like(due(keys[0], now[0]), jnp.int32), blank)
    return now, rows


def _run(i: int, machine: Machine, now: Tree, rows: Tree, cache: Tree) -> Tree:
    phase = machine.phases[i]
    state, control, cache = phase.run(*now, cache)  # type: ignore[call-arg]
    if rows is not None:
        rows = rows | {name: _record(machine.recorders[name], state, *rows[name]) for name in phase.recorders}
    return (state, control), rows, cache, machine.moved(state)


def _record(recorder: Recorder, state: Tree, count: Array, rows: Tree) -> Tree:
    def wanted(count: Array) -> Array:
        return (count < recorder.keys.shape[0]) & recorder.due(get(recorder.keys, count), state)

    def row(carry: Tree) -> Tree:
        due, count, rows = carry
        following, new = count + due.astype(count.dtype), recorder.value(get(recorder.keys, count), state)
        return wanted(following), following, put(rows, count, select(due, new, get(rows, count)))

    return while_loop(lambda c: any_lane(c[0]), row, (wanted(count), count, rows))[1:]
