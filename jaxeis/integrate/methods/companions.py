"""Which of a leader and its companions takes the next explicit step."""

from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array
from ..control import constants
from ..control.attempt import Attempt
from ..control.controller import Verdict
from ..problem.ivp import IVP
from .step_tables import StepTables

LEADER, COMPANION = 0, 1


class Team(NamedTuple):
    member: Array
    """The scheme for the next step."""


def first_team(tables: StepTables, ivp: IVP) -> Team | None:
    return Team(jnp.int32(LEADER)) if len(tables.steps) > 1 else None


def misfit(attempt: Attempt) -> Array:
    """What the integral of the slopes misses over the step, as a squared error.

    Beyond its stability region the leader's own estimate has blind spots, and this one has not.
    """
    return jnp.where(attempt.is_start, 0, attempt.norms.check * constants.MISFIT_SLACK**-2)


def next_team(tables: StepTables, team: Team, attempt: Attempt, verdict: Verdict) -> Team:
    """The companion takes over where the solution curves little over a step, or where the leader is unstable."""
    least = constants.COMPANION_CURVATURE * constants.COMPANION_PER_POWER ** (tables.powers[COMPANION] - 6)
    serving = team.member != LEADER
    least = jnp.where(serving & ~attempt.is_start, constants.COMPANION_HYSTERESIS * least, least)
    unstable = (misfit(attempt) > attempt.norms.error) & (misfit(attempt) > attempt.rounding)
    serves = jnp.where(verdict.accepted, attempt.norms.curvature < least**2, serving) | unstable
    return Team(serves.astype(jnp.int32))
