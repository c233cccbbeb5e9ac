"""What a driver needs of whatever chooses its steps."""

from typing import Any, NamedTuple, Protocol

from ...runtime.arrays import Array, Tree
from ..steppers.protocol import Front, Trial


class Stretch(NamedTuple):
    """Where a solve stands within an interval on which the solution is smooth. All are distances from `t0`."""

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

    def prepare(self, system: Any) -> tuple[Tree, Array]:
        """The first memory, and a failure that is seen before any step."""

    def evals(self) -> int:
        """What `prepare` costs."""

    def plan(self, memory: Tree, stretch: Stretch, first: bool) -> Tree:
        """The choice of the next step."""

    def place(self, plan: Tree, stretch: Stretch, first: bool) -> tuple[Array, Array]:
        """Where that step ends, and its size."""

    def arrives(self, plan: Tree) -> Array:
        """Whether that step ends on the goal."""

    def judge(
        self, system: Any, memory: Tree, old: Front, trial: Trial, stretch: Stretch, size: Array, first: bool
    ) -> Verdict:
        """`stretch` is as it would be after the step."""

    def blame(self, system: Any, memory: Tree, code: Array) -> Array:
        """The best explanation of a failure."""
