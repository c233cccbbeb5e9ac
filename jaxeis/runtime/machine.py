"""What a differentiable loop runs: a state that changes in passes, and the outputs that it fills as it goes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from .arrays import Array, Tree, get, put, repeated, select, zeros_like
from .lanes import Lanes, any_lane
from .mesh import while_loop


class Outlet(NamedTuple):
    """An output whose rows are filled in order, each from the first state for which it is due."""

    marks: Array
    """One for each row, such as its time. Lanes are first here, and in what `value` returns."""
    due: Callable[[Array, Tree], Array]
    """Of a mark and a state. Once true, it stays true."""
    value: Callable[[Array, Tree], Tree]


class Phase(NamedTuple):
    """One kind of pass. It is repeated while any lane is ready for it, and must leave the other lanes as they are."""

    ready: Callable[[Tree], Array]
    """Of the control."""
    run: Callable[[Tree, Tree], tuple[Tree, Tree]]
    """From a state and a control to the next."""
    replay: Callable[[Tree, Tree], Tree]
    """The pass again, for reverse mode: from the state before it, making the choices seen in the state after it."""
    outlets: Sequence[str]
    """Those whose rows it can make due."""


class Machine(Protocol):
    """A state is a pair `(values, clock)`, and has derivatives. A control has none. In both, lanes are last."""

    lanes: Lanes
    phases: list[Phase]
    outlets: dict[str, Outlet]

    def enter(self) -> tuple[Tree, Tree]:
        """The first state and control."""

    def leave(self, state: Tree, control: Tree) -> Tree:
        """The result, with lanes first."""


def enter(machine: Machine) -> tuple[Tree, Tree]:
    """The first state and control; and for each outlet, the count of filled rows and the blank rows."""
    now, rows, each = machine.enter(), {}, machine.lanes.leading
    for name, (marks, due, value) in machine.outlets.items():
        blank = each(partial(repeated, count=marks.shape[-1]))(zeros_like(value(marks[..., 0], now[0])))
        rows[name] = (jnp.zeros_like(due(marks[..., 0], now[0]), jnp.int32), blank)
    return now, rows


def running(machine: Machine, control: Tree) -> Array:
    return any_lane(reduce(jnp.logical_or, (phase.ready(control) for phase in machine.phases)))


def advance(machine: Machine, now: Tree, rows: Tree, tape: Any = None) -> tuple[Tree, Tree, Any]:
    """Make passes to the end, or until `tape` is full of them. `rows` of None asks for no output."""

    def room(carry: Tree) -> Array:
        return tape is None or carry[2].count < len(tape.phases)

    def ready(phase: Phase, carry: Tree) -> Array:
        return any_lane(phase.ready(carry[0][1])) & room(carry)

    def one(i: int, phase: Phase, carry: Tree) -> Tree:
        now, (rows, tape) = phase.run(*carry[0]), carry[1:]
        if rows is not None:
            rows = rows | {
                name: _emit(machine.lanes, machine.outlets[name], now[0], *rows[name]) for name in phase.outlets
            }
        return now, rows, tape and tape.extended(i, now[0])

    def sweep(carry: Tree) -> Tree:
        for i, phase in enumerate(machine.phases):
            carry = while_loop(partial(ready, phase), partial(one, i, phase), carry)
        return carry

    first = (now, rows, tape and tape.begun(now[0]))
    return (
        sweep(first)
        if len(machine.phases) == 1
        else while_loop(lambda c: running(machine, c[0][1]) & room(c), sweep, first)
    )


def _emit(lanes: Lanes, outlet: Outlet, state: Tree, count: Array, rows: Tree) -> Tree:
    def look(count: Array) -> tuple[Array, Array]:
        mark = lanes.leading(get)(outlet.marks, count)
        return (count < outlet.marks.shape[-1]) & outlet.due(mark, state), mark

    def write(rows: Tree, count: Array, wanted: Array, new: Tree) -> Tree:
        return put(rows, count, select(wanted, new, get(rows, count)))

    def row(carry: Tree) -> Tree:
        (wanted, mark), count, rows = carry
        following = count + wanted.astype(count.dtype)
        return look(following), following, lanes.leading(write)(rows, count, wanted, outlet.value(mark, state))

    return while_loop(lambda c: any_lane(c[0][0]), row, (look(count), count, rows))[1:]
