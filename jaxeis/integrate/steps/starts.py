"""Starts: the solution over a short interval, as a polynomial, from one state alone.

Each is an explicit Runge-Kutta step that leaves slopes at some nodes, in a loop that holds one copy of `f`.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...runtime import mesh
from ...runtime.arrays import Array, Tree, repeated, scale, zeros_like
from ...runtime.sums import Stacked, combine, increment, with_row
from ...schemes.order import integral_weights, node_integral, product, value_weights
from ..problem.ivp import Slope
from .tableau import Tableau


@dataclass(frozen=True, eq=False)
class Start:
    """Evaluation k is at the state `y + length Σ_j weights[k, j] slopes[j]`, and replaces `slopes[slots[k]]`."""

    order: int
    times: np.ndarray
    """Each slot's, as a fraction of the interval."""
    slots: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray
    on_nodes: np.ndarray
    """From the slots to the slopes at the `nodes`, whose interpolant is the result."""
    error: np.ndarray
    """Weights for an estimate of the error."""

    @property
    def evals(self) -> int:
        return len(self.slots)

    @property
    def last(self) -> int:
        """The slot of the slope at the end."""
        return int(self.on_nodes[-1].argmax())

    def slopes(self, slope: Slope, y: Tree, length: Array) -> Stacked:
        """Those of every slot. `slope` takes the time as a fraction of `length`."""

        def visit(slopes: Tree, stage: tuple[Array, Array, Array]) -> tuple[Tree, None]:
            slot, time, weights = stage
            return with_row(slopes, slot, slope(time, increment(y, length, weights, Stacked(slopes)))), None

        # Copies: JAX remembers an array's dtype by its identity, even after float64 is switched on or off.
        stages = (self.slots.astype(np.uint32), self.times[self.slots], self.weights.copy())
        return Stacked(mesh.scan(visit, repeated(zeros_like(y), len(self.times)), stages)[0])

    def on_slots(self, weights: Array) -> Array:
        """Weights for the slots, from a matrix of weights for the nodes."""
        return product(weights, self.on_nodes)

    def increments(self, slopes: Stacked, length: Array, positions: Array) -> Stacked:
        """The change in the state up to these fractions of the interval."""
        return scale(length, combine(self.on_slots(integral_weights(self.nodes, positions)), positions, slopes))

    def interpolate(self, slopes: Stacked, positions: Array) -> Stacked:
        """Slopes at these fractions of the interval."""
        return combine(self.on_slots(value_weights(self.nodes, positions)), np.ones(len(positions)), slopes)


@cache
def sweeping_start(order: int, nodes: int) -> Start:
    """A start of any order, in about order²/2 evaluations, on evenly spaced nodes.

    Each sweep evaluates the nodes so far again, in order and from the newest slopes, and adds one; each gains
    an order. The last nodes are added without more sweeps.
    """
    times = np.linspace(0, 1, nodes)
    slots = [0, *(node for last in range(1, order) for node in range(1, last + 1)), *range(order, nodes)]
    weights = np.zeros((len(slots), nodes))
    for k, slot in enumerate(slots):
        filled = max(slots[:k], default=0) + 1
        weights[k, :filled] = integral_weights(times[:filled], np.asarray(times[slot]))
    return Start(order, times, np.array(slots), weights, times, np.eye(nodes), np.zeros(nodes))


def accurate_start(tableau: Tableau, postprocess: bool = False) -> Start:
    """For equal steps: a start that costs the scheme no order, and little of its accuracy."""
    order = max(tableau.stages + 1, tableau.order + postprocess - 1)
    return sweeping_start(order, order + 3)


def cheap_start(stages: int) -> Start:
    """For a tolerance: the cheapest start that has an error estimate, and slopes enough for these stages."""
    return short_start() if stages <= 4 else _raised_dormand_prince()


@cache
def short_start() -> Start:
    """Dormand and Prince's step of order 5 in 7 evaluations, with the slope of Shampine's interpolant for it."""
    times, weights, unit = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1]), np.zeros((7, 7)), np.eye(7)
    weights[1, :1] = [1 / 5]
    weights[2, :2] = [3 / 40, 9 / 40]
    weights[3, :3] = [44 / 45, -56 / 15, 32 / 9]
    weights[4, :4] = [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]
    weights[5, :5] = [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]
    weights[6, :6] = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]
    error = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
    bulge = np.zeros(7)
    bulge[[0, 2, 3]] = [-12715105075 / 11282082432, 87487479700 / 32700410799, -10690763975 / 1880347072]
    bulge[[4, 5, 6]] = [701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423]
    # The interpolant is Hermite's cubic, plus θ²(1 - θ)² times the bulge.
    theta, missed = np.linspace(0, 1, 4)[:, None], weights[6] - (unit[0] + unit[6]) / 2
    slopes = (1 - theta) * unit[0] + theta * unit[6] + theta * (1 - theta) * (6 * missed + (2 - 4 * theta) * bulge)
    return Start(5, times, np.arange(7), weights, theta[:, 0], slopes, error)


@cache
def _raised_dormand_prince() -> Start:
    """Order 6 in 11 evaluations.

    Two slopes on Shampine's interpolant give one of an order more. Two on this one, at Lobatto's points, give the
    result; its difference from Dormand and Prince's step is the estimate.
    """
    base, unit = short_start(), np.eye(11)
    times, weights = np.append(base.times, [0.1, 0.9, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5]), np.pad(base.weights, (0, 4))
    weights[7:9, :7] = integral_weights(base.nodes, times[7:9]) @ base.on_nodes
    known, kept, end = [0, 7, 8, 6], [0, 7, 9, 10, 8, 6], np.ones(())
    missed = weights[6] - integral_weights(times[known], end) @ unit[known]
    shares = node_integral(times[known], times[9:]) / node_integral(times[known], end)
    weights[9:] = integral_weights(times[known], times[9:]) @ unit[known] + np.outer(shares, missed)
    error = integral_weights(times[kept], end) @ unit[kept] - weights[6]
    return Start(6, times, np.arange(11), weights, times[kept], unit[kept], error)
