"""What the loop gives: rows of output as it goes, and the `Solution` at its end."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, is_inexact, select, with_value
from ...runtime.machine import Outlet
from ..output import dense
from ..output.failure import OK, first_failure
from ..output.solution import Solution, Status
from ..system import System, View
from .state import Control, State, value_at


def outlets(system: View) -> dict[str, Outlet]:
    def numbers(count: int) -> Array:
        return system.each(lambda _: jnp.arange(count, dtype=jnp.int32), leading=True)

    found = {}
    if (marks := system.each(lambda one: one.marks, leading=True)) is not None:
        found["ys"] = Outlet(marks, lambda mark, state: mark <= state[1].settled, partial(_row, system))
    if system.dense:
        found["dense"] = Outlet(numbers(system.dense), lambda i, state: i < state[1].pieces, partial(_piece, system))
    if system.events is not None and system.events.recorded:
        found["events"] = Outlet(
            numbers(system.events.recorded), lambda i, state: i < state[1].events, partial(_event, system)
        )
    return found


def _row(system: View, mark: Array, state: State) -> Tree:
    def saved(one: System, mark: Array, y: Tree) -> Tree:
        y = system.packing.unpack(y)
        return y if one.save is None else one.save(one.field, one.span.time(mark), y)

    y = value_at(system, state, mark)
    return system.each(saved, mark, jax.tree.map(with_value, select(mark == 0, system.y0, y), y), leading=True)


def _piece(system: View, _: Array, state: State) -> Tree:
    clock = state[1]
    series = dense.fit(partial(value_at, system, state), clock.began, clock.settled, len(system.stepper.nodes) + 2)
    whole = ~clock.first | system.stepper.start_is_step
    return system.each(
        lambda _, x, *more: (system.packing.unpack(x), *more), series, clock.settled, whole, leading=True
    )


def _event(system: View, _: Array, state: State) -> Tree:
    clock = state[1]
    values = (system.span.time(clock.settled), value_at(system, state, clock.settled), clock.event)
    return system.each(lambda _, t, y, event: (t, system.packing.unpack(y), event), *values, leading=True)


def result(system: View, state: State, control: Control) -> Solution:
    (front, clock), stepper, span = state, system.stepper, system.span
    dt, none = span.direction * clock.size, jnp.zeros_like(control.code)
    y, block = stepper.finish(front, dt)
    t, end, event, events = span.t1, span.t1, none - 1, none
    if system.events is not None:
        event, events = jnp.where(control.code == OK, clock.event, -1), clock.events
        y = select(event >= 0, value_at(system, state, jnp.where(event >= 0, clock.settled, clock.now)), y)
        t, end = (jnp.where(event >= 0, span.time(x), t) for x in (clock.settled, clock.now))
    evals, factorizations, failed = stepper.work(front, control.starts, control.tries)
    evals += (
        system.pace.evals(control.memory) + control.starts * stepper.evals(True) + control.tries * stepper.evals(False)
    )
    code = first_failure((failed, Status.NEWTON_FAILED), before=system.code)
    code = jnp.where(code == OK, system.pace.blame(system.still(), control.memory, control.code), code)

    def gather(one: System, y: Tree, block: Tree, end: Array, fields: dict[str, Array]) -> Solution:
        y, block = map(system.packing.unpack, (y, block))
        return Solution(y, None, None, block, end + stepper.nodes * fields["dt"], **fields)

    fields = {
        "dt": dt,
        "steps": control.steps,
        "evals": evals,
        "code": code,
        "t": t,
        "event": event,
        "event_count": events,
        "factorizations": factorizations,
    }
    return system.each(gather, y, block, end, fields, leading=True)


def with_rows(system: System, found: Solution, rows: dict[str, Tree]) -> Solution:
    """`found` with the outlets' rows. Those that were never reached are NaN, and have no derivative."""

    def reached(count: Array, tree: Tree) -> Tree:
        def mask(x: Array) -> Array:
            filled = (jnp.arange(x.shape[0]) < count).reshape((-1,) + (1,) * (x.ndim - 1))
            return jnp.where(
                filled,
                x,
                jnp.nan if is_inexact(x) else jnp.full_like(x, -1 if jnp.issubdtype(x.dtype, jnp.signedinteger) else 0),
            )

        return jax.tree.map(mask, tree)

    if "ys" in rows:
        found = replace(found, ys=rows["ys"][1] if system.events is None else reached(*rows["ys"]))
    if "events" in rows:
        ts, ys, ids = reached(*rows["events"])
        found = replace(found, event_ts=ts, event_ys=ys, event_ids=ids)
    if "dense" in rows:
        count, (series, ends, whole) = rows["dense"]
        step_ts = reached(whole.sum(), system.span.time(ends[jnp.argsort(~whole, stable=True)]))
        step_ts = jnp.where(jnp.arange(len(ends)) == whole.sum() - 1, found.t, step_ts)
        found = replace(
            found,
            step_ts=step_ts,
            _dense=dense.Dense(system.span.t0, system.span.direction, system.y0, count, ends, series),
        )
    return found
