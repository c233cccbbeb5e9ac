"""A known number of equal steps, in one `jax.lax.scan`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...runtime import mesh, residuals
from ...runtime.arrays import (
    Array,
    Scalar,
    Tree,
    get,
    is_traced,
    put,
    repeated,
    select,
    stack,
    take,
    with_value,
    zeros_like,
)
from ..methods.fixed_explicit import FixedExplicit, Front
from ..output.failure import conclude
from ..output.solution import Solution
from ..problem.ivp import IVP, Slope
from ..problem.status import Status, first_failure


class _Grid:
    """The first block's earliest entry is at `t0`, and the last block's output entry at `t1`."""

    def __init__(self, ivp: IVP, method: FixedExplicit) -> None:
        assert ivp.steps is not None and ivp.steps.count is not None
        self.ivp, self.method, self.steps, self.lead = ivp, method, ivp.steps.count, method.tableau.lead
        self.size = ivp.span.length / (jnp.asarray(self.steps, float) + self.lead)
        self.dt = ivp.span.direction * self.size
        # For a large f, reverse mode then keeps only the states that it is evaluated on: a block for each step.
        is_large = not method.tableau.implicit and residuals.are_large(ivp.field.function, ivp.y0)
        self.f = jax.checkpoint(IVP.f, prevent_cse=False) if is_large else IVP.f

    def slope_after(self, steps: Scalar) -> Slope:
        return lambda more, y: self.f(self.ivp.equation, self.ivp.time((steps + more) * self.size), y)

    def begin(self) -> Front:
        return self.method.begin(self.slope_after(0.0), self.ivp.y0, self.dt)

    def advance(self, front: Front, n: Array) -> Front:
        """From block `n` to the next."""
        return self.method.advance(self.slope_after(n.astype(float) + self.lead), front, self.dt)

    def repeat(self, step: Callable[[Tree], Tree], carry: Tree) -> Tree:
        if is_traced(self.steps):  # Then there is no reverse mode.
            return jax.lax.fori_loop(0, self.steps, lambda _, carry: step(carry), carry)
        return mesh.scan(lambda carry, _: (step(carry), None), carry, None, int(self.steps))[0]


def trajectory(ivp: IVP, method: FixedExplicit) -> Tree:
    """The state after each step."""
    grid = _Grid(ivp, method)

    def step(front: Front, n: Array) -> tuple[Front, Tree]:
        front = grid.advance(front, n)
        return front, front.y

    return ivp.packing.unpack(mesh.scan(step, grid.begin(), jnp.arange(grid.steps))[1])


def run_scan(ivp: IVP, method: FixedExplicit, code: Array) -> Solution:
    """`code` is any failure that the inputs show."""
    grid, unpack = _Grid(ivp, method), ivp.packing.unpack
    first, ys, steps = grid.begin(), None, jnp.asarray(grid.steps, int)
    if ivp.output_times is None:
        last = grid.repeat(lambda c: (grid.advance(*c), c[1] + 1), (first, jnp.int32(0)))[0]
    else:
        last, ys = _with_output(grid, first, ivp.output_times)
    work, failed = method.work(1, steps, last.newton)
    found = Solution(
        y=unpack(method.final(last)),
        ts=None,
        ys=ys and unpack(ys),
        block=unpack(stack(last.block.entries())),
        block_times=ivp.span.t1 + method.nodes * grid.dt,
        dt=grid.dt,
        steps=steps,
        evals=jnp.asarray(work.evals),
        code=first_failure((failed, Status.NEWTON_FAILED), before=code),
        t=ivp.span.t1,
        event=jnp.int32(-1),
        event_count=jnp.int32(0),
        factorizations=0 * steps + work.factorizations,
    )
    return conclude(ivp.field, found)


def _with_output(grid: _Grid, first: Front, times: Array) -> tuple[Front, Tree]:
    """A step that holds some of the times is kept once, in the row of the first of them, and all interpolation
    is done afterwards. So memory follows the number of times, not of steps."""
    ivp, method, count = grid.ivp, grid.method, times.shape[0]
    steps = jnp.ceil(jax.lax.stop_gradient(times / jnp.where(grid.size == 0, 1, grid.size) - grid.lead))
    owners = jnp.clip(steps.astype(jnp.int32), int(not method.start_interpolates), jnp.asarray(grid.steps, jnp.int32))
    rows, following = (jnp.searchsorted(owners, owners, side).astype(jnp.int32) for side in ("left", "right"))

    def piece(front: Front) -> Front:
        return front._replace(block=None, earlier=None)  # type: ignore[arg-type]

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
    y = method.final(last)

    def at(row: Array, owner: Array, t: Array) -> Tree:
        since = ivp.span.direction * (t - (owner.astype(float) + grid.lead) * grid.size)
        value = method.value(take(pieces, row), grid.dt, since)
        exact = select(t == 0, ivp.y0, select(t == ivp.span.length, y, value))
        return jax.tree.map(with_value, exact, value)

    return last, jax.vmap(at)(rows, owners, times)
