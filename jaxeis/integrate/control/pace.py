"""What a driver needs of whatever chooses its steps."""

from typing import Any, NamedTuple, Protocol

from ...runtime.arrays import Array, Tree
from ..steppers.protocol import Front, Slope, Trial


class Stretch(NamedTuple):
    """Where a solve stands in its leg, an interval on which the solution is smooth. All are distances from `t0`."""

    origin: Array
    now: Array
    goal: Array


class Verdict(NamedTuple):
    accepted: Array
    restart: Array
    """Whether the next step must do without history."""
    code: Array
    memory: Tree


class Pace(Protocol):
    """Its memory and its plans have no derivative. `first` is true for a step that has no history."""

    def prepare(self, system: Any, slope: Slope) -> tuple[Tree, Array]:
        """The first memory, and a failure that is seen before any step."""

    def evals(self, memory: Tree) -> Array:
        """Its own evaluations of `f`."""

    def look(
        self, system: Any, memory: Tree, slope: Slope, y: Tree, stretch: Stretch, first: Array, live: Array
    ) -> Tree:
        """The memory, after whatever it wants to learn before a step."""

    def plan(self, memory: Tree, stretch: Stretch, first: Array) -> Tree:
        """The choice of the next step."""

    def stepper(self, system: Any, plan: Tree) -> Any:
        """What takes that step, unless it is a start."""

    def place(self, plan: Tree, stretch: Stretch) -> tuple[Array, Array]:
        """Where that step ends, and its size."""

    def arrives(self, plan: Tree) -> Array:
        """Whether it ends on the goal."""

    def judge(
        self, system: Any, memory: Tree, old: Front, trial: Trial, stretch: Stretch, size: Array, first: Array
    ) -> Verdict:
        """`stretch` is as it was before the step."""

    def resume(self, memory: Tree, leg: Array) -> Tree:
        """The memory for a new leg. `leg` is the length of the last if an event ended it, and else 0."""

    def blame(self, system: Any, memory: Tree, code: Array) -> Array:
        """The best explanation of a failure."""
