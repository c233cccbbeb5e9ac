"""When an implicit step gets a new Jacobian, and when a new factorization."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from ....runtime.arrays import Array, select
from ...output.solution import Status
from ...problem.system import System
from ...steppers.stiff import Linearization, Stiff
from ..estimate import Chooser, Estimate, Limit
from ..pace import Situation

_MISMATCH, _DRIFT = (0.03, 0.3), (0.01, 0.04)
"""For each unit of cost, and at the most."""


_FAR = 0.05
"""A matrix that leaves this share of a change undone is holding the steps back."""


class Usage(NamedTuple):
    last: Linearization
    stale: Array
    """Whether the next step needs a new Jacobian."""
    factorizations: Array
    mismatched: Array
    """The share of recent steps whose matrix was far off."""


@dataclass(frozen=True)
class Reuse(Chooser[Usage]):
    most_mismatch: float
    """A Jacobian serves until a Newton step with it leaves this many tolerances undone, or a step fails."""
    most_drift: float
    """A factorization serves until the step has changed by this share."""
    trusted: bool = True
    """Whether the matrix is our own making, so that a failure is not blamed on it."""

    @staticmethod
    def given(costs: tuple[float, float], trusted: bool = True) -> "Reuse":
        """An old matrix costs steps, so the cheaper a new one is, the sooner it is made."""
        return Reuse(min(_MISMATCH[0] * sum(costs), _MISMATCH[1]), min(_DRIFT[0] * costs[1], _DRIFT[1]), trusted)

    def init(self, system: System) -> Usage:
        zero = jnp.zeros_like(system.span.length)
        return Usage(
            Linearization(jnp.int32(0), zero, system.y0[0], zero), jnp.bool_(True), jnp.int32(0), jnp.float32(0)
        )

    def choose(self, state: Usage, situation: Situation, size: Array) -> Linearization:
        system, last = situation.system, state.last
        assert isinstance(situation.stepper, Stiff)
        shift = situation.stepper.shift(situation.first, system.span.direction * size)
        # A step of no length changes nothing, but its matrix must not be the singular mass.
        shift = jnp.where(shift == 0, 1e-8, shift)
        new = Linearization(
            last.number + 1, system.time(situation.stretch.now, situation.bounds), situation.y[0], shift
        )
        kept = last._replace(
            shift=jnp.where(abs(shift - last.shift) <= self.most_drift * abs(shift), last.shift, shift)
        )
        return select(situation.first | state.stale, new, kept)

    def update(self, state: Usage, estimate: Estimate, error: Array) -> Limit[Usage]:
        used, mismatch = estimate.attempt.choice, estimate.attempt.trial.mismatch
        count = state.factorizations + ((used.number != state.last.number) | (used.shift != state.last.shift))
        far: Array = jnp.where(error <= 1, state.mismatched, 1)  # A start that passes says nothing of the matrix.
        stale: Array = jnp.bool_(True)
        if mismatch is not None:
            change, left = map(estimate.norm, mismatch)
            far, stale = ~(left < _FAR**2 * change), ~(left < self.most_mismatch**2)
        following = Usage(used, stale, count, 0.95 * state.mismatched + 0.05 * far.astype(jnp.float32))
        return Limit(error, following, following._replace(stale=jnp.bool_(True)))

    def work(self, state: Usage) -> tuple[Array, Array]:
        return state.last.number, state.factorizations

    def blame(self, state: Usage, code: Array) -> Array:
        stalled = (
            sum(code == x.value for x in (Status.MAX_STEPS, Status.STEP_TOO_SMALL, Status.NOT_FINITE, Status.CHATTER))
            > 0
        )
        return (
            code
            if self.trusted
            else jnp.where(stalled & (state.mismatched > 0.3), Status.LINEAR_SOLVE_FAILED.value, code)
        )
