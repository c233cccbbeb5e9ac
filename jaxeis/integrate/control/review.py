"""Step control, from top to bottom: measure the error, ask the guards, size the next step, and choose what takes it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, select
from ..problem.ivp import IVP, Vector
from ..problem.status import OK
from ..steps.adaptive_explicit import AdaptiveExplicit
from ..steps.adaptive_implicit import AdaptiveImplicit
from ..steps.linearization import Linearization
from ..steps.records import Work
from . import companions, failures, guards, handover, measure, newton, signs, step_size
from .attempt import Attempt
from .contraction import contraction


class ControlState(NamedTuple):
    """What control remembers from one attempt to the next. A field is None where the plan has no use for it."""

    size: step_size.StepSize
    signed: Vector | None
    """The components that have kept one sign since they became faint."""
    short_dt: Array | None
    """The longest interval to try the short start on."""
    team: companions.TeamState | None
    newton: newton.NewtonState | None
    handover: handover.Handover | None

    @staticmethod
    def first(
        ivp: IVP, explicit: AdaptiveExplicit | None, implicit: AdaptiveImplicit | None, dt: Array
    ) -> "ControlState":
        return ControlState(
            size=step_size.StepSize.first(dt),
            signed=[x != 0 for x in ivp.y0] if implicit or explicit and explicit.sampled else None,
            short_dt=jnp.full_like(dt, jnp.inf) if explicit and len(explicit.tables.starts) > 1 else None,
            team=companions.first_team(explicit.tables) if explicit else None,
            newton=newton.NewtonState.first(ivp) if implicit else None,
            handover=handover.Handover(jnp.bool_(False), jnp.int32(0)) if explicit and implicit else None,
        )


class Verdict(NamedTuple):
    accepted: Array
    restart: Array
    """Whether the next attempt must be a start."""
    undefined: Array
    """Whether `f` gave NaN or inf."""
    code: Array
    work: Work


def review(attempt: Attempt, last: ControlState, matrix: Linearization | None) -> tuple[Verdict, ControlState]:
    """`matrix` is that of an implicit attempt, and None for an explicit one."""
    step, stepper, state = attempt.step, attempt.stepper, last
    evals = stepper.evals(step)
    factorizations: Array | int = 0

    # Measure the error.
    if matrix is None:
        error = measure.explicit_error(attempt)
    else:
        assert last.newton is not None
        iteration = contraction(attempt, last.newton.slowest_mode)
        error = measure.implicit_error(attempt, iteration.remainder, last.newton.rough_steps > 0)

    # Ask the guards. A guard can refuse a step or bound the next, but it forgives nothing.
    refused, longest_dt = signs.keep_signs(attempt, last.signed)
    if last.newton is not None and matrix is not None:
        crossing = guards.crosses_zero_wrongly(attempt, error <= 1, last.newton.side)
        halved = ~iteration.contracts | guards.damps_a_growth(attempt, last.newton.usual_sign) | crossing.wrong
        refused, longest_dt = refused | halved, jnp.where(halved, jnp.minimum(longest_dt, step.dt / 2), longest_dt)
        evals += iteration.evals + crossing.evals
    passed, undefined = (error <= 1) & ~refused, ~(error < jnp.inf)

    # A jump in f can ask for a step below the spacing of the times. The shortest step is then forced through, if the
    # solution was calm before it, as it is not on the way into a singularity.
    shortest = step_size.shortest(attempt.ivp, step.t)
    stuck = (last.size.dt <= shortest) & ~passed
    is_calm = attempt.motion * attempt.ivp.required_accuracy.level**2 < attempt.tuning.calm_motion
    forced = stuck & ~undefined & is_calm
    accepted = passed | forced

    # Size the next step. max_dt is applied where that step is placed.
    size, restart = step_size.following(attempt, last.size, error, passed, forced, longest_dt)
    code = failures.failure(attempt, size, stuck & ~forced, undefined)
    if last.short_dt is not None and matrix is None:
        # A short start tells only whether it serves, so the size of steps learns nothing from it.
        is_short, short_dt = step_size.after_short_start(attempt, last.short_dt, error, passed)
        unjudged = is_short & (step.dt > shortest)
        accepted, size, code = select(unjudged, (passed, last.size, jnp.int32(OK)), (accepted, size, code))
        state, restart = state._replace(short_dt=short_dt), restart | unjudged

    # Choose what takes it: the companion, the Jacobian, and explicit or implicit steps.
    if last.signed is not None:
        state = state._replace(signed=select(accepted, signs.still_signed(attempt, last.signed), last.signed))
    if last.team is not None and isinstance(stepper, AdaptiveExplicit):
        team, looks = companions.next_team(attempt, stepper.tables, last.team, accepted)
        state, evals = state._replace(team=team), evals + looks
    if last.newton is not None and matrix is not None:
        jacobians, factorizations = newton.renewals(last.newton.matrix, matrix)
        twice = ~accepted & ~step.is_start & ~last.size.accepted
        following, stalled = newton.following(attempt, last.newton, matrix, iteration, crossing.side, accepted, twice)
        state, restart, evals = state._replace(newton=following), restart | stalled, evals + jacobians
    if last.handover is not None:
        chosen, looks = handover.following(attempt, last.handover, accepted, size.attempts)
        changes = chosen.is_implicit != last.handover.is_implicit
        size = select(changes, size.forgetting(), size)
        state, restart, evals = state._replace(handover=chosen), restart | changes, evals + looks
    return Verdict(accepted, restart, undefined, code, Work(evals, factorizations)), state._replace(size=size)
