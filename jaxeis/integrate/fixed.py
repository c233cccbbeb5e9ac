"""Solving with steps of one size."""

from collections.abc import Callable
from functools import partial, reduce
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..runtime.arrays import Array, Tree, add, is_traced, namespace, select, stack, subtract, zeros_like
from ..runtime.kernel import one_kernel
from ..runtime.loop import MOST_CHECKPOINTS, Outcome, repeat, repeat_while
from . import dense, rows
from .field import Field, check_signature, like_state
from .postprocess import postprocessing_weights
from .rows import Rows, weighted_sum
from .solution import Solution, conclude
from .span import Span
from .start import start_for
from .step import Block, evaluate, propagate, slopes_at
from .tableau import Tableau


class Grid(NamedTuple):
    """`steps` steps over `span`. The first block's earliest entry is at `t0`, the last one's output at `t1`."""

    tableau: Tableau
    span: Span
    steps: Array

    @property
    def width(self) -> Array:
        """A step, as a fraction of the span."""
        return 1 / (self._real(self.steps) + self.tableau.lead)

    @property
    def dt(self) -> Array:
        return self.span.length / (self._real(self.steps) + self.tableau.lead)

    def position(self, n: Array) -> Array:
        """Where block `n`'s output entry stands, as a fraction of the span."""
        return (self._real(n) + self.tableau.lead) * self.width

    def elapsed(self, n: Array) -> Array:
        """The time from `t0` to each entry of block `n`."""
        return (self._real(n) + (self.tableau.lead + self.tableau.offsets)) * self.dt

    def _real(self, count: Array) -> Array:
        return count.astype(float) if isinstance(count, jax.Array) else count


class _State(NamedTuple):
    n: Array
    pending: Block
    """The next block to be evaluated."""
    known: dict[int, Tree]
    """The slopes of those of its entries that are copies."""
    recent: list[Rows]
    """The entries of the last finished blocks, oldest first."""
    cursor: Array


class Marched(NamedTuple):
    y: Tree
    recent: list[Tree]
    """The last blocks, oldest first, each with a leading stage axis."""
    records: Tree
    evals: Array


def fewest_steps(tableau: Tableau, postprocess: bool) -> int:
    return max(len(postprocessing_weights(tableau)) - 1, 1) if postprocess else 1


def given_block(start: Callable[[Array], Tree], grid: Grid, y0: Tree) -> Tree:
    """The first block from a known solution, with a leading stage axis."""
    check_signature(start, "start", "t")
    return stack([like_state(start(t), y0, "start") for t in grid.span.t0 + grid.elapsed(0)])


def _first_block(
    field: Field, grid: Grid, y0: Tree, given: Tree, postprocess: bool, compact: bool
) -> tuple[Block, Callable[[], Rows], Array]:
    """The first block, computed or `given`; a way to get its slopes; and the evaluations made for it."""
    tableau = grid.tableau
    if given is not None:
        entries = rows.split(given, compact)
        return Block.of(entries), lambda: slopes_at(field, grid.span.after(grid.elapsed(0)), entries), 0
    start = start_for(tableau, postprocess)
    steps = tableau.lead + tableau.offsets
    extent = steps.max()
    length, positions = extent * grid.dt, steps / namespace(extent).where(extent == 0, 1, extent)
    slopes = start.slopes(lambda elapsed, y: field(grid.span.after(elapsed), y), y0, length, compact)
    block = Block(y0, start.increments(slopes, length, positions))
    return block, lambda: start.interpolate(slopes, positions), start.evals


def march(
    field: Field,
    grid: Grid,
    y0: Tree,
    given: Tree = None,
    *,
    compact: bool,
    times: dense.Times | None = None,
    every_step: bool = False,
    blocks: int = 1,
    checkpoints: int | None = None,
) -> Marched:
    """Take the grid's steps: in one scan, or in a checkpointed loop if `checkpoints` is given.

    It keeps the last `blocks` blocks. It records the pieces that hold `times`, or with `every_step`
    the output entry after each step. `compact` asks for the layout that compiles fastest.
    """
    tableau, dt = grid.tableau, grid.dt
    compact = (compact or tableau.traced) and not tableau.copies
    block, first_slopes, evals = _first_block(field, grid, y0, given, blocks > 1, compact)
    # With R, a block is finished only once it has been evaluated, so the loop runs half a step ahead.
    ahead = tableau.R is not None
    entries = block.entries()
    slopes = entries  # Only its type is used, unless the first block's slopes are needed before the loop.
    if ahead or tableau.copies:
        slopes, evals = first_slopes(), evals + tableau.stages * (given is not None)
    value = tableau.output_of(entries)
    state = _State(
        n=jnp.int32(0),
        pending=propagate(tableau, block, slopes, dt) if ahead else block,
        known={i: slopes[j if ahead else i] for i, j in tableau.copies.items()},
        recent=[entries] * blocks,
        cursor=jnp.int32(0),
    )

    def piece(n: Array, reach: Array, value: Tree, neighbour: Tree, slopes: Rows) -> dense.Piece:
        position, width, reach = (jnp.asarray(x, float) for x in (grid.position(n), grid.width, reach))
        return dense.Piece(position, width, reach, value, neighbour, slopes)

    kept = grid.steps if every_step else 0
    template: Tree = value if every_step else None
    if times is not None:
        kept, template = len(times.elapsed), piece(0, -tableau.lead, value, y0, slopes)
        if ahead:
            state = state._replace(cursor=times.claim(state.cursor, grid.position(0), False, True)[0])

    def step(state: _State, live: Array = True, replay: Array = False) -> Outcome:
        n, pending, size = state.n, state.pending, dt
        elapsed = grid.elapsed(n + int(ahead))
        if checkpoints:  # A lane that has finished must not run on into places where f is not defined.
            idle = (Block(y0, zeros_like(pending.offsets)), jnp.zeros_like(elapsed), jnp.zeros_like(dt))
            pending, elapsed, size = select(live, (pending, elapsed, dt), idle)
        block, slopes = evaluate(field, tableau.R, pending, grid.span.after(elapsed), size, state.known)
        pending = propagate(tableau, block, slopes, size)
        finished = (block if ahead else pending).entries()

        cursor, row, record = state.cursor, n, tableau.output_of(finished) if every_step else None
        if times is not None:
            cursor, row = times.claim(cursor, grid.position(n + 1), n + 1 >= grid.steps, live)
            before, after = tableau.output_of(state.recent[-1]), tableau.output_of(finished)
            record = piece(n + 1, -1, after, before, slopes) if ahead else piece(n, 1, before, after, slopes)
        known = {i: slopes[j] for i, j in tableau.copies.items()}
        new = _State(n + 1, pending, known, [*state.recent[1:], finished], cursor)
        return Outcome(select(live, new, state) if checkpoints else new, live & (n + 1 < grid.steps), live, row, record)

    if checkpoints:
        final, records = repeat_while(step, state, jnp.asarray(True), template, kept, checkpoints)
    else:
        final, records = repeat(step, state, grid.steps, template, kept)
    if times is not None:
        records = dense.gathered(records, template if ahead else None, state.cursor)
    evals += jnp.asarray(grid.steps, int) * (tableau.stages - len(tableau.copies))
    return Marched(tableau.output_of(final.recent[-1]), [*map(rows.joined, final.recent)], records, evals)


def checkpoints_for(steps: Array, max_steps: int | None, checkpoint: bool) -> int | None:
    """The most blocks that reverse mode may keep; None for a plain scan, which keeps them all."""
    if checkpoint:
        return max(isqrt(max_steps if is_traced(steps) else steps), 4)  # type: ignore[arg-type]
    return MOST_CHECKPOINTS if is_traced(steps) else None


def solve_fixed(
    field: Field,
    tableau: Tableau,
    y0: Tree,
    span: Span,
    elapsed: Array | None,
    code: Array,
    *,
    steps: Array,
    given: Tree = None,
    checkpoints: int | None = None,
    postprocess: bool = False,
) -> Solution:
    """Solve in `steps` steps, an int or a traced one. `code` is a failure that the inputs already show."""
    grid = Grid(tableau, span, steps)
    weights = postprocessing_weights(tableau) if postprocess else None
    times = None if elapsed is None else dense.Times.over(elapsed, span.length)
    run = partial(march, field, grid._replace(span=field.clock(span)), y0, given, times=times, checkpoints=checkpoints)
    y, recent, pieces, evals = one_kernel(partial(run, blocks=1 if weights is None else len(weights)))
    if weights is not None:
        spreads = [rows.each(subtract, rows.Stacked(block), y) for block in recent]
        y = add(y, reduce(add, map(weighted_sum, weights, spreads)))
    ys = None if times is None else dense.sample(times, pieces, tableau.offsets, tableau.order, span.length, y0, y)
    block_times = span.t1 + tableau.offsets * grid.dt
    steps = jnp.asarray(steps, int)
    return conclude(field, code, y, ys, recent[-1], block_times=block_times, dt=grid.dt, steps=steps, evals=evals)
