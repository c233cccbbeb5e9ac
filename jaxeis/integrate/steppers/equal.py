"""Any scheme, on steps of one size."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import (
    Array,
    Flag,
    Tree,
    add,
    is_traced,
    magnitude,
    namespace,
    scale,
    stack,
    subtract,
    unstack,
    zeros_like,
)
from ...runtime.sums import listed, minus, weighted_sum
from ...schemes.order import mean_weights, node_integral
from ..problem.field import check_signature, like_state
from ..problem.span import Span
from ..problem.system import Slope
from .block import Block, carry, evaluate, extrapolate
from .bounded import bounded_evals, bounded_offsets
from .postprocess import postprocessing_weights
from .protocol import Trial, Unprepared
from .start import Start, accurate_start
from .tableau import Tableau


class Front(NamedTuple):
    y: Tree
    before: Tree
    slopes: list[Tree]
    """With `R`, those of `block`. Without it, those of the block before, as none is needed past `t1`."""
    reach: Array
    """Steps from `before` to `y`."""
    block: Block
    earlier: list[list[Tree]]
    """The blocks before it that post-processing needs, oldest first."""
    work: Array | None = None
    """For an implicit scheme: the iterations of Newton's method so far, and its failures."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equal(Unprepared):
    """The first block's earliest entry stands at the start, so `begin` covers `tableau.lead` of a step."""

    tableau: Tableau
    postprocess: bool = field(default=False, metadata={"static": True})
    given: Tree = None
    """The first block, with a leading stage axis, if it is not to be computed."""
    start_is_step = False

    @property
    def nodes(self) -> Array:
        return self.tableau.offsets

    @property
    def ahead(self) -> bool:
        return self.tableau.R is not None

    @property
    def start(self) -> Start:
        return accurate_start(self.tableau, self.postprocess)

    @property
    def ssp(self) -> float:
        """The SSP coefficient that the first block has to honour, or 0."""
        facts = self.tableau.facts
        return facts.ssp_coefficient if facts and self.tableau.lead > 0 and not self.tableau.implicit else 0.0

    @property
    def _first_slopes(self) -> int:
        """Those of the first block that the first step does not take itself."""
        return self.tableau.stages * (self.ahead or bool(self.tableau.copies))

    def evals(self, first: bool) -> int:
        if not first:
            return self.tableau.stages - len(self.tableau.copies)
        if self.given is not None:
            return self._first_slopes
        return bounded_evals(np.asarray(self.nodes), self.ssp) + self._first_slopes if self.ssp else self.start.evals

    def no_work(self, dt: Array) -> Array | None:
        return None

    def work(self, front: Front, starts: Array | int, tries: Array) -> tuple[Array | int, Array, Flag]:
        return 0, 0 * tries, False

    def idle(self, y: Tree, dt: Array, last: Front | None = None) -> Front:
        zeros = [zeros_like(y)] * self.tableau.stages
        front = self._first(y, Block(y, zeros), zeros, dt)
        return front._replace(y=y, work=last.work if last else front.work)

    def _first(self, y: Tree, block: Block, slopes: list[Tree], dt: Array) -> Front:
        entries, kept = block.entries(), len(postprocessing_weights(self.tableau)) - 1 if self.postprocess else 0
        return Front(
            self.tableau.output_of(entries),
            y,
            slopes,
            jnp.full_like(dt, self.tableau.lead),
            block,
            [entries] * kept,
            self.no_work(dt),
        )

    def begin(self, slope: Slope, front: Front, dt: Array) -> Trial:
        y, times = front.y, self.tableau.lead + self.nodes

        def slopes_of(entries: Tree) -> list[Tree]:
            return unstack(jax.vmap(slope)(times, entries)) if self._first_slopes else self.idle(y, dt).slopes

        if self.given is not None:
            block, slopes = Block.of(unstack(self.given)), slopes_of(self.given)
        elif self.ssp:
            block = Block(y, bounded_offsets(slope, y, dt, np.asarray(times), self.ssp))
            slopes = slopes_of(stack(block.entries()))
        else:
            block, slopes = self.first_block(slope, y, dt, times)
        if not self.ahead:  # The next step looks for a copied entry's slope in the block before.
            sources = {j: i for i, j in self.tableau.copies}
            slopes = [slopes[sources.get(j, j)] for j in range(len(slopes))]
        return Trial(self._first(y, block, slopes, dt)._replace(work=front.work))

    def first_block(self, slope: Slope, y: Tree, dt: Array, times: Array) -> tuple[Block, list[Tree]]:
        """The entries at these `times`, in steps, and their slopes."""
        start, extent = self.start, times.max()
        positions = times / namespace(extent).where(extent == 0, 1, extent)
        found = start.slopes(lambda fraction, y: slope(fraction * extent, y), y, extent * dt)
        return Block(y, listed(start.increments(found, extent * dt, positions))), listed(
            start.interpolate(found, positions)
        )

    def _known(self, front: Front) -> dict[int, Tree]:
        return {i: front.slopes[j] for i, j in self.tableau.copies}

    def complete(self, slope: Slope, block: Block, front: Front, dt: Array) -> tuple[Block, list[Tree], Array | None]:
        """`block` with its terms in `R`, its slopes, and the work so far."""
        return *evaluate(slope, self.tableau.R, block, self.nodes + 1, dt, self._known(front)), None

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array | float = 1.0) -> Trial:
        tableau, slopes, work = self.tableau, front.slopes, None
        if not self.ahead:
            slopes = evaluate(slope, None, front.block, self.nodes, dt, self._known(front))[1]
        block = extrapolate(carry(tableau, front.block), tableau.B, slopes, dt)
        if self.ahead:
            block, slopes, work = self.complete(slope, block, front, dt)
        earlier = [*front.earlier, front.block.entries()][1:] if front.earlier else []
        y = tableau.output_of(block.entries())
        return Trial(Front(y, front.y, slopes, jnp.ones_like(front.reach), block, earlier, work))

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """It integrates the slopes' interpolant from the end of the step that they belong to, and spreads what
        that misses at the other end over the step, so that the output is continuous."""
        here, there, reach = front.y, front.before, -front.reach
        if not self.ahead:
            here, there, reach, since = there, here, jnp.ones_like(reach), since + dt
        nodes, slopes, order = self.nodes, front.slopes, self.tableau.order
        if not is_traced(nodes):
            nodes, kept = np.unique(nodes, return_index=True)
            slopes = [slopes[i] for i in kept]

        def integral(steps: Array, time: Array) -> Tree:
            # Differences, as the weights sum to 1 only up to rounding.
            return scale(time, add(slopes[0], weighted_sum(_mean_weights(nodes, steps), minus(slopes, slopes[0]))))

        missed = subtract(subtract(there, here), integral(reach, reach * dt))
        theta, reach = since / jnp.where(dt == 0, 1, dt), jnp.where(reach == 0, 1, reach)
        share = theta / reach
        if order is not None and order > len(nodes) + (not self.ahead):
            # Spreading it as the interpolation error itself is spread gains the order that such a scheme has.
            whole = node_integral(nodes, reach)
            usable = (
                magnitude(whole) > 1e-3 * magnitude(node_integral(nodes, np.linspace(nodes[0], nodes[-1], 33))).max()
            )
            share = jnp.where(usable, node_integral(nodes, theta) / jnp.where(usable, whole, 1), share)
        share = jnp.where(theta * reach < -1e-3, 0, share)  # Before the first step, there is nothing to spread.
        return add(here, add(integral(theta, since), scale(share, missed)))

    def finish(self, front: Front, dt: Array) -> tuple[Tree, Tree]:
        y, blocks = front.y, [*front.earlier, front.block.entries()]
        if self.postprocess:
            spreads = [minus(block, y) for block in blocks]
            y = add(y, reduce(add, map(weighted_sum, postprocessing_weights(self.tableau), spreads)))
        return y, stack(blocks[-1])


def given_block(start: Callable[[Array], Tree], tableau: Tableau, span: Span, steps: Array | int, y0: Tree) -> Tree:
    """The first block from a known solution, with a leading stage axis."""
    check_signature(start, "start", "t")
    size = span.length / ((steps if isinstance(steps, int) else steps.astype(float)) + tableau.lead)
    return stack([like_state(start(t), y0, "start") for t in span.time((tableau.lead + tableau.offsets) * size)])


def _mean_weights(nodes: Array, steps: Array) -> Array:
    """`mean_weights`, from a table of polynomials where the nodes are known, as it runs for every time."""
    if is_traced(nodes) or len(nodes) == 1:
        return jnp.moveaxis(mean_weights(nodes, steps), -1, 0)
    middle, radius = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
    points = np.polynomial.chebyshev.chebpts1(len(nodes))
    table = np.linalg.solve(np.vander(points), mean_weights(nodes, middle + radius * points))
    rows = table.reshape(table.shape + (1,) * steps.ndim)
    return reduce(lambda total, row: total * (steps - middle) / radius + row, rows)
