"""`stiff="auto"`: explicit steps until stiffness shows, and implicit ones from then on, in each lane by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...runtime.arrays import Array
from ..problem.system import Slope, State, System
from ..problem.tolerance import Accuracy
from ..steppers.protocol import AdaptiveStepper
from .adaptive import Adaptive, Memory
from .pace import Plan, Situation


class Memories(NamedTuple):
    each: tuple[Memory, Memory]
    switched: Array
    evals: Array
    """What the implicit steps cost more than explicit ones would have."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Switching:
    """Two paces, as one to all but the passes that take steps. The first ends with the guard that finds stiffness."""

    paces: tuple[Adaptive, Adaptive]
    stepper: AdaptiveStepper
    """The implicit one."""
    fine = True

    @property
    def accuracy(self) -> Accuracy:
        return self.paces[0].accuracy

    def prepare(self, system: System, stepper: AdaptiveStepper, slope: Slope) -> tuple[Memories, Array]:
        memory, code = self.paces[0].prepare(system, stepper, slope)
        return Memories((memory, self.paces[1].fresh(system, memory.size)), jnp.bool_(False), jnp.int32(0)), code

    def plan(self, memory: Memories, situation: Situation) -> Plan:
        first = self.paces[0].plan(memory.each[0], situation)
        second = self.paces[1].plan(memory.each[1], situation._replace(stepper=self.stepper))
        return Plan(first.extent, (first.choice, second.choice))

    def work(self, memory: Memories) -> tuple[Array, Array | int]:
        (first, _), (second, factorizations) = (pace.work(x) for pace, x in zip(self.paces, memory.each))
        return first + second + memory.evals - 2 * (self.accuracy.first_dt is None), factorizations

    def resume(self, memory: Memories, leg: Array) -> Memories:
        return memory._replace(each=tuple(pace.resume(x, leg) for pace, x in zip(self.paces, memory.each)))  # type: ignore[arg-type]

    def blame(self, system: System, memory: Memories, code: Array, f: Callable[[State], State], y: State) -> Array:
        first, second = (pace.blame(system, x, code, f, y) for pace, x in zip(self.paces, memory.each))
        return jnp.where(memory.switched, second, first)
