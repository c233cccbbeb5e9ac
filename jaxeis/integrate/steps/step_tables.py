"""An explicit block scheme as tables, for steps of any size.

The old block is reduced to the state at its end and the polynomial through its slopes. Stretching that polynomial gives
the slopes that equal steps of the new size would have had. A step is then a Runge-Kutta step whose first rows are
known, and a start is one that fills those rows itself. So both are a `Member`: a table for the same loop over rows.

A scheme with a long history evaluates only some of its entries. The others are copies from the step before, and their
slopes are read from the stretched polynomial. Such entries come first in the tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import factorial
from typing import NamedTuple

import jax
import numpy as np

from ...analysis.stability import extents
from ...runtime.arrays import Array, is_traced, magnitude, namespace, select, static
from ...schemes.order import (
    Coefficients,
    entry_defects,
    integral_weights,
    mean_weights,
    node_integral,
    power_weights,
    product,
    tau_of,
    value_weights,
)
from ..tuning import Tuning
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
    """A scheme with `A = 1 aᵀ`, its companions on the same nodes, and their starts."""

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
    sources: tuple[int, ...] = static()
    """For each entry that is a copy, the old entry that it is."""
    powers: tuple[int, ...] = static()
    """`Member.power`, for the steps and then the starts."""
    start_evals: tuple[int, ...] = static()
    samples: tuple[tuple[int, int], tuple[int, int]] = static()
    """The rows of an early and a late stage: for a step, and for a start."""
    is_parallel: bool = static()
    """Whether no entry reads another, so that a step is one batched call of `f`."""
    restores_order: bool = static()

    @property
    def rows(self) -> int:
        return len(self.steps[0].times)

    @property
    def evals(self) -> int:
        """Of a step."""
        return len(self.nodes) - len(self.sources)

    @property
    def watches_waves(self) -> bool:
        """Whether a third member, which is wide along the imaginary axis, may take over."""
        return len(self.steps) > 2

    def first_row(self, starting: Array | bool) -> Array | int:
        """The first that is evaluated. The starts share theirs."""
        return self.rows - select(starting, self.start_evals[0], self.evals)

    @staticmethod
    def of(
        tableaus: Sequence[Tableau],
        start: Start | None = None,
        short: bool = False,
        caution: float = Tuning.companion_caution,
    ) -> "StepTables":
        """`short` asks for a cheaper start too, if any.

        A companion's error estimate is multiplied by `caution`.
        """
        cause = "its companion has other copies" if len({x.copies for x in tableaus}) > 1 else None
        if cause := next(filter(None, map(why_fixed, tableaus)), cause):
            raise ValueError(
                f"This scheme cannot change its step: {cause}. Give steps or dt, or choose another scheme."
            )
        tableaus = [*map(_copies_first, tableaus)]
        leader, stages, new = tableaus[0], tableaus[0].stages, len(tableaus[0].evaluated)
        start, nodes = start or cheap_start(stages), leader.c - leader.c.max()
        # The terms are far larger than their sums, so known ones are summed in extended precision.
        fine, rows = nodes if is_traced(nodes) else nodes.astype(np.longdouble), max(stages + new, start.evals)
        degrees = [min(x.truncation_order, stages) for x in tableaus]
        # With copies, a change of step leaves errors in the history too, and mending only its own would do harm.
        mends = leader.order == stages + 1 and not leader.copies
        steps, constant = zip(
            *(
                _step(x, fine, degree, rows, mends and i == 0, caution if i else 1.0, len(tableaus) > 1)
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
        ends = (0, new - 1) if is_traced(nodes) else (int(nodes[-new:].argmin()), int(nodes[-new:].argmax()))
        last = int(np.flatnonzero(start.slots == start.last)[-1])
        samples = tuple(
            (rows - evals + a, rows - evals + b) for evals, (a, b) in ((new, ends), (start.evals, (0, last)))
        )
        evals, parallel = tuple(x.evals for x in starts), all(x.R is None for x in tableaus)
        sources = tuple(j for _, j in leader.copies)
        return StepTables(*tables, sources, tuple(powers), evals, samples, parallel, mends)  # type: ignore[call-arg, arg-type]


def _copies_first(tableau: Tableau) -> Tableau:
    """The same scheme, with its entries in that order. A copy's slope is an old one, so its weights move into `B`."""
    if not tableau.copies:
        return tableau
    order = np.array([*(i for i, _ in tableau.copies), *tableau.evaluated])
    A, B, R = tableau.A[order][:, order], tableau.B[order][:, order], tableau.R
    count, places = len(tableau.copies), np.argsort(order).tolist()
    if R is not None:
        coupling = R[order][:, order]
        B, R = B + product(coupling[:, :count], A[:count]), coupling * (np.arange(len(R)) >= count)[None]
    copies = tuple((places[i], places[j]) for i, j in tableau.copies)
    return replace(tableau, A=A, B=B, c=tableau.c[order], R=R, structure=tableau.structure._replace(copies=copies))


def _step(
    tableau: Tableau, nodes: Array, degree: int, rows: int, mends: bool, caution: float, checked: bool
) -> tuple[Member, Array]:
    """A scheme's step, and the constant of its error estimate."""
    xp, stages, copies = namespace(tableau), tableau.stages, len(tableau.copies)
    a, evals = tableau.A[-1, copies:], stages - copies
    R = np.zeros((stages, stages)) if tableau.R is None else tableau.R
    rests, to_nordsieck = integral_weights(nodes, nodes), power_weights(nodes)
    powers = xp.stack([nodes**k for k in range(stages)], axis=1)
    B = product(tableau.B + product(tableau.A, rests), powers)[copies:]

    ratios = np.append(1, 1 + _WIDEST_RATIO * np.cos(np.pi * (np.arange(stages - 1) + 0.25) / (stages - 1)))
    defects = xp.stack([entry_defects(nodes, R, ratio)[copies:] / ratio for ratio in ratios.tolist()])
    leading = defects[0]
    if degree < stages:
        tau = tau_of(Coefficients(tableau.A, tableau.B, nodes, R), degree + 1)[copies:]
        leading = tau * factorial(degree) + _STAND_IN * leading
    contrast = leading - leading.mean()
    # A long history takes shorter steps, and more of their errors add up. The factor keeps what a tolerance means.
    contrast = contrast / abs(contrast).sum() * (stages / evals)
    missed = xp.stack([product(defects - defects[:1], a) * mends, product(defects, contrast)], axis=1)

    # Each entry, carried to the step's end along the new slopes, estimates the state there. Their mean under `a` is
    # the result, and their disagreement is the error. The check is what the slopes' own integral misses of the result.
    mixes = xp.stack([a, contrast * caution, a * checked])
    integral = xp.outer(np.array([0, 0, 1.0 * checked]), integral_weights(nodes, -np.ones(())))
    on_new = product(mixes, (R - rests)[copies:]) + integral
    on_old = product(mixes, B) + product(on_new[:, :copies], powers[np.array([j for _, j in tableau.copies], int)])
    old, new = xp.concatenate([B, on_old]), xp.concatenate([R[copies:], on_new])[:, copies:]
    weights = xp.concatenate([old, np.zeros((len(old), rows - stages - evals)), new], axis=1)
    member = Member(
        times=xp.concatenate([np.zeros(rows - evals), nodes[copies:] + 1]),
        weights=xp.pad(weights, ((rows - evals, 0), (0, 0))),
        on_slopes=xp.pad(product(old, to_nordsieck), ((rows - evals, 0), (0, 0))),
        defects=product(power_weights(ratios - 1), missed).T,
        to_history=np.eye(rows)[-stages:],
        power=np.array(degree + 1.0),
        extents=np.array(extents(tableau.facts) if tableau.facts else (0.0, 0.0)),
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
    cause, new, A, c = None, tableau.evaluated, tableau.A, tableau.c
    if tableau.one_step:
        cause = "it is a Runge-Kutta method, whose stages give no estimate of the error"
    elif not is_traced(A) and (
        magnitude(A[new] - A[new[-1]]).max() > 1e-6 or tableau.excess.any() or np.delete(A[new], new, 1).any()
    ):
        cause = "the rows of A, apart from any copies, are not one row that sums to 1"
    elif not is_traced(c) and (np.ptp(c[new]) > 1 or len(set(c)) < tableau.stages):
        cause = "its entries are not at distinct times within one step"
    elif len(new) == 1 or tableau.facts and min(tableau.facts.order, tableau.facts.truncation_order) < 1:
        cause = "it needs two entries that are no copies, and a truncation order of 1, to estimate its error"
    return cause
