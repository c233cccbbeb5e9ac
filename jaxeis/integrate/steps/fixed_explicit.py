"""Any scheme, on steps of one size."""

from collections.abc import Callable
from dataclasses import dataclass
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
    pick,
    scale,
    select,
    stack,
    static,
    subtract,
    unstack,
    zeros_like,
)
from ...runtime.sums import listed, minus, polynomial, weighted_sum
from ...schemes.order import mean_weights, node_integral
from ..problem.field import check_signature, like_state
from ..problem.ivp import StepSlope, Vector
from ..problem.span import Span
from .block import Block, Layout, carry, evaluate, extrapolate
from .records import Work
from .ssp_start import bounded_evals, bounded_offsets
from .starts import Start, accurate_start, short_start
from .tableau import Tableau

_LEAST_INTEGRAL = 1e-3
"""Below this share of its largest value, the interpolation error cancels over the step, and cannot guide the output."""


class Front(NamedTuple):
    y: Vector
    y_old: Vector
    slopes: list[Vector]
    """With `R`, those of `block`. Without it, those of the block before, as none is needed past `t1`."""
    reach: Array
    """Steps from `y_old` to `y`."""
    block: Block
    earlier: list[list[Vector]]
    """The blocks before it that post-processing needs, oldest first."""
    newton: Array | None = None
    """For an implicit scheme: the evaluations, the factorizations and the failures of Newton's method so far."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedExplicit:
    """The first block's earliest entry stands at the start, so `begin` covers `tableau.lead` of a step."""

    tableau: Tableau
    postprocess: bool = static(False)
    first_block: Vector | None = None
    """With a leading stage axis, if it is not to be computed."""
    layout: Layout = static("batched")

    @property
    def nodes(self) -> Array:
        return self.tableau.offsets

    @property
    def start_interpolates(self) -> bool:
        return self.tableau.R is not None

    @property
    def start(self) -> Start:
        return accurate_start(self.tableau, self.postprocess)

    @property
    def ssp(self) -> int:
        """Not 0 if the first block has bounds to keep."""
        return self.tableau.structure.ssp_start_steps

    @property
    def _postprocessing(self) -> Array:
        assert self.tableau.postprocessing is not None
        return self.tableau.postprocessing

    @property
    def _first_slopes(self) -> int:
        """Those of the first block that the first step does not take itself."""
        return self.tableau.stages * (self.start_interpolates or bool(self.tableau.copies))

    @property
    def start_evals(self) -> int:
        if self.tableau.one_step:
            return 1
        if self.first_block is not None:
            return self._first_slopes
        return bounded_evals(len(self.nodes), self.ssp) + self._first_slopes if self.ssp else self.start.evals

    def work(self, starts: Array | int, steps: Array | int, newton: Array | None) -> tuple[Work, Flag]:
        """That of so many starts and steps, with these counts of `Front.newton`; and whether Newton's method failed."""
        return Work(starts * self.start_evals + steps * (self.tableau.stages - len(self.tableau.copies))), False

    def no_iterations(self, dt: Array) -> Array | None:
        return None

    def idle(self, y: Vector, dt: Array) -> Front:
        """A front at `y` with no history."""
        zeros = [zeros_like(y)] * self.tableau.stages
        return self._first(y, Block(y, zeros), zeros, dt)._replace(y=y)

    def _first(self, y: Tree, block: Block, slopes: list[Tree], dt: Array) -> Front:
        entries, kept = block.entries(), len(self._postprocessing) - 1 if self.postprocess else 0
        return Front(
            self.tableau.output_of(entries),
            y,
            slopes,
            jnp.full_like(dt, self.tableau.lead),
            block,
            [entries] * kept,
            self.no_iterations(dt),
        )

    def begin(self, slope: StepSlope, y: Vector, dt: Array) -> Front:
        """The first block. `slope` takes the time in steps, as it does for `advance`."""
        times, newton = self.tableau.lead + self.nodes, self.no_iterations(dt)

        def slopes_of(entries: Tree) -> list[Tree]:
            return unstack(jax.vmap(slope)(times, entries)) if self._first_slopes else self.idle(y, dt).slopes

        if self.tableau.one_step:
            stages = self.tableau.stages
            block, slopes = Block(y, [zeros_like(y)] * stages), [slope(np.zeros(()), y)] * stages
        elif self.first_block is not None:
            block, slopes = Block.of(unstack(self.first_block)), slopes_of(self.first_block)
        elif self.ssp:
            block = Block(y, bounded_offsets(slope, y, dt, times, self.ssp))
            slopes = slopes_of(stack(block.entries()))
        else:
            block, slopes, newton = self.computed_block(slope, y, dt, times)
        if not self.start_interpolates:  # The next step looks for a copied entry's slope in the block before.
            sources = {j: i for i, j in self.tableau.copies}
            slopes = [slopes[sources.get(j, j)] for j in range(len(slopes))]
        return self._first(y, block, slopes, dt)._replace(newton=newton)

    def computed_block(
        self, slope: StepSlope, y: Vector, dt: Array, times: Array
    ) -> tuple[Block, list[Tree], Array | None]:
        """The entries at these `times`, in steps; their slopes; and `Front.newton`."""
        start, extent = self.start, times.max()
        positions = times / namespace(extent).where(extent == 0, 1, extent)
        found = start.slopes(lambda fraction, y: slope(fraction * extent, y), y, extent * dt)
        block = Block(y, listed(start.increments(found, extent * dt, positions)))
        return block, listed(start.interpolate(found, positions)), None

    def _known(self, front: Front) -> dict[int, Tree]:
        return {i: front.slopes[j] for i, j in self.tableau.copies}

    def complete(
        self, slope: StepSlope, block: Block, front: Front, dt: Array
    ) -> tuple[Block, list[Tree], Array | None]:
        """`block` with its terms in `R`, its slopes, and `Front.newton`."""
        return *evaluate(slope, self.tableau.R, block, self.nodes + 1, dt, self._known(front), self.layout), None

    def advance(self, slope: StepSlope, front: Front, dt: Array) -> Front:
        tableau, slopes, newton = self.tableau, front.slopes, None
        if not self.start_interpolates:
            slopes = evaluate(slope, None, front.block, self.nodes, dt, self._known(front), self.layout)[1]
        block = extrapolate(carry(tableau, front.block), tableau.B, slopes, dt)
        if self.start_interpolates:
            block, slopes, newton = self.complete(slope, block, front, dt)
        earlier = [*front.earlier, front.block.entries()][1:] if front.earlier else []
        y, y_old = map(self.state_of, (block, front.block))
        return Front(y, y_old, slopes, jnp.ones_like(front.reach), block, earlier, newton)

    def state_of(self, block: Block) -> Vector:
        """Reading it from the block spares a loop from carrying `Front.y`."""
        return add(block.anchor, self.tableau.output_of(block.offsets))

    def miss(self, front: Front, dt: Array) -> Vector:
        """How far the last step is from one by a simple rule.

        With `R`, the rule integrates a line through two of its slopes, as the trapezoidal rule does. Without it, the
        slopes are the very ones that the step was made of, and their change is all that they can tell.
        """
        xp, nodes = namespace(self.nodes), self.nodes + 1
        early, late = (pick(front.slopes, i) for i in (xp.argmin(nodes), len(nodes) - 1 - xp.argmax(nodes[::-1])))
        width, increment = xp.ptp(nodes), subtract(front.y, front.y_old)
        change = scale(dt / xp.where(width > 0, width, 1), subtract(late, early))
        line = add(scale(dt, early), scale(0.5 - nodes.min(), change))
        return select(
            width > 0, subtract(increment, line) if self.start_interpolates else scale(0.5, change), increment
        )

    def checked_step(self, slope: StepSlope, y: Vector, dt: Array) -> tuple[Vector, Vector, Array | int]:
        """A step by another method, from `y` alone: its result, its error and its evaluations."""
        method = short_start()
        slopes = method.slopes(slope, y, dt)
        found, error = (scale(dt, weighted_sum(x, slopes)) for x in (method.weights[-1], method.error))
        return add(y, found), error, method.evals

    def piece(self, front: Front) -> Front:
        """The part that `value` reads."""
        return front._replace(block=None, earlier=[])  # type: ignore[arg-type]

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """The solution at a time `since` the step's end.

        The slopes' interpolant is integrated from the end of the step that they belong to. What that misses at the
        other end is spread over the step, so that the output is continuous.
        """
        if self.tableau.one_step:
            return self._continued(front, dt, since)
        here, there, reach = front.y, front.y_old, -front.reach
        if not self.start_interpolates:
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
        if order > len(nodes) + (not self.start_interpolates):
            # Spreading it as the interpolation error itself is spread gains the order that such a scheme has.
            whole = node_integral(nodes, reach)
            points = namespace(nodes).linspace(nodes.min(), nodes.max(), 33)
            usable = magnitude(whole) > _LEAST_INTEGRAL * magnitude(node_integral(nodes, points)).max()
            share = jnp.where(usable, node_integral(nodes, theta) / jnp.where(usable, whole, 1), share)
        share = jnp.where(theta * reach < -1e-3, 0, share)  # Before the first step, there is nothing to spread.
        return add(here, add(integral(theta, since), scale(share, missed)))

    def _continued(self, front: Front, dt: Array, since: Array) -> Tree:
        """`value` for a Runge-Kutta method, whose stages are too rough to interpolate. Before any step it is `y`."""
        assert self.tableau.continuous is not None
        theta, table = 1 + since / jnp.where(dt == 0, 1, dt), self.tableau.continuous
        weights = [(dt + since) * (polynomial(list(x), theta) - x.sum()) for x in table.T]
        line = scale(theta - 1, subtract(front.y, front.y_old))
        return add(front.y, add(line, weighted_sum(weights, front.slopes)))

    def final(self, values: Front) -> Vector:
        if not self.postprocess:
            return values.y
        spreads = [minus(block, values.y) for block in (*values.earlier, values.block.entries())]
        return add(values.y, reduce(add, map(weighted_sum, self._postprocessing, spreads)))


def given_block(start: Callable[[Array], Tree], tableau: Tableau, span: Span, steps: Array | int, y0: Tree) -> Tree:
    """The first block from a known solution, with a leading stage axis."""
    check_signature(start, "start", "t")
    size = span.length / ((steps if isinstance(steps, int) else steps.astype(float)) + tableau.lead)
    times = span.time(namespace(tableau).maximum(tableau.lead + tableau.offsets, 0) * size)
    return stack([like_state(start(t), y0, "start") for t in times])


def _mean_weights(nodes: Array, steps: Array) -> Array:
    """`mean_weights`, from a table of polynomials where the nodes are known, as it runs for every time."""
    if is_traced(nodes) or len(nodes) == 1:
        return jnp.moveaxis(mean_weights(nodes, steps), -1, 0)
    middle, radius = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
    points = np.polynomial.chebyshev.chebpts1(len(nodes))
    table = np.linalg.solve(np.vander(points), mean_weights(nodes, middle + radius * points))
    rows = table.reshape(table.shape + (1,) * steps.ndim)
    return reduce(lambda total, row: total * (steps - middle) / radius + row, rows)
