"""The block step when the step's size changes.

The old block is reduced to the state at its end and its slopes. From those, `B` is solved again for
the ratio of the steps, and `a` is moved by the least amount that keeps C4. Both are short polynomials
in the ratio, tabulated once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, add, is_traced, namespace, scale, subtract, zeros_like
from ..runtime.pinning import pin
from ..schemes.order import entry_defects, integral_weights, mean_weights, product, value_weights
from . import rows
from .rows import Rows, weighted_sum, weighted_sums
from .start import Start, start_for
from .step import Slope, evaluate, extrapolate, shifted
from .tableau import Tableau


class Front(NamedTuple):
    """What one step hands to the next."""

    y: Tree
    """The state at the end of the step."""
    lost: Tree
    """What rounding took from `y`."""
    slopes: Rows


@dataclass(frozen=True, eq=False)
class Varying:
    """A scheme with `A = 1 aᵀ`, ready for steps of any size. Every entry lies within its step."""

    tableau: Tableau
    nodes: Array
    """The entries' times after the step's end, in steps; none is positive."""
    table: Array
    """[m] is the coefficient of (ratio - 1)^m in `B`, with the defects of C4 as one more column."""
    start: Start

    @staticmethod
    def of(tableau: Tableau) -> "Varying":
        _check(tableau)
        xp = namespace(tableau.A, tableau.B, tableau.c, tableau.R)
        stages, nodes = tableau.stages, tableau.c - tableau.c.max()
        R = np.zeros((stages, stages)) if tableau.R is None else tableau.R
        # The terms are far larger than their sum, so known ones are summed in extended precision.
        fine = nodes.astype(np.longdouble) if xp is np else nodes

        def at(ratio: Array) -> Array:
            new = ratio * (fine + 1)
            B = (fine + 1)[:, None] * mean_weights(fine, new) - product(R, value_weights(fine, new))
            return xp.concatenate([B, entry_defects(fine, R, ratio)[:, None] / ratio], axis=1)

        ratios = np.append(1, 1 + 0.7 * np.cos(np.pi * (np.arange(stages - 1) + 0.25) / (stages - 1)))
        values = jax.vmap(at)(ratios) if xp is jnp else np.stack([at(ratio) for ratio in ratios])
        inverse = np.linalg.inv((ratios[1:, None] - 1) ** np.arange(1, stages))
        changes = (inverse[:, :, None, None] * (values[1:] - values[:1])[None]).sum(1)
        # Equal steps get the scheme's own B, whatever its truncation order.
        own = tableau.B + product(tableau.A, integral_weights(nodes, nodes))
        table = xp.concatenate([xp.concatenate([own, values[0, :, -1:]], axis=1)[None], changes])
        return Varying(tableau, nodes, table.astype(float), start_for(tableau))

    def latest_of(self, slopes: Rows) -> Tree:
        """The slope at the step's end."""
        return rows.entry(slopes, self.nodes.argmax())

    def begin(self, slope: Slope, y0: Tree, dt: Array, compact: bool) -> tuple[Front, Rows]:
        """The first step, from `y0` alone. Also returns the start's own slopes.

        Here and in `advance`, `slope` takes the time since the step began.
        """
        slopes = self.start.slopes(slope, y0, dt, compact)
        y, lost = shifted(y0, rows.entry(self.start.increments(slopes, dt, np.ones(1)), 0))
        return Front(y, lost, self.start.interpolate(slopes, self.nodes + 1)), slopes

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> tuple[Front, Rows]:
        """A step of `dt`, which is `ratio` times the one before. Also returns each entry's estimate of its gain."""
        table = self.table[-1]
        for coefficient in self.table[-2::-1]:
            table = coefficient + (ratio - 1) * table
        table = pin(jnp.asarray(table))
        block = extrapolate(front.y, front.lost, table[:, :-1], front.slopes, dt)
        block, slopes = evaluate(slope, self.tableau.R, block, (self.nodes + 1) * dt, dt, {})

        # Each entry, carried to the step's end along the slopes, estimates the state there; a averages them.
        estimates = pin(subtract(block.offsets, self._rests(slopes, dt)))
        gain = weighted_sum(pin(self._inhibiting(table[:, -1])), estimates)
        return Front(*shifted(front.y, pin(gain)), slopes), estimates

    def _rests(self, slopes: Rows, dt: Array) -> Rows:
        """From the step's end back to each entry."""
        return scale(dt, weighted_sums(integral_weights(self.nodes, self.nodes), slopes))

    def _inhibiting(self, defects: Array) -> Array:
        a = self.tableau.A[-1]
        if self.tableau.order not in (None, self.tableau.stages + 1):
            return jnp.asarray(a)
        wanted = (a * self.table[0, :, -1]).sum()
        direction = defects - defects.mean()
        # The small term bounds the move where the defects happen to be nearly equal.
        size = (direction**2).sum() + 1e-6 * (defects**2).sum()
        return a + (wanted - (a * defects).sum()) * direction / size

    def idle(self, y0: Tree, compact: bool) -> Front:
        """A front from which a step of size zero evaluates `f` at `y0` alone."""
        return Front(y0, zeros_like(y0), rows.copies(zeros_like(y0), self.tableau.stages, compact))

    def block(self, front: Front, dt: Array) -> Tree:
        """The block of the step that ended in `front`, with a leading stage axis."""
        return rows.joined(rows.each(add, self._rests(front.slopes, dt), front.y))


def _check(tableau: Tableau) -> None:
    cause = None
    if not is_traced(tableau.A) and (abs(tableau.A - tableau.A[-1]).max() > 1e-6 or tableau.excess.any()):
        cause = "the rows of A are not one row that sums to 1"
    elif not is_traced(tableau.c) and (np.ptp(tableau.c) > 1 or len(set(tableau.c)) < tableau.stages):
        cause = "its entries are not at distinct times within one step"
    elif tableau.stages == 1 or tableau.facts and min(tableau.facts.order, tableau.facts.truncation_order) < 1:
        cause = "it needs two entries and a truncation order of 1, to estimate its error"
    if cause:
        raise ValueError(f"This scheme cannot change its step: {cause}. Give steps or dt, or choose another scheme.")
