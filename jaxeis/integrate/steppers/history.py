"""What steps of varying size hand on: the state, and a polynomial for the slope around it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Flag, Tree, add, namespace, scale, stack, subtract, zeros_like
from ...runtime.sums import plus, weighted_sum, weighted_sums
from .protocol import Unprepared


class Front(NamedTuple):
    y: Tree
    before: Tree
    lost: Tree
    """What rounding took from `y`."""
    powers: list[Tree]
    """The slope at θ steps after the end of the step is Σ_k powers[k] θ^k."""


class History(Unprepared):
    """The part of a stepper that reads such a front."""

    nodes: Array
    start_is_step = ahead = True

    @property
    def terms(self) -> int:
        return len(self.nodes)

    def idle(self, y: Tree, dt: Array, last: Front | None = None) -> Front:
        return Front(y, y, zeros_like(y), [zeros_like(y)] * (len(last.powers) if last else self.terms))

    def work(self, front: Front, starts: Array | int, tries: Array) -> tuple[Array | int, Array, Flag]:
        return 0, 0 * tries, False

    def rate(self, front: Front) -> Tree:
        return front.powers[0]

    def stretched(self, front: Front, ratio: Array) -> list[Tree]:
        """The powers for a step `ratio` times as long."""
        return [scale(ratio**k, power) if k else power for k, power in enumerate(front.powers)]

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """The integral of the slopes, with what that misses at the step's start spread over the step."""
        theta = since / jnp.where(dt == 0, 1, dt)
        share = self.share(theta)
        weights = [(since * theta**k - (-1) ** k * share * dt) * (1 / (k + 1)) for k in range(len(front.powers))]
        return add(front.y, add(weighted_sum(weights, front.powers), scale(share, subtract(front.y, front.before))))

    def share(self, theta: Array) -> Array:
        """How that is spread: 0 at the step's end, and -1 at its start."""
        return theta

    def misfit(self, front: Front, dt: Array) -> Tree:
        """What the integral of the slopes misses over the step."""
        mean = weighted_sum(np.array([(-1) ** k / (k + 1) for k in range(self.terms)]), front.powers[: self.terms])
        return subtract(subtract(front.y, front.before), scale(dt, mean))

    def finish(self, front: Front, dt: Array) -> tuple[Tree, Tree]:
        rests = namespace(self.nodes).stack([self.nodes**k / k for k in range(1, len(front.powers) + 1)], axis=1)
        return front.y, stack(plus(scale(dt, weighted_sums(rests, front.powers)), front.y))
