"""The block step, `V' = A V + dt B F(V) + dt R F(V')`, in its two halves.

`propagate` applies `A` and `B`. `evaluate` adds the terms in `R` and takes the slopes. Every solve,
sweep and adapter is some rotation of these two.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree, add, get, is_traced, scale, subtract
from ..runtime.pinning import pin
from . import rows
from .rows import Rows, Stacked, each, weighted_sum, weighted_sums
from .tableau import Tableau

Slope = Callable[[Array, Tree], Tree]


class Block(NamedTuple):
    """A block as one state and small offsets from it.

    Coefficients multiply only the offsets, so their rounding cannot build up over the steps, and what
    a step's addition rounds away from the anchor stays in the offsets.
    """

    anchor: Tree
    offsets: Rows

    @staticmethod
    def of(entries: Rows) -> "Block":
        anchor = rows.entry(entries, -1)
        return Block(anchor, each(subtract, entries, anchor))

    def entries(self) -> Rows:
        return each(add, self.offsets, self.anchor)


def shifted(anchor: Tree, shift: Tree) -> tuple[Tree, Tree]:
    """`anchor + shift`, and the part of `shift` that the addition rounded away."""
    moved = add(anchor, shift)
    return moved, jax.lax.stop_gradient(subtract(shift, subtract(moved, anchor)))


def extrapolate(anchor: Tree, lost: Tree, B: Array, slopes: Rows, dt: Array) -> Block:
    """The block `anchor + lost + dt B F`."""
    return Block(anchor, each(add, scale(dt, weighted_sums(B, slopes)), lost))


def propagate(tableau: Tableau, block: Block, slopes: Rows, dt: Array) -> Block:
    """`A V + dt B F`: the next block, short of its terms in `R`."""
    if tableau.a is not None:
        anchor, lost = shifted(block.anchor, pin(weighted_sum(tableau.a, block.offsets)))
        return extrapolate(anchor, lost, tableau.B, slopes, dt)
    shifts = weighted_sums(tableau.A, block.offsets)
    if is_traced(tableau.excess) or tableau.excess.any():
        shifts = add(shifts, rows.outer(tableau.excess, block.anchor, shifts))
    shift, spread = Block.of(pin(shifts))
    anchor, offsets = extrapolate(*shifted(block.anchor, shift), tableau.B, slopes, dt)
    return Block(anchor, add(offsets, spread))


def slopes_at(f: Slope, times: Array, states: Rows) -> Rows:
    """`f` at several states, in one batched call."""
    return rows.split(jax.vmap(f)(times, rows.joined(states)), isinstance(states, Stacked))


def evaluate(
    f: Slope, R: Array | None, block: Block, times: Array, dt: Array, known: Mapping[int, Tree]
) -> tuple[Block, Rows]:
    """Complete `block` with `dt R F`, and return it with its slopes `F`. Those in `known` are reused."""
    anchor, offsets = block
    if R is None and not known:
        return block, pin(slopes_at(f, times, block.entries()))
    if isinstance(offsets, Stacked):

        def visit(offsets: Stacked, stage: tuple[Array, Array, Array]) -> tuple[Stacked, Tree]:
            i, time, column = stage
            slope = pin(f(time, add(anchor, get(offsets.tree, i))))
            return add(offsets, rows.outer(dt * column, slope, offsets)), slope

        offsets, stacked = mesh.scan(visit, offsets, (np.arange(len(times), dtype=np.uint32), times, R.T))  # type: ignore[union-attr]
        return Block(anchor, offsets), Stacked(stacked)
    offsets = list(offsets)
    slopes: list[Tree] = []
    for i in range(len(offsets)):
        if i and R is not None:
            offsets[i] = pin(add(offsets[i], scale(dt, weighted_sum(R[i, :i], slopes))))
        slopes.append(known[i] if i in known else pin(f(times[i], add(anchor, offsets[i]))))
    return Block(anchor, offsets), slopes
