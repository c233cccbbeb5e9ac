"""What a solve returns, and how a failure shows in it."""

import warnings
from dataclasses import dataclass
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, Tree, all_finite, cast, is_traced
from ..runtime.routine import Arrays, Mask, chosen, with_pullback
from .field import Field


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

    def __str__(self) -> str:
        return _MESSAGES[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_MESSAGES = {
    Status.OK: "ok",
    Status.NOT_FINITE: "the solution is not finite: it blew up, or f gave NaN or inf. "
    "Take smaller steps, and check y0 and where f is defined.",
    Status.MAX_STEPS: "t1 needs more steps than max_steps. Raise max_steps, or ask for less accuracy.",
    Status.STIFF: "the problem looks stiff: stability, not accuracy, limits the step, and max_steps will not "
    "reach t1. Use an implicit solver (Diffrax's Kvaerno5), or raise max_steps.",
    Status.STEP_TOO_SMALL: "the step became too small to advance the time: the solution blows up or f is "
    "singular before t1. Check the equation, or end the solve earlier.",
    Status.TOLERANCE_TOO_SMALL: "the tolerance is below the round-off of the state's dtype. "
    "Raise rtol and atol, or use float64.",
    Status.INVALID_INPUT: "a traced input is invalid. Check that t0 and t1 are finite, dt and steps are "
    "usable, tolerances are not negative, and ts is in order and within the span.",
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


def first_failure(*checks: tuple[Array, Status | Array]) -> Array:
    """The code of the first check whose condition holds, or OK."""
    code = jnp.int32(Status.OK.value)
    for failed, status in reversed(checks):
        code = jnp.where(failed, status.value if isinstance(status, Status) else status, code)
    return code


def conclude(field: Field, code: Array, y: Tree, ys: Tree, block: Tree, **fields: Array) -> Solution:
    """The `Solution`, with non-finite values noticed, and all states NaN if the solve failed."""
    diverged = field.total(jnp.logical_not(all_finite((y, ys))).astype(jnp.int32)) > 0
    code = first_failure((code != Status.OK.value, code), (diverged, Status.NOT_FINITE))
    y, ys, block = (_spoiled(states, code == Status.OK.value) for states in (y, ys, block))
    return Solution(y=y, ts=None, ys=ys, block=block, code=code, **fields)


def _spoiled(tree: Tree, ok: Array) -> Tree:
    """`tree` if `ok`, else NaN. So is its derivative, unless nothing depends on it.

    That exception lets a loss leave out the failed lanes of a batch, and keep a finite gradient.
    """

    if tree is None:
        return None

    def poison(x: Array, sound: Array) -> Array:
        # 1/1 or 0/0: a solve that succeeds makes no NaN, not even in an unused branch.
        flag = sound.astype(x.real.dtype)
        return x * cast(flag / flag, x)

    def pullback(args: Arrays, wrt: Mask, cotangents: Arrays) -> Arrays:
        return [poison(x, args[-1] | (x == 0)) for x in chosen(cotangents, wrt)]

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, with_pullback(lambda xs: [poison(x, xs[-1]) for x in xs[:-1]], pullback, [*leaves, ok])
    )


def warn_if_failed(solution: Solution, stacklevel: int) -> None:
    if not is_traced(solution) and solution.status != Status.OK:
        warnings.warn(f"The solve failed: {solution.status}", SolveWarning, stacklevel=stacklevel + 1)
