"""A known number of equal steps, as a `jax.lax.scan`. On a CPU it may be compiled to native code."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime import kernel, mesh, residuals, strides
from ...runtime.arrays import (
    Array,
    Scalar,
    Tree,
    detached,
    get,
    put,
    repeated,
    select,
    stack,
    take,
    with_value,
    zeros_like,
)
from ...runtime.backend import Preference
from ..control import instability
from ..control.instability import Growth, Point
from ..methods.equal import EqualSteps
from ..output.failure import with_failed_derivatives, with_failed_values
from ..output.solution import Solution
from ..problem.ivp import IVP, StepSlope, Vector
from ..problem.status import OK, Status, first_failure
from ..steps.fixed_explicit import FixedExplicit, Front


class Last(NamedTuple):
    """The last block that was sound, or -1; and its state. They are not computed unless they are read."""

    block: Array
    y: Vector


class _Grid:
    """The first block's earliest entry is at `t0`, and the last block's output entry at `t1`."""

    def __init__(self, ivp: IVP, stepper: FixedExplicit, watched: bool = False) -> None:
        assert ivp.steps is not None and ivp.steps.count is not None
        self.ivp, self.stepper, self.steps, self.lead = ivp, stepper, ivp.steps.count, stepper.tableau.lead
        self.watched = watched
        self.size = ivp.span.length / (jnp.asarray(self.steps, float) + self.lead)
        self.dt = ivp.span.direction * self.size
        self.is_large = stepper.layout == "looped"

    def _slope_after(self, steps: Scalar) -> StepSlope:
        return StepSlope(self.ivp, steps * self.size, self.size, recomputed=self.is_large)

    def begin(self) -> Front:
        return self.stepper.begin(self._slope_after(0.0), self.ivp.y0, self.dt)

    def advance(self, front: Front, n: Array) -> Front:
        """From block `n` to the next. Reverse mode computes the step again; or if `f` is large, one stage at a time."""

        def step(front: Front, n: Array) -> Front:
            return self.stepper.advance(self._slope_after(n.astype(float) + self.lead), front, self.dt)

        return (step if self.is_large else residuals.recomputed(step, self.ivp.field.function))(front, n)

    def repeat(
        self, first: Front, extra: Tree, visit: Callable[[Front, Array, Tree], Tree]
    ) -> tuple[Front, Tree, Last, Growth | None]:
        """All the steps. Each new block and its number are shown to `visit`, which carries `extra` along."""

        def step(carry: Tree) -> Tree:
            front, n, extra, last = carry
            front = self.advance(front, n)
            return front, n + 1, visit(front, n + 1, extra), self._last(front, n + 1, last)

        def look(growth: Growth, carry: Tree) -> Growth:
            ivp, stepper, size, lead, (front, n, *_) = detached((self.ivp, self.stepper, self.size, self.lead, carry))
            front, t = front._replace(y=stepper.state_of(front.block)), (n.astype(float) + lead) * size
            return instability.watched(ivp, stepper, growth, front, Point(t, front.y, None), size, True)

        zero = jnp.int32(0)
        carry = (first, zero, visit(first, zero, extra), self._last(first, zero, Last(zero - 1, self.ivp.y0)))
        (front, _, extra, last), growth = strides.repeat(
            step, look, self.steps, carry, Growth.first(self.ivp, None) if self.watched else None
        )
        return front._replace(y=self.stepper.state_of(front.block)), extra, last, growth

    def _last(self, front: Front, n: Array, last: Last) -> Last:
        front, last = detached((front, last))
        failed = self.ivp.field.not_finite(front.y) | self.stepper.work(0, 0, front.newton)[1]
        return select(failed | (last.block < n - 1), last, Last(n, front.y))


def trajectory(ivp: IVP, stepper: FixedExplicit) -> Tree:
    """The state after each step."""
    grid = _Grid(ivp, stepper)

    def step(front: Front, n: Array) -> tuple[Front, Tree]:
        front = grid.advance(front, n)
        return front, front.y

    return ivp.packing.unpack(mesh.scan(step, grid.begin(), jnp.arange(grid.steps))[1])


def run_scan(ivp: IVP, method: EqualSteps, code: Array, preference: Preference) -> Solution:
    """`code` is any failure that the inputs show."""
    found = kernel.call(preference, partial(_run, ivp, method, code), in_sight=True)
    return with_failed_derivatives(found, method.keeps_unstable)


def _run(ivp: IVP, method: EqualSteps, known: Array) -> Solution:
    grid, stepper, unpack, ys = _Grid(ivp, method.stepper, method.watched), method.stepper, ivp.packing.unpack, None
    if ivp.output_times is None:
        last, _, sound, growth = grid.repeat(grid.begin(), None, lambda *_: None)
    else:
        last, ys, sound, growth = _with_output(grid, grid.begin(), ivp.output_times)
    steps = jnp.asarray(grid.steps, int)
    work, failed = stepper.work(1, steps, last.newton)
    y = stepper.final(last)
    code = first_failure((failed, Status.NEWTON_FAILED), (ivp.field.not_finite(y), Status.NOT_FINITE))
    code, evals = method.judge(ivp, growth, code)
    last_t = jnp.where(sound.block < 0, 0, (sound.block.astype(float) + grid.lead) * grid.size)
    found = Solution(
        y=unpack(y),
        ts=None,
        ys=ys and unpack(ys),
        block=unpack(stack(last.block.entries())),
        block_times=ivp.span.t1 + method.nodes * grid.dt,
        dt=grid.dt,
        steps=steps,
        evals=jnp.asarray(work.evals + evals),
        code=jnp.where(known == OK, code, known),
        t=ivp.span.t1,
        last_t=detached(ivp.span.time(last_t)),
        last_y=unpack(sound.y),
        event=jnp.int32(-1),
        event_count=jnp.int32(0),
        factorizations=0 * steps + work.factorizations,
        _rejected=0 * steps,
    )
    return with_failed_values(ivp.field, found, keeps_unstable=method.keeps_unstable)


def _with_output(grid: _Grid, first: Front, times: Array) -> tuple[Front, Tree, Last, Growth | None]:
    """A step that holds some of the times is kept in a row of its own, and all interpolation
    is done afterwards. So memory follows the number of times, not of steps."""
    ivp, stepper, count = grid.ivp, grid.stepper, times.shape[0]
    steps = jnp.ceil(jax.lax.stop_gradient(times / jnp.where(grid.size == 0, 1, grid.size) - grid.lead))
    owners = jnp.clip(steps.astype(jnp.int32), int(not stepper.start_interpolates), jnp.asarray(grid.steps, jnp.int32))
    rows = jnp.cumsum(owners != jnp.concatenate([owners[:1], owners[:-1]]), dtype=jnp.int32)
    owner_of_row = jnp.full(count + 1, -1, jnp.int32).at[rows].set(owners, mode="clip")

    def keep(front: Front, n: Array, kept: tuple[Array, Front]) -> tuple[Array, Front]:
        """Each step writes to the next row, until the one that owns it has."""
        row, pieces = kept
        return row + (get(owner_of_row, row) == n).astype(row.dtype), put(pieces, row, stepper.piece(front))

    last, (_, pieces), sound, growth = grid.repeat(
        first, (jnp.int32(0), repeated(zeros_like(stepper.piece(first)), count + 1)), keep
    )
    y = stepper.final(last)

    def at(row: Array, owner: Array, t: Array) -> Tree:
        since = ivp.span.direction * (t - (owner.astype(float) + grid.lead) * grid.size)
        value = stepper.value(take(pieces, row), grid.dt, since)
        exact = select(t == 0, ivp.y0, select(t == ivp.span.length, y, value))
        return jax.tree.map(with_value, exact, value)

    return last, jax.vmap(at)(rows, owners, times), sound, growth
