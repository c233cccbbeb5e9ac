"""The explicit block step, `V' = A V + dt B F(V) + dt R F(V')`.

`carry` gives `A V`, `extrapolate` adds `dt B F(V)`, and `evaluate` adds the terms in `R` as it takes the new slopes.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax
import numpy as np

from ...runtime import mesh, residuals
from ...runtime.arrays import Array, Tree, add, get, is_traced, scale, stack, subtract, unstack
from ...runtime.sums import Stacked, increment, listed, minus, outer, plus, stacked, stored, weighted_sum, weighted_sums
from ..problem.ivp import Slope
from .tableau import Tableau

Layout = Literal["apart", "batched", "looped"]
"""How a step calls `f`: for each entry; once for all, if they are independent; or in a loop too, if they are not."""


class Block(NamedTuple):
    """A block as one state and small offsets from it.

    Coefficients multiply only the offsets, so their rounding cannot build up over the steps, and what
    a step's addition rounds away from the anchor stays in the offsets.
    """

    anchor: Tree
    offsets: list[Tree]

    @staticmethod
    def of(entries: list[Tree]) -> "Block":
        return Block(entries[-1], minus(entries, entries[-1]))

    def entries(self) -> list[Tree]:
        return plus(self.offsets, self.anchor)


def shifted(anchor: Tree, shift: Tree) -> tuple[Tree, Tree]:
    """`anchor + shift`, and the part of `shift` that the addition rounded away."""
    moved = add(anchor, shift)
    return moved, jax.lax.stop_gradient(subtract(shift, subtract(moved, anchor)))


def carry(tableau: Tableau, block: Block) -> Block:
    """`A V`."""
    if tableau.a is not None:
        anchor, lost = shifted(block.anchor, stored(weighted_sum(tableau.a, block.offsets)))
        return Block(anchor, [lost] * tableau.stages)
    shifts = weighted_sums(tableau.A, block.offsets)
    if is_traced(tableau.excess) or tableau.excess.any():
        shifts = add(shifts, weighted_sums(tableau.excess[:, None], [block.anchor]))
    shift, spread = Block.of(stored(shifts))
    anchor, lost = shifted(block.anchor, shift)
    return Block(anchor, [add(offset, lost) for offset in spread])


def extrapolate(block: Block, B: Array, slopes: list[Tree], dt: Array) -> Block:
    """`block + dt B F`."""
    return Block(block.anchor, add(block.offsets, scale(dt, weighted_sums(B, slopes))))


def evaluate(
    slope: Slope,
    R: Array | None,
    block: Block,
    times: Array,
    dt: Array,
    known: Mapping[int, Tree],
    layout: Layout = "apart",
) -> tuple[Block, list[Tree]]:
    """Complete `block` with `dt R F`, and return it with its slopes `F`. Those in `known` are reused.

    A gradient in `R` always wants the stages in a loop.
    """
    anchor, offsets = block
    if R is None and not known and layout != "apart":
        return block, unstack(jax.vmap(slope)(times, stack(block.entries())))
    new = [i for i in range(len(offsets)) if i not in known]
    if R is not None and (is_traced(R) or layout == "looped"):

        def visit(offsets: Stacked, stage: tuple[Array, Array, Array]) -> tuple[Stacked, Tree]:
            i, time, weights = stage
            found = slope(time, add(anchor, get(offsets.tree, i)))
            return add(offsets, outer(weights, scale(dt, found))), found

        if known:
            offsets = extrapolate(block, R[:, np.array([*known])], [*known.values()], dt).offsets
        stages = (np.array(new, np.uint32), times[np.array(new)], R.T[np.array(new)])
        complete, found = mesh.scan(visit, stacked(offsets), stages)
        by_entry = dict(zip(new, unstack(found))) | dict(known)
        return Block(anchor, listed(complete)), [by_entry[i] for i in range(len(offsets))]
    offsets = list(offsets)
    slopes: list[Tree] = []
    kept = (lambda x: x) if R is None else residuals.costly  # With R, a stage could not be taken again by itself.
    for i in range(len(offsets)):
        offsets[i] = increment(offsets[i], dt, np.zeros(0) if R is None else R[i, :i], slopes)
        slopes.append(known[i] if i in known else kept(slope(times[i], kept(add(anchor, offsets[i])))))
    return Block(anchor, offsets), slopes
