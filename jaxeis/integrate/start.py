"""The start: the solution over a short interval, as a polynomial, from `y0` alone.

Slopes are kept at evenly spaced nodes. Each sweep evaluates the nodes so far again, in order and from
the newest slopes, and adds one; each gains an order. The last nodes are added without more sweeps.
That takes about order²/2 evaluations, in a loop that holds one copy of `f`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..runtime import mesh
from ..runtime.arrays import Array, Tree, add, scale, subtract, zeros_like
from ..runtime.pinning import pin
from ..schemes.order import integral_weights, value_weights
from . import rows
from .rows import Rows, weighted_sum, weighted_sums
from .step import Slope
from .tableau import Tableau


class Start(NamedTuple):
    """A start whose error is O(length^(order+1)), with slopes at `nodes` points."""

    order: int
    nodes: int

    @property
    def evals(self) -> int:
        return len(_schedule(self)[0])

    @property
    def positions(self) -> np.ndarray:
        return np.linspace(0, 1, self.nodes)

    def slopes(self, f: Slope, y0: Tree, length: Array, compact: bool) -> Rows:
        """Slopes at the nodes. `f` takes the time since the interval began."""
        slots, weights = _schedule(self)

        def visit(slopes: Rows, step: tuple[Array, Array, Array]) -> tuple[Rows, None]:
            slot, position, row = step
            y = pin(add(y0, scale(length, weighted_sum(row, slopes))))
            return rows.replaced(slopes, slot, pin(f(position * length, y))), None

        # Copies: JAX remembers an array's dtype by its identity, even after float64 is switched on or off.
        steps = (slots.copy(), self.positions[slots], weights.copy())
        return mesh.scan(visit, rows.copies(zeros_like(y0), self.nodes, compact), steps)[0]

    def increments(self, slopes: Rows, length: Array, positions: Array) -> Rows:
        """`y - y0` at these fractions of the interval."""
        return scale(length, _combine(integral_weights(self.positions, positions), positions, slopes))

    def interpolate(self, slopes: Rows, positions: Array) -> Rows:
        """Slopes at these fractions of the interval."""
        return _combine(value_weights(self.positions, positions), np.ones(len(positions)), slopes)


def _combine(weights: Array, totals: Array, slopes: Rows) -> Rows:
    """`weights @ slopes`, through differences from the first slope, as the rows' `totals` are known better."""
    first = rows.entry(slopes, 0)
    return add(weighted_sums(weights, rows.each(subtract, slopes, first)), rows.outer(totals, first, slopes))


def start_for(tableau: Tableau, postprocess: bool = False) -> Start:
    """A start that costs the scheme no order, and little of its accuracy."""
    order = max(tableau.stages + 1, (tableau.order or 0) + postprocess - 1)
    return Start(order, order + 3)


@cache
def _schedule(start: Start) -> tuple[np.ndarray, np.ndarray]:
    """The node visited at each evaluation, and the weights that give the state there."""
    slots = [0] + [node for last in range(1, start.order) for node in range(1, last + 1)]
    slots += range(start.order, start.nodes)
    weights = np.zeros((len(slots), start.nodes))
    for k, slot in enumerate(slots):
        filled = max(slots[:k], default=0) + 1
        weights[k, :filled] = integral_weights(start.positions[:filled], np.asarray(start.positions[slot]))
    return np.array(slots, np.uint32), weights
