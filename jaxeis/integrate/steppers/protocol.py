"""What a driver needs of a stepper."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array, Flag, Tree
from ..problem.system import Slope, State, System

Front = Any
"""What one step hands to the next: a named tuple, with `y` the state at the step's end and `before` at its start."""


class Trial(NamedTuple):
    front: Front
    error: State | None = None
    """An estimate of the step's error, shaped like the state."""
    samples: Sequence[tuple[State, State]] = ()
    """A state and `f` of it, early in the step and late."""
    mismatch: tuple[State, State] | None = None
    """For an implicit step: a change in the state, and what its matrix fails to undo of that."""
    other_error: State | None = None
    """A second part of the estimate. The two are kept apart so that both are linear, and have a tangent at rest."""

    @property
    def whole_error(self) -> Tree:
        if self.other_error is None:
            return self.error
        return jax.tree.map(lambda a, b: (abs(a) + abs(b)).astype(a.dtype), self.error, self.other_error)


class Stepper(Protocol):
    start_is_step: bool
    """Whether `begin` counts as a step. If not, it only makes a first block."""

    @property
    def ahead(self) -> bool:
        """Whether `value` works after `begin`. If not, the first step serves for the start too."""

    @property
    def nodes(self) -> Array:
        """The times of the last block's entries, in steps after the front."""

    def blank_cache(self, system: System) -> Tree:
        """A cache holds what follows from a choice and is costly, such as a factorization."""

    def prepared(self, system: System, choice: Tree, cache: Tree, live: Array) -> Tree:
        """The cache for the pace's `choice`, in the lanes that are `live`."""

    def member(self, first: bool, choice: Tree, cache: Tree, live: Array, judged: bool) -> "Stepper":
        """What takes that step. Unless it will be `judged`, only its front is read."""

    def consistent(self, system: System, t: Array, y: State, live: Array) -> tuple[State, Array]:
        """`y`, with its algebraic part brought onto any constraints; and whether that succeeded."""

    def evals(self, first: bool) -> int:
        """What `begin` costs, or else `advance`."""

    def work(self, front: Front, starts: Array | int, tries: Array) -> tuple[Array | int, Array, Flag]:
        """For a solve that has come this far: evaluations besides those, factorizations, and whether Newton failed."""

    def idle(self, y: State, dt: Array, last: Front | None = None) -> Front:
        """A front at `y` with no history. A step of size zero from it evaluates `f` at `y` alone.

        It keeps any count of work from the `last`.
        """

    def begin(self, slope: Slope, front: Front, dt: Array) -> Trial:
        """A step from the front's state alone."""

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> Trial:
        """A step of `dt`, which is `ratio` times the one before."""

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """The solution within the last step, at a time `since` after its end."""

    def finish(self, front: Front, dt: Array) -> tuple[Tree, Tree]:
        """The final state, and the last block with a leading stage axis."""


class Unprepared:
    """The part of a stepper that has nothing to set up, and no constraints."""

    def blank_cache(self, system: System) -> Tree:
        return None

    def prepared(self, system: System, choice: Tree, cache: Tree, live: Array) -> Tree:
        return cache

    def member(self, first: bool, choice: Tree, cache: Tree, live: Array, judged: bool) -> Self:
        return self

    def consistent(self, system: System, t: Array, y: State, live: Array) -> tuple[State, Array]:
        return y, jnp.bool_(True)


class AdaptiveStepper(Stepper, Protocol):
    """What choosing steps for a tolerance needs besides."""

    growth: float
    start_growth: float
    handover: float
    """The most that a step may be of the last: both by `advance`, both by `begin`, and `advance` after `begin`."""

    @property
    def power(self) -> int:
        """The error estimate of `advance` is proportional to this power of the step."""

    @property
    def start_power(self) -> int:
        """The same for `begin`."""

    @property
    def inhibiting(self) -> bool: ...

    def rate(self, front: Front) -> Tree:
        """The slope at the front."""

    def misfit(self, front: Front, dt: Array) -> State:
        """What the integral of the slopes misses over the step."""

    def restarts(self, first: bool, log_ratio: Array, rejections: Array) -> Array:
        """Whether it wants `begin` next, after a try with this `log_ratio` to grow by, or after two `rejections`."""
