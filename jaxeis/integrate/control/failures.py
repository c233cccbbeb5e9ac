"""When adaptive steps give up, and what they blame."""

from collections.abc import Callable

import jax.numpy as jnp

from ...runtime.arrays import Array
from ...runtime.lanes import rarely
from ..plan import Plan
from ..problem.ivp import IVP, Vector
from ..problem.status import Status, first_failure
from .attempt import Attempt
from .step_size import StepSize
from .stiffness import spectral_radius


def failure(attempt: Attempt, size: StepSize, stuck: Array, undefined: Array) -> Array:
    """The code after an attempt. It is `stuck` if it was rejected, and no shorter one exists."""
    step, span, tuning = attempt.step, attempt.ivp.span, attempt.tuning
    hopeless = (span.length - step.t > tuning.hopeless_steps * attempt.plan.max_steps * step.dt) & ~span.endless
    hopeless &= (size.attempts > tuning.hopeless_after) & (size.stability_limited_share > tuning.limited_always)
    return first_failure(
        (size.accepted & (attempt.rounding > 1), Status.TOLERANCE_TOO_SMALL),
        (stuck & undefined, Status.NOT_FINITE),
        (stuck, Status.STEP_TOO_SMALL),
        (size.forced > tuning.most_forced, Status.CHATTER),
        (hopeless, Status.STIFF),
    )


def blame_stiffness(
    plan: Plan, ivp: IVP, f: Callable[[Vector], Vector], y: Vector, size: StepSize, code: Array
) -> Array:
    """`code`; or `STIFF` or `CHATTER`, if the solve stalled on explicit steps that accuracy did not ask for."""
    stalled = (code == Status.MAX_STEPS.value) | (code == Status.STEP_TOO_SMALL.value)
    limited = (code == Status.STIFF.value) | stalled & (size.stability_limited_share > plan.tuning.limited_mostly)

    def cause() -> Array:
        chatters = spectral_radius(ivp, f, y, size.attempts) * size.dt < plan.tuning.chatter_reach
        return jnp.where(limited, jnp.where(chatters, jnp.int32(Status.CHATTER), jnp.int32(Status.STIFF)), code)

    return rarely(limited, cause, code)


def blame_the_matrix(plan: Plan, far_off_share: Array, code: Array) -> Array:
    """`code`; or `LINEAR_SOLVE_FAILED`, if the solve stalled on implicit steps with a poor matrix of the user's."""
    if not plan.own_matrix:
        return code
    stalls = (Status.MAX_STEPS, Status.STEP_TOO_SMALL, Status.NOT_FINITE, Status.CHATTER)
    stalled = jnp.stack([code == x.value for x in stalls]).any()
    return jnp.where(stalled & (far_off_share > plan.tuning.far_off_often), Status.LINEAR_SOLVE_FAILED.value, code)
