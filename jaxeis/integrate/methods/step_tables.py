"""An explicit block scheme as tables, for steps of any size.

The old block is reduced to the state at its end and the polynomial through its slopes. Stretching that polynomial gives
the slopes that equal steps of the new size would have had. A step is then a Runge-Kutta step whose first rows are
known, and a start is one that fills those rows itself. So both are a `Member`: a table for the same loop over rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import jax
import numpy as np

from ...runtime.arrays import Array, is_traced, magnitude, namespace, select, static
from ...schemes.order import (
    entry_defects,
    integral_weights,
    mean_weights,
    node_integral,
    power_weights,
    product,
    truncation_vector,
    value_weights,
)
from ...schemes.scheme import Coefficients
from ..control import constants
from .starts import Start, cheap_start, short_start
from .tableau import Tableau

_WIDEST_RATIO = 0.7
"""The defects are fitted for steps within this share of the one before."""
_STAND_IN = 1e-6
"""So much of the highest defects enters the error estimate of a scheme that is better than its truncation order."""
_LEAST_SPREAD = 0.003
"""Keeps the spread of the misfit bounded, where the error of interpolation all but cancels over a step."""


class Member(NamedTuple):
    """A step evaluates the last rows, and finds its history in the first. A start evaluates those that it needs."""

    times: Array
    """Of each row, in steps after the beginning."""
    weights: Array
    """One row for each stage's state; then one each for the increment, the error and the check. On the history, they
    apply to its stretched Nordsieck coefficients."""
    on_slopes: Array
    """Those columns again, for the history's own slopes where the step stays the same."""
    defects: Array
    """What the increment and the error miss at the leading order, as polynomials in `ratio - 1`; shape (2, terms)."""
    to_history: Array
    """From the rows to the slopes at the nodes."""
    power: Array
    """The error estimate goes with this power of the step."""
    extents: Array
    """Of stability along the real and the imaginary axis; 0 where they are not known."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StepTables:
    """A scheme with `A = 1 aᵀ`, its companions on the same nodes, and their starts. All entries lie within the step."""

    nodes: Array
    to_nordsieck: Array
    """From the slopes at the nodes."""
    means: Array
    """[k, j]: the weight of slope j in the mean of the slopes from the step's end to θ, as the factor of (2θ + 1)^k."""
    spread: Array
    """The polynomial `share(θ) / θ`, by which output between the steps makes up for their misfit."""
    steps: list[Member]
    """The leader, and then its companions."""
    starts: list[Member]
    """The usual start, and then any short one."""
    powers: tuple[int, ...] = static()
    """`Member.power`, for the steps and then the starts."""
    start_evals: tuple[int, ...] = static()
    samples: tuple[tuple[int, int], tuple[int, int]] = static()
    """The rows of an early and a late stage: for a step, and for a start."""
    is_parallel: bool = static()
    """Whether no entry reads another, so that a step is one batched call of `f`."""
    mends_defects: bool = static()

    @property
    def rows(self) -> int:
        return len(self.steps[0].times)

    @property
    def watches_waves(self) -> bool:
        """Whether a third member, which is wide along the imaginary axis, may take over."""
        return len(self.steps) > 2

    def first_row(self, starting: Array | bool) -> Array | int:
        """The first that is evaluated. The starts share theirs."""
        return self.rows - select(starting, self.start_evals[0], len(self.nodes))

    @staticmethod
    def of(
        tableaus: Sequence[Tableau], start: Start | None = None, degrees: Sequence[int] = (), short: bool = False
    ) -> "StepTables":
        """`degrees` are the truncation orders of traced coefficients. `short` asks for a cheaper start too, if any."""
        leader, stages = tableaus[0], tableaus[0].stages
        if cause := next(filter(None, map(why_fixed, tableaus)), None):
            raise ValueError(
                f"This scheme cannot change its step: {cause}. Give steps or dt, or choose another scheme."
            )
        start, nodes = start or cheap_start(stages), leader.c - leader.c.max()
        # The terms are far larger than their sums, so known ones are summed in extended precision.
        fine, rows = nodes if is_traced(nodes) else nodes.astype(np.longdouble), max(2 * stages, start.evals)
        degrees = degrees or [min(x.facts.truncation_order, stages) if x.facts else stages for x in tableaus]
        mends = (leader.order or degrees[0] + 1) == stages + 1
        steps, constant = zip(
            *(
                _step(x, fine, degree, rows, mends and i == 0, i > 0, len(tableaus) > 1)
                for i, (x, degree) in enumerate(zip(tableaus, degrees))
            )
        )
        starts = [start, *([short_start()] if short and start.evals > short_start().evals else [])]
        powers = [degree + 1 for degree in degrees] + [min(degrees[0] + 1, x.order) for x in starts]
        members = [
            _start(x, fine, degrees[0], constant[0], rows, rows - start.evals)._replace(
                power=np.array(float(power)), extents=steps[0].extents
            )
            for x, power in zip(starts, powers[len(steps) :])
        ]
        tables = (nodes, power_weights(fine), _means(fine), _spread(fine), list(steps), members)
        tables = jax.tree.map(lambda x: x.astype(float), tables)
        ends = (0, stages - 1) if is_traced(nodes) else (int(nodes.argmin()), int(nodes.argmax()))
        last = int(np.flatnonzero(start.slots == start.last)[-1])
        samples = tuple(
            (rows - evals + a, rows - evals + b) for evals, (a, b) in ((stages, ends), (start.evals, (0, last)))
        )
        evals, parallel = tuple(x.evals for x in starts), all(x.R is None for x in tableaus)
        return StepTables(*tables, tuple(powers), evals, samples, parallel, mends)  # type: ignore[call-arg, arg-type]


def _step(
    tableau: Tableau, nodes: Array, degree: int, rows: int, mends: bool, cautious: bool, checked: bool
) -> tuple[Member, Array]:
    """A scheme's step, and the constant of its error estimate."""
    xp, stages, a = namespace(tableau), tableau.stages, tableau.A[-1]
    R = np.zeros((stages, stages)) if tableau.R is None else tableau.R
    rests, to_nordsieck = integral_weights(nodes, nodes), power_weights(nodes)
    B = product(tableau.B + product(tableau.A, rests), xp.stack([nodes**k for k in range(stages)], axis=1))

    ratios = np.append(1, 1 + _WIDEST_RATIO * np.cos(np.pi * (np.arange(stages - 1) + 0.25) / (stages - 1)))
    defects = xp.stack([entry_defects(nodes, R, ratio) / ratio for ratio in ratios.tolist()])
    leading = defects[0]
    if degree < stages:
        tau = truncation_vector(Coefficients(tableau.A, tableau.B, nodes, R), degree + 1)
        leading = tau * factorial(degree) + _STAND_IN * leading
    contrast = leading - leading.mean()
    contrast = contrast / abs(contrast).sum()
    missed = xp.stack([product(defects - defects[:1], a) * mends, product(defects, contrast)], axis=1)

    # Each entry, carried to the step's end along the new slopes, estimates the state there. Their mean under `a` is
    # the result, and their disagreement is the error. The check is what the slopes' own integral misses of the result.
    mixes = xp.stack([a, contrast * (constants.COMPANION_CAUTION if cautious else 1), a * checked])
    integral = xp.outer(np.array([0, 0, 1.0 * checked]), integral_weights(nodes, -np.ones(())))
    old, new = (xp.concatenate(x) for x in ((B, product(mixes, B)), (R, product(mixes, R - rests) + integral)))

    def on_all_rows(old: Array, new: Array) -> Array:
        return xp.concatenate([old, np.zeros((len(old), rows - 2 * stages)), new], axis=1)

    member = Member(
        times=xp.concatenate([np.zeros(rows - stages), nodes + 1]),
        weights=xp.pad(on_all_rows(old, new), ((rows - stages, 0), (0, 0))),
        on_slopes=xp.pad(product(old, to_nordsieck), ((rows - stages, 0), (0, 0))),
        defects=product(power_weights(ratios - 1), missed).T,
        to_history=np.eye(rows)[-stages:],
        power=np.array(degree + 1.0),
        extents=np.array(tableau.facts.extents if tableau.facts else (0.0, 0.0)),
    )
    return member, (contrast * leading).sum()


def _start(start: Start, nodes: Array, degree: int, constant: Array, rows: int, first: int) -> Member:
    """Its check is the error that a step of the scheme would have, where it has enough slopes to tell."""
    xp, stages = namespace(nodes, constant), len(nodes)
    weights, times, slots = np.zeros((rows, rows)), np.zeros(rows), np.zeros((len(start.times), rows))
    for row, (slot, own) in enumerate(zip(start.slots, start.weights), first):
        weights[row], times[row], slots[slot] = own @ slots, start.times[slot], np.eye(rows)[row]

    points = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    difference = power_weights(points)[-1] @ value_weights(start.nodes, points) * (degree < len(start.nodes))
    on_nodes = start.on_nodes @ slots
    increment = integral_weights(start.nodes, np.ones(())) @ on_nodes
    weights = xp.concatenate([weights, xp.stack([increment, start.error @ slots, constant * (difference @ on_nodes)])])
    return Member(
        times=times,
        weights=weights,
        on_slopes=weights[:, :stages],
        defects=np.outer([0.0, 1.0], np.eye(stages)[0]),
        to_history=product(value_weights(start.nodes, nodes + 1), on_nodes),
        power=np.zeros(()),
        extents=np.zeros(2),
    )


def _means(nodes: Array) -> Array:
    """Powers about the middle of the step have small factors, where those about its end would lose digits."""
    points = np.polynomial.chebyshev.chebpts1(len(nodes))
    return product(power_weights(points.astype(nodes.dtype)), mean_weights(nodes, (points - 1) / 2))


def _spread(nodes: Array) -> Array:
    """Spreading the misfit as the error of interpolation is itself spread gains an order between the steps.

    Where that error all but cancels over the step, as on Radau's nodes, the misfit does not show it.
    """
    points = -np.arange(1, len(nodes) + 2) / (len(nodes) + 1)
    errors = node_integral(nodes, points)
    whole = errors[-1] / (errors[-1] ** 2 + _LEAST_SPREAD * (errors**2).max())
    return product(power_weights(points), 1 - whole * (errors / points + errors[-1]))


def why_fixed(tableau: Tableau) -> str | None:
    """What keeps a scheme from changing its step, if anything does."""
    cause = None
    if not is_traced(tableau.A) and (magnitude(tableau.A - tableau.A[-1]).max() > 1e-6 or tableau.excess.any()):
        cause = "the rows of A are not one row that sums to 1"
    elif not is_traced(tableau.c) and (np.ptp(tableau.c) > 1 or len(set(tableau.c)) < tableau.stages):
        cause = "its entries are not at distinct times within one step"
    elif tableau.stages == 1 or tableau.facts and min(tableau.facts.order, tableau.facts.truncation_order) < 1:
        cause = "it needs two entries and a truncation order of 1, to estimate its error"
    return cause
