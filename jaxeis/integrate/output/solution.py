"""What a solve returns, and how a failure shows in it."""

import warnings
from dataclasses import dataclass
from enum import IntEnum

import jax
import numpy as np

from ...runtime.arrays import Array, Tree, is_traced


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
    "reach t1. Use an implicit solver (Diffrax's Kvaerno5), or raise max_steps.",
    Status.STEP_TOO_SMALL: "the step became too small to advance the time: the solution blows up or f is "
    "singular before t1. Check the equation, or end the solve earlier.",
    Status.TOLERANCE_TOO_SMALL: "the tolerance is below the round-off of the state's dtype. "
    "Raise rtol and atol, or use float64.",
    Status.INVALID_INPUT: "a traced input is invalid. Check that t0 and t1 are finite, dt and steps are "
    "usable, tolerances are not negative, and ts is in order and within the span.",
    Status.INVALID_START: "y0 is not finite: it holds NaN or inf. Check what y0 is computed from.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The result of `solve`. It is a pytree; under `vmap` every field gains a leading axis.

    Attributes:
        y: the state at `t1`, shaped like `y0`. NaN if the solve failed, as are `ys` and `block`.
        ts, ys: with `ts=`, those times, shape (n,), and the states with a leading axis of n. Else None.
        block, block_times: the last block, with a leading stage axis, and its times, shape (stages,).
        dt: the step used, or the last one if it varies; negative when solving backward.
        steps: the steps taken.
        evals: states that `f` was evaluated on, the start and rejected steps included.
        code: `status` as an integer array.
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

    @property
    def ok(self) -> Array:
        """Whether the solve reached `t1` with finite values."""
        return self.code == Status.OK.value

    @property
    def status(self) -> Status | Array:
        """How the solve ended: a `Status`, or an array of their codes when traced or batched."""
        return self.code if is_traced(self.code) or np.ndim(self.code) else Status(int(self.code))


def warn_if_failed(solution: Solution, stacklevel: int) -> None:
    if not is_traced(solution) and solution.status != Status.OK:
        warnings.warn(f"The solve failed: {solution.status}", SolveWarning, stacklevel=stacklevel + 1)
