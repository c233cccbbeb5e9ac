"""The ways in which a solve can end."""

from enum import IntEnum

import jax.numpy as jnp

from ...runtime.arrays import Array, Flag


class Status(IntEnum):
    """How a solve ended. `str(status)` gives the cause, and what to try."""

    OK = 0
    NOT_FINITE = 1
    MAX_STEPS = 2
    STIFF = 3
    STEP_TOO_SMALL = 4
    TOLERANCE_TOO_SMALL = 5
    INVALID_INPUT = 6
    INVALID_START = 7
    CHATTER = 8
    NO_EVENT = 9
    EVENTS_PILE_UP = 10
    NEWTON_FAILED = 11
    INCONSISTENT_START = 12
    HIGHER_INDEX = 13
    LINEAR_SOLVE_FAILED = 14
    UNSTABLE = 15

    def __str__(self) -> str:
        return _MESSAGES[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_MESSAGES = {
    Status.OK: "ok",
    Status.NOT_FINITE: "the solution is not finite: it blew up, or f gave NaN or inf. "
    "Take smaller steps, and check where f is defined.",
    Status.MAX_STEPS: "t1 needs more steps than max_steps. Raise max_steps, or ask for less accuracy.",
    Status.STIFF: "the problem looks stiff: stability, not accuracy, limits the step, and max_steps will not "
    "reach t1. Pass stiff=True, for an implicit solver, or raise max_steps.",
    Status.STEP_TOO_SMALL: "the step became too small to advance the time: the solution blows up or f is "
    "singular before t1. Check the equation, or end the solve earlier.",
    Status.TOLERANCE_TOO_SMALL: "the tolerance is below the round-off of the state's dtype. "
    "Raise rtol and atol, or use float64.",
    Status.INVALID_INPUT: "a traced input is invalid. Check that t0 and t1 are finite, dt and steps are "
    "usable, tolerances are not negative, jump_ts and mass have no NaN, a traced Scheme has kept the structure "
    "that it was made with (one made from traced values is explicit, and with a tolerance spans one step), "
    "and ts is in order and within the span.",
    Status.INVALID_START: "y0 is not finite: it holds NaN or inf. Check what y0 is computed from.",
    Status.CHATTER: "the solution chatters about a discontinuity in f, as dry friction does when it sticks. "
    "Stop or switch there with events=Event(...), or smooth the discontinuity.",
    Status.NO_EVENT: "t1 is infinite, and no event ended the solve within max_steps. "
    "Check the condition and its direction, or raise max_steps.",
    Status.EVENTS_PILE_UP: "events pile up, with no time between them, as a ball's last bounces do. "
    "End the solve before that with another Event, or let the update bring the motion to rest.",
    Status.NEWTON_FAILED: "Newton's method did not converge in an implicit step. Take smaller steps, or give a "
    "tolerance in their place, and check where f is defined. After a jump or an update, check that the constraints "
    "have a solution.",
    Status.INCONSISTENT_START: "y0 breaks an algebraic constraint of the singular mass matrix. "
    "Pass initialize=True to solve for the algebraic components of y0; if that is what failed, give a better guess.",
    Status.HIGHER_INDEX: "the system has an index above 1: its constraints do not determine its algebraic components. "
    "Differentiate the constraints until they do.",
    Status.LINEAR_SOLVE_FAILED: "the steps stalled, as their linear solves do not match f. "
    "Check that sparsity has every entry of the Jacobian, or that linear_solve inverts its stiff part; "
    "or raise max_steps.",
    Status.UNSTABLE: "the steps are unstable: the solution grew because they are past the scheme's limit of stability. "
    "Take more steps, or give a tolerance in their place; for a stiff problem, pass stiff=True.",
}
OK = Status.OK.value


def first_failure(*checks: tuple[Flag, Status], before: Array | None = None) -> Array:
    """The code `before` if it is a failure; else that of the first check whose condition holds, or OK."""
    code = jnp.int32(OK)
    for failed, status in reversed(checks):
        code = jnp.where(failed, status.value, code)
    return code if before is None else jnp.where(before != OK, before, code)
