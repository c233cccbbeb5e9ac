"""The passes that take steps under `stiff="auto"`: the usual one, twice, each for the lanes in its own regime."""

from dataclasses import replace

import jax.numpy as jnp

from ...runtime.arrays import Array, Tree, select
from ..control.pace import Plan
from ..control.probe import Probe
from ..control.switching import Memories, Switching
from .job import Job
from .state import ADVANCE, DONE, RETRY, Control, Position
from .stepping import Stepping


def in_regime(job: Job, implicit: bool) -> Job:
    assert isinstance(job.pace, Switching)
    return replace(job, pace=job.pace.paces[implicit], stepper=job.pace.stepper if implicit else job.stepper)


class Regime:
    def __init__(self, job: Job, still: Job, probe: Probe | None, implicit: bool) -> None:
        self.inner, self.implicit = Stepping(in_regime(job, implicit), in_regime(still, implicit), probe), implicit
        self.extra = [self.inner.job.stepper.evals(first) - job.stepper.evals(first) for first in (True, False)]

    def ready(self, control: Control) -> Array:
        return self.inner.ready(control) & (control.memory.switched == self.implicit)

    def _own(self, position: Position) -> Position:
        front, clock = position
        return front, clock._replace(plan=Plan(clock.plan.extent, clock.plan.choice[self.implicit]))

    def _whole(self, position: Position, like: Position) -> Position:
        (front, clock), choices = position, list(like[1].plan.choice)
        choices[self.implicit] = clock.plan.choice
        return front, clock._replace(plan=Plan(clock.plan.extent, tuple(choices)))

    def run(self, position: Position, control: Control, cache: Tree) -> tuple[Position, Control, Tree]:
        live, memories = self.ready(control), list(control.memory.each)
        own = control._replace(mode=jnp.where(live, control.mode, DONE), memory=memories[self.implicit])
        moved, own, cache = self.inner.run(self._own(position), own, cache)
        memories[self.implicit], mode, switched = (
            own.memory,
            jnp.where(live, own.mode, control.mode),
            control.memory.switched,
        )
        if not self.implicit:
            found = live & own.memory.guards[-1].stiff & (mode >= ADVANCE)
            size = jnp.where(mode == ADVANCE, 3 * own.memory.size, own.memory.size)
            memories[1] = select(
                found, memories[1]._replace(size=size, opening=own.memory.opening, tries=own.memory.tries), memories[1]
            )
            mode, switched = jnp.where(found, RETRY, mode), switched | found
        spent = (own.starts - control.starts) * self.extra[0] + (own.tries - control.tries) * self.extra[1]
        memory = Memories(tuple(memories), switched, control.memory.evals + spent.astype(jnp.int32))  # type: ignore[arg-type]
        return self._whole(moved, position), own._replace(mode=mode, memory=memory), cache

    def prepare(self, after: Position, cache: Tree) -> Tree:
        return self.inner.prepare(self._own(after), cache)

    def replay(self, before: Position, after: Position, cache: Tree) -> Position:
        return self._whole(self.inner.replay(self._own(before), self._own(after), cache), before)
