"""A known number of equal steps, in one `jax.lax.scan`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Scalar, Tree, get, is_traced, put, repeated, select, take, with_value, zeros_like
from ..control.even import Even
from ..output.failure import first_failure
from ..output.solution import Solution, Status
from ..problem.system import Slope
from ..steppers.equal import Equal
from ..steppers.protocol import Front
from .job import Job


class _Grid:
    """The first block's earliest entry is at `t0`, and the last block's output entry at `t1`."""

    def __init__(self, job: Job) -> None:
        system = job.system
        assert isinstance(job.pace, Even) and isinstance(job.stepper, Equal)
        assert job.pace.steps is not None and job.pace.lead is not None
        self.system, self.stepper, self.steps, self.lead = system, job.stepper, job.pace.steps, job.pace.lead
        self.size = system.span.length / (jnp.asarray(self.steps, float) + self.lead)
        self.dt = system.span.direction * self.size

    def slope_after(self, steps: Scalar) -> Slope:
        return lambda more, y: self.system.slope((steps + more) * self.size, y)

    def begin(self) -> Front:
        return self.stepper.begin(self.slope_after(0.0), self.stepper.idle(self.system.y0, self.dt), self.dt).front

    def advance(self, front: Front, n: Array) -> Front:
        """From block `n` to the next."""
        return self.stepper.advance(self.slope_after(n.astype(float) + self.lead), front, self.dt).front

    def repeat(self, step: Callable[[Tree], Tree], carry: Tree) -> Tree:
        if is_traced(self.steps):  # Then there is no reverse mode.
            return jax.lax.fori_loop(0, self.steps, lambda _, carry: step(carry), carry)
        return mesh.scan(lambda carry, _: (step(carry), None), carry, None, int(self.steps))[0]


def trajectory(job: Job) -> Tree:
    """The state after each step."""
    grid = _Grid(job)

    def step(front: Front, n: Array) -> tuple[Front, Tree]:
        front = grid.advance(front, n)
        return front, front.y

    return grid.system.packing.unpack(mesh.scan(step, grid.begin(), jnp.arange(grid.steps))[1])


def run_scan(job: Job) -> Solution:
    grid, system = _Grid(job), job.system
    stepper, first, ys = grid.stepper, grid.begin(), None
    if job.marks is None:
        last = grid.repeat(lambda c: (grid.advance(*c), c[1] + 1), (first, jnp.int32(0)))[0]
    else:
        last, ys = _with_output(grid, first, job.marks)
    unpack, steps = grid.system.packing.unpack, jnp.asarray(grid.steps, int)
    y, block = map(unpack, stepper.finish(last, grid.dt))
    evals, factorizations, failed = stepper.work(last, 1, steps)
    evals += stepper.evals(True) + steps * stepper.evals(False)
    code = first_failure((failed, Status.NEWTON_FAILED), before=job.code)
    found = (y, None, ys and unpack(ys), block, system.span.t1 + stepper.nodes * grid.dt, grid.dt, steps, evals, code)
    return Solution(*found, system.span.t1, jnp.int32(-1), jnp.int32(0), factorizations)


def _with_output(grid: _Grid, first: Front, marks: Array) -> tuple[Front, Tree]:
    """A step that holds some of the times is kept once, in the row of the first of them, and all interpolation
    is done afterwards. So memory follows the number of times, not of steps."""
    system, stepper, count = grid.system, grid.stepper, marks.shape[0]
    steps = jnp.ceil(jax.lax.stop_gradient(marks / jnp.where(grid.size == 0, 1, grid.size) - grid.lead))
    owners = jnp.clip(steps.astype(jnp.int32), int(not stepper.ahead), jnp.asarray(grid.steps, jnp.int32))
    rows, following = (jnp.searchsorted(owners, owners, side).astype(jnp.int32) for side in ("left", "right"))

    def piece(front: Front) -> Front:
        return front._replace(block=None, earlier=None)

    def keep(front: Front, n: Array, row: Array, pieces: Front) -> tuple[Array, Front]:
        """Each step writes to the next row, until the one that owns it has."""
        return jnp.where(get(owners, row) == n, get(following, row), row), put(pieces, row, piece(front))

    def step(carry: Tree) -> Tree:
        front, n = grid.advance(*carry[:2]), carry[1] + 1
        return front, n, *keep(front, n, *carry[2:])

    zero = jnp.int32(0)
    last, *_, pieces = grid.repeat(
        step, (first, zero, *keep(first, zero, zero, repeated(zeros_like(piece(first)), count + 1)))
    )
    y = stepper.finish(last, grid.dt)[0]

    def at(row: Array, owner: Array, mark: Array) -> Tree:
        since = system.span.direction * (mark - (owner.astype(float) + grid.lead) * grid.size)
        value = stepper.value(take(pieces, row), grid.dt, since)
        exact = select(mark == 0, system.y0, select(mark == system.span.length, y, value))
        return jax.tree.map(with_value, exact, value)

    return last, jax.vmap(at)(rows, owners, marks)
