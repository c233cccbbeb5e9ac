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
from .job import Job
from .state import Control, Position, value_at


def outlets(job: Job) -> dict[str, Outlet]:
    found = {}
    if job.marks is not None:
        found["ys"] = Outlet(job.marks, lambda mark, at: mark <= at[1].settled, partial(_row, job))
    if job.dense:
        found["dense"] = Outlet(
            jnp.arange(job.dense, dtype=jnp.int32), lambda i, at: i < at[1].pieces, partial(_piece, job)
        )
    if job.events is not None and job.events.recorded:
        numbers = jnp.arange(job.events.recorded, dtype=jnp.int32)
        found["events"] = Outlet(numbers, lambda i, at: i < at[1].occurrence.total, partial(_event, job))
    return found


def _row(job: Job, mark: Array, position: Position) -> Tree:
    system, y = job.system, value_at(job, position, mark)
    y = system.packing.unpack(jax.tree.map(with_value, select(mark == 0, system.y0, y), y))
    return y if job.save is None else job.save(system.field, system.span.time(mark), y)


def _piece(job: Job, _: Array, position: Position) -> Tree:
    clock = position[1]
    assert clock.began is not None
    series = dense.fit(partial(value_at, job, position), clock.began, clock.settled, len(job.stepper.nodes) + 2)
    return job.system.packing.unpack(series), clock.settled, ~clock.first | job.stepper.start_is_step


def _event(job: Job, _: Array, position: Position) -> Tree:
    system, clock = job.system, position[1]
    assert clock.occurrence is not None
    y = system.packing.unpack(value_at(job, position, clock.settled))
    return system.span.time(clock.settled), y, clock.occurrence.event


def result(job: Job, still: Job, position: Position, control: Control) -> Solution:
    (front, clock), stepper, span = position, job.stepper, job.system.span
    dt = span.direction * clock.size
    y, block = stepper.finish(front, dt)
    t, end, event = span.t1, span.t1, jnp.int32(-1)
    events: Array = jnp.int32(0)
    if clock.occurrence is not None:
        event, events = jnp.where(control.code == OK, clock.occurrence.event, -1), clock.occurrence.total
        y = select(event >= 0, value_at(job, position, jnp.where(event >= 0, clock.settled, clock.now)), y)
        t, end = (jnp.where(event >= 0, span.time(x), t) for x in (clock.settled, clock.now))
    evals, factorizations, failed = stepper.work(front, control.starts, control.tries)
    more = job.pace.work(control.memory)
    factorizations += more[1]
    evals += more[0] + control.starts * stepper.evals(True) + control.tries * stepper.evals(False)
    last, now = jax.lax.stop_gradient((front.y, clock.now))
    cause = still.pace.blame(
        still.system, control.memory, control.code, partial(still.system.slope, now, bounds=clock.bounds), last
    )
    code = first_failure((failed, Status.NEWTON_FAILED), before=job.code)
    y, block = map(job.system.packing.unpack, (y, block))
    found = (
        y,
        None,
        None,
        block,
        end + stepper.nodes * dt,
        dt,
        control.steps,
        evals,
        jnp.where(code == OK, cause, code),
    )
    return Solution(*found, t, event, events, factorizations)


def with_rows(job: Job, found: Solution, rows: dict[str, Tree]) -> Solution:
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

    system = job.system
    if "ys" in rows:
        found = replace(found, ys=rows["ys"][1] if job.events is None else reached(*rows["ys"]))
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
            _dense=dense.Dense(
                system.span.t0, system.span.direction, system.packing.unpack(system.y0), count, ends, series
            ),
        )
    return found
