"""What a driver needs of whatever chooses its steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from ...runtime.arrays import Array, Tree
from ..problem.system import Slope, State, System
from ..problem.tolerance import Norm
from ..steppers.protocol import Front, Stepper, Trial


class Stretch(NamedTuple):
    """Where a solve stands in its leg, an interval on which the solution is smooth. All are distances from `t0`."""

    origin: Array
    now: Array
    goal: Array
    excess: Array | None = None
    """What rounding took from `now`, where steps may be shorter than the spacing of the times."""

    @property
    def left(self) -> Array:
        return self.goal - self.now if self.excess is None else self.goal - self.now - self.excess


class Situation(NamedTuple):
    """What a step is planned from."""

    system: System
    stepper: Stepper
    stretch: Stretch
    bounds: Array | None
    """The first and last time that `f` may see."""
    y: State
    first: Array


class Track(NamedTuple):
    """One thing that a step carries forward, and whose error counts: the state, or a probe of its derivative."""

    before: Front
    trial: Trial
    norm: Norm
    """Squared, and in tolerances."""


class Attempt(NamedTuple):
    """A step that has been tried."""

    system: System
    stepper: Stepper
    first: bool
    """Whether it had no history."""
    stretch: Stretch
    """As it was before the step."""
    size: Array
    before: Front
    trial: Trial
    slope: Slope
    """It takes the time in steps since this one began."""
    choice: Tree
    others: Sequence[Track] = ()


class Verdict(NamedTuple):
    accepted: Array
    restart: Array
    """Whether the next step must do without history."""
    undefined: Array
    """Whether `f` gave NaN or inf within the step."""
    code: Array
    memory: Tree


class Plan(NamedTuple):
    extent: Tree
    """How far the step goes, in the pace's own terms."""
    choice: Tree = None
    """For `Stepper.member`."""


S = TypeVar("S", bound=Stepper, contravariant=True)


class Pace(Protocol[S]):
    """Its memory and its plans have no derivative. `first` is true for a step that has no history."""

    @property
    def fine(self) -> bool:
        """Whether it keeps `Stretch.excess`."""

    def prepare(self, system: System, stepper: S, slope: Slope) -> tuple[Tree, Array]:
        """The first memory, and a failure that is seen before any step."""

    def work(self, memory: Tree) -> tuple[Array | int, Array | int]:
        """The evaluations of `f`, and the factorizations, that are its own doing."""

    def plan(self, memory: Tree, situation: Situation) -> Plan:
        """The choice of the next step."""

    def resume(self, memory: Tree, leg: Array) -> Tree:
        """The memory for a new leg. `leg` is the length of the last if an event ended it, and else 0."""

    def blame(self, system: System, memory: Tree, code: Array, f: Callable[[State], State], y: State) -> Array:
        """The best explanation of a failure, at the state `y`."""


@runtime_checkable
class Stride(Protocol):
    """What the pass that takes a step needs of a pace besides. One that only chooses between others has none."""

    def place(self, plan: Plan, stretch: Stretch) -> tuple[Stretch, Array]:
        """Where the planned step ends, and its size."""

    def arrives(self, plan: Plan) -> Array:
        """Whether it ends on the goal."""

    def judge(self, memory: Tree, attempt: Attempt) -> Verdict: ...
