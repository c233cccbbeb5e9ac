"""Events: what the user writes, and the same once it is traced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from ...runtime.arrays import Array, Tree, static
from .field import check_signature
from .hooks import Hook, Hooks


@dataclass(frozen=True)
class Event:
    """Something that happens where `condition(t, y, args)`, a real scalar, crosses zero.

    Args:
        condition: it should be continuous along the solution. Being zero at the start, or just after its own
            update, is not a crossing. Nor is being carried over zero by a jump or an update.
        direction: 1 for upward crossings, -1 for downward ones and 0 for both, in the order of the solve.
        update: `update(t, y, args)` gives the state to go on from. Without it, the event ends the solve.
        level: it also happens where the condition is already past zero: at `t0`, or because a jump, another event's
            update or a constraint carried it there. This needs a `direction`.
    """

    condition: Callable[[Array, Tree, Any], Array]
    direction: int = 0
    update: Callable[[Array, Tree, Any], Tree] | None = None
    level: bool = False

    def __post_init__(self) -> None:
        check_signature(self.condition, "condition", "t, y, args")
        if self.update is not None:
            check_signature(self.update, "update", "t, y, args")
        if isinstance(self.direction, bool) or self.direction not in (-1, 0, 1):
            raise ValueError(f"direction is {self.direction!r}. Give 1 for upward, -1 for downward, or 0 for both.")
        if self.level and not self.direction:
            raise ValueError(
                "level=True needs a direction, to say which side is past zero. Give 1 for above, -1 for below."
            )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    conditions: list[Hook]
    updates: list[Hook | None]
    directions: tuple[int, ...] = static()
    levels: tuple[bool, ...] = static()
    recorded: int = static()
    """How many are kept in the `Solution`."""

    @staticmethod
    def of(events: Sequence[Event], hooks: Hooks, recorded: int) -> "Events":
        conditions = [hooks.condition(x.condition, f"The condition of event {i}") for i, x in enumerate(events)]
        updates = [
            None if x.update is None else hooks.state(x.update, f"The update of event {i}")
            for i, x in enumerate(events)
        ]
        return Events(
            conditions, updates, tuple(int(x.direction) for x in events), tuple(bool(x.level) for x in events), recorded
        )


def as_events(events: Any) -> list[Event]:
    found = [] if events is None else list(events) if isinstance(events, Sequence) else [events]
    if not all(isinstance(event, Event) for event in found):
        raise TypeError("events must be a jaxeis.Event(condition), or a sequence of them.")
    return found
