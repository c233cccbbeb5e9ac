"""What a solve returns, and how a failure shows in it."""

import warnings
from dataclasses import dataclass, field
from enum import IntEnum
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, Tree, is_traced
from .dense import Dense, evaluate

_UNSET = cast(Array, None)
"""Every solve fills these fields in. A `Solution` that is made by hand may leave them out."""


class SolveWarning(RuntimeWarning):
    """A solve outside any JAX transformation failed."""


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
    "usable, tolerances are not negative, jump_ts and mass have no NaN, a Scheme built from a traced R is explicit, "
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
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The result of `solve`. It is a pytree; under `vmap` every field gains a leading axis.

    Attributes:
        t, y: where the solve ended (`t1`, or an event's time), and the state there, shaped like `y0`. They are
            NaN if it failed, as are all the states.
        ts, ys: with `ts=`, those times, shape (n,), and the states with a leading axis of n. Else None.
            Rows past an event that ended the solve are NaN.
        block, block_times: the last block, with a leading stage axis, and its times, shape (stages,).
        dt: the step used, or the last one if it varies; negative when solving backward.
        steps: the steps taken.
        evals: states that `f` was evaluated on, the start and rejected steps included. A Jacobian counts as one.
        code: `status` as an integer array.
        event: the index of the event that ended the solve, or -1.
        event_count: how many events happened.
        factorizations: those of the step matrix, by an implicit scheme.
        event_ts, event_ys, event_ids: with `events=`, the first `max_events` of them, with the state before the
            update; then NaN, and -1.
        step_ts: with `dense=True`, the ends of the steps; then NaN.
    """

    y: Tree
    ts: Array | None
    ys: Tree
    block: Tree
    block_times: Array
    dt: Array
    steps: Array
    evals: Array
    code: Array
    t: Array = _UNSET
    event: Array = _UNSET
    event_count: Array = _UNSET
    factorizations: Array = _UNSET
    event_ts: Array | None = None
    event_ys: Tree = None
    event_ids: Array | None = None
    step_ts: Array | None = None
    _dense: Dense | None = field(default=None, repr=False)

    def __call__(self, t: Array) -> Tree:
        """With `dense=True`: the state at a time, or behind the axes of an array of times. NaN outside the span."""
        if self._dense is None:
            raise ValueError("This solution holds no steps to interpolate. Pass dense=True to solve, or give it ts.")
        return evaluate(self._dense, jnp.asarray(t, float))

    @property
    def ok(self) -> Array:
        """Whether the solve reached `t1`, or an event that ends it, with finite values."""
        return self.code == Status.OK.value

    @property
    def status(self) -> Status | Array:
        """How the solve ended: a `Status`, or an array of their codes when traced or batched."""
        return self.code if is_traced(self.code) or np.ndim(self.code) else Status(int(self.code))


def warn_if_failed(solution: Solution, stacklevel: int) -> None:
    if not is_traced(solution) and solution.status != Status.OK:
        warnings.warn(f"The solve failed: {solution.status}", SolveWarning, stacklevel=stacklevel + 1)
