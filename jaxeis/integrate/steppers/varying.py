"""The block step when the step's size changes.

The old block is reduced to the state at its end and the polynomial through its slopes. Stretching that polynomial
gives the slopes that equal steps of the new size would have had, and the step goes on from those.
"""

from dataclasses import dataclass, field
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np

from ...analysis.conditions import Conditions
from ...runtime.arrays import Array, Tree, add, cast, is_traced, magnitude, namespace, scale, subtract, zeros_like
from ...runtime.sums import combine, listed, minus, polynomial, row, weighted_sums
from ...schemes.order import (
    entry_defects,
    integral_weights,
    node_integral,
    power_weights,
    product,
    truncation_vector,
    value_weights,
)
from ...schemes.scheme import Coefficients
from ..problem.system import Slope
from .block import Block, evaluate, extrapolate, shifted
from .history import Front, History
from .protocol import Trial
from .start import Start, cheap_start
from .tableau import Tableau


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Varying(History):
    """A scheme with `A = 1 aᵀ`, ready for steps of any size. Every entry lies within its step."""

    nodes: Array
    B: Array
    """The scheme's, applied to `Front.powers`."""
    R: Array | None
    from_slopes: Array
    """From a block's slopes to `Front.powers`, and then to their part in the two sums below.

    It applies to their differences from the last one, and then to that.
    """
    from_offsets: Array
    """From its offsets to the step's gain, and to the error estimate."""
    defects: Array | None
    """What those two miss at the leading order, as polynomials in `ratio - 1`; shape (stages, 2)."""
    from_start: Array
    """From the start's slopes to `Front.powers`, its gain, its error, and the error that a block step would have."""
    spread: Array
    """The polynomial `share(θ) / θ`."""
    real_extent: Array | None
    """Of stability, where it is known."""
    start: Start = field(metadata={"static": True})
    power: int = field(metadata={"static": True})
    """The error estimate is proportional to this power of the step."""
    facts: Conditions | None = field(metadata={"static": True})
    growth = start_growth = handover = 1.4
    padding: int = field(default=0, kw_only=True, metadata={"static": True})
    """Zero powers in its fronts, for a stepper of more terms that may take over."""

    @staticmethod
    def of(tableau: Tableau, start: Start | None = None, degree: int | None = None) -> "Varying":
        """`degree` is the truncation order of traced coefficients, if it is less than the stages."""
        if cause := why_fixed(tableau):
            raise ValueError(
                f"This scheme cannot change its step: {cause}. Give steps or dt, or choose another scheme."
            )
        xp, start, facts = namespace(tableau), start or cheap_start(tableau.stages), tableau.facts
        stages, nodes, a = tableau.stages, tableau.c - tableau.c.max(), tableau.A[-1]
        R = np.zeros((stages, stages)) if tableau.R is None else tableau.R
        # The terms are far larger than their sums, so known ones are summed in extended precision.
        fine = nodes.astype(np.longdouble) if xp is np else nodes
        rests, to_powers = integral_weights(fine, fine), power_weights(fine)
        B = product(tableau.B + product(tableau.A, rests), xp.stack([fine**k for k in range(stages)], axis=1))

        ratios = np.append(1, 1 + 0.7 * np.cos(np.pi * (np.arange(stages - 1) + 0.25) / (stages - 1)))
        defects = xp.stack([entry_defects(fine, R, ratio) / ratio for ratio in ratios.tolist()])
        degree, leading = min(facts.truncation_order, stages) if facts else degree or stages, defects[0]
        if degree < stages:  # A little of the highest defects stands in where a scheme is better than its degree.
            tau = truncation_vector(Coefficients(tableau.A, tableau.B, nodes, R), degree + 1)
            leading = tau * factorial(degree) + 1e-6 * leading
        contrast = leading - leading.mean()
        contrast = contrast / abs(contrast).sum()
        missed = xp.stack([product(defects - defects[:1], a), product(defects, contrast)], axis=1)

        # The defects multiply a divided difference of the slopes, which the start can take if it has enough of them.
        points = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        difference = power_weights(points)[-1] @ value_weights(start.nodes, points) * (degree < len(start.nodes))

        on_nodes = [
            product(to_powers, value_weights(start.nodes, fine + 1)),
            integral_weights(start.nodes, np.ones(1)),
            (contrast * leading).sum() * difference[None],
        ]
        # Each entry, carried to the step's end along the slopes, estimates the state there.
        from_offsets = xp.stack([a, contrast])
        from_slopes = xp.concatenate([to_powers, -product(from_offsets, rests)])
        tables = (
            nodes,
            B,
            tableau.R,
            xp.column_stack([from_slopes[:, :-1], _totals(from_slopes, stages)]),
            from_offsets,
            product(power_weights(ratios - 1), missed) if (tableau.order or degree + 1) == stages + 1 else None,
            xp.concatenate([start.on_slots(xp.concatenate(on_nodes)), start.error[None]]),
            _spread(fine),
            facts and np.array(facts.extents[0]),
        )
        return Varying(*jax.tree.map(lambda x: x.astype(float), tables), start, degree + 1, facts)  # type: ignore[call-arg, arg-type]

    @property
    def inhibiting(self) -> bool:
        return self.facts is None or self.facts.error_inhibiting

    @property
    def start_power(self) -> int:
        return min(self.power, self.start.order)

    def share(self, theta: Array) -> Array:
        return theta * polynomial([cast(x, theta) for x in self.spread], theta)

    def idle(self, y: Tree, dt: Array, last: Front | None = None) -> Front:
        return self._front(y, y, zeros_like(y), [zeros_like(y)] * self.terms)

    def _front(self, y: Tree, before: Tree, lost: Tree, powers: list[Tree]) -> Front:
        return Front(y, before, lost, [*powers, *(zeros_like(y) for _ in range(self.padding))])

    def restarts(self, first: bool, log_ratio: Array, rejections: Array) -> Array:
        return jnp.bool_(False)

    def evals(self, first: bool) -> int:
        return self.start.evals if first else len(self.nodes)

    def begin(self, slope: Slope, front: Front, dt: Array) -> Trial:
        slopes = self.start.slopes(slope, y := front.y, dt)
        sums = listed(combine(self.from_start, _totals(self.from_start, self.terms), slopes))
        gain, *errors = scale(dt, sums[self.terms :])
        moved, lost = shifted(y, gain)
        ends = [(y, row(slopes, 0)), (subtract(moved, errors[1]), row(slopes, self.start.last))]
        return Trial(self._front(moved, y, lost, sums[: self.terms]), errors[0], ends, other_error=errors[1])

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> Trial:
        stretched = self.stretched(front, ratio)[: self.terms]
        block = extrapolate(Block(front.y, [front.lost] * len(stretched)), self.B, stretched, dt)
        block, slopes = evaluate(slope, self.R, block, self.nodes + 1, dt, {})
        sums = weighted_sums(self.from_slopes, [*minus(slopes[:-1], slopes[-1]), slopes[-1]])
        powers, rest = sums[: self.terms], sums[self.terms :]
        gain, error = add(weighted_sums(self.from_offsets, block.offsets), scale(dt, rest))
        if self.defects is not None:
            # A change of step breaks C4. The estimate measures the very term that then gets through.
            missed, seen = (polynomial(list(x), ratio - 1) for x in self.defects.T)
            gain = subtract(gain, scale(missed * seen / (seen**2 + 1e-6 * self.defects[0, 1] ** 2), error))
        moved, lost = shifted(front.y, gain)
        ends = (0, -1) if is_traced(self.nodes) else (self.nodes.argmin(), self.nodes.argmax())
        samples = [(add(front.y, block.offsets[i]), slopes[i]) for i in ends]
        return Trial(self._front(moved, front.y, lost, powers), error, samples)


def _spread(nodes: Array) -> Array:
    """Spreading the misfit as the error of interpolation is itself spread gains an order between the steps.

    Where that error all but cancels over the step, as on Radau's nodes, the misfit does not show it.
    """
    points = -np.arange(1, len(nodes) + 2) / (len(nodes) + 1)
    errors = node_integral(nodes, points)
    whole = errors[-1] / (errors[-1] ** 2 + 0.003 * (errors**2).max())
    return product(power_weights(points), 1 - whole * (errors / points + errors[-1]))


def _totals(matrix: Array, stages: int) -> Array:
    """The row sums of a matrix whose first rows give `Front.powers`."""
    return namespace(matrix).append(np.eye(stages)[0], matrix[stages:].sum(1))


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
