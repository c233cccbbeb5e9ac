"""What a driver needs of a stepper."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ...runtime.arrays import Array, Tree

Slope = Callable[[Array, Tree], Tree]
"""`f`, of the time in steps since the step began, and of a state."""

Front = Any
"""What one step hands to the next: a named tuple, with `y` the state at the step's end and `before` at its start."""


class Trial(NamedTuple):
    front: Front
    error: Tree = None
    """An estimate of the step's error, shaped like the state."""
    rates: Tree = None
    """`dt f / y`, early and late in the step. It has no derivative."""


class Stepper(Protocol):
    implicit: bool
    """If so, its state is a list of one real vector."""
    start_is_step: bool
    """Whether `begin` counts as a step. If not, it only makes a first block."""

    @property
    def ahead(self) -> bool:
        """Whether `value` works after `begin`. If not, the first step serves for the start too."""

    @property
    def nodes(self) -> Array:
        """The times of the last block's entries, in steps after the front."""

    def evals(self, first: bool) -> int:
        """What `begin` costs, or else `advance`."""

    def work(self, front: Front, starts: Array, tries: Array) -> tuple[Array, Array, Array]:
        """For a solve that has come this far: evaluations besides those, factorizations, and whether Newton failed."""

    def idle(self, y: Tree, dt: Array) -> Front:
        """A front at `y` with no history. A step of size zero from it evaluates `f` at `y` alone."""

    def begin(self, slope: Slope, y: Tree, dt: Array) -> Trial:
        """A step from a state alone."""

    def advance(self, slope: Slope, front: Front, dt: Array, ratio: Array) -> Trial:
        """A step of `dt`, which is `ratio` times the one before."""

    def value(self, front: Front, dt: Array, since: Array) -> Tree:
        """The solution within the last step, at a time `since` after its end."""

    def finish(self, front: Front, dt: Array) -> tuple[Tree, Tree]:
        """The final state, and the last block with a leading stage axis."""


class AdaptiveStepper(Stepper, Protocol):
    """What choosing steps for a tolerance needs besides."""

    power: int
    start_power: int
    """The error estimates of `advance` and `begin` are proportional to these powers of the step."""
    inhibiting: bool
    growth: float
    start_growth: float
    handover: float
    """The most that a step may be of the last: both by `advance`, both by `begin`, and `advance` after `begin`."""

    def rate(self, front: Front) -> Tree:
        """The slope at the front."""

    def reach(self, level: Array, speed: Array, decay: Array, elapsed: Array) -> Array:
        """The longest step that keeps derivatives sound, given the tolerance and the fastest mode's |λ| and -Re λ."""

    def restarts(self, level: Array, first: Array, room: Array, rejections: Array) -> Array:
        """Whether it wants `begin` next, after a try with this `room` to grow, or after two `rejections`."""
