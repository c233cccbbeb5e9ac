"""Equal steps, as a `Pace`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array
from ..output.failure import first_failure
from ..problem.system import Slope, State, System
from ..steppers.protocol import Stepper
from .pace import Attempt, Plan, Situation, Stretch, Verdict


class Even(NamedTuple):
    """Its memory is the number of the next block. A plan's extent is that, and the number of the leg's last."""

    steps: Array | int | None
    lead: Array | None
    longest: Array | None = None
    """In place of `steps`: each leg takes the fewest steps of at most this size."""

    @property
    def fine(self) -> bool:
        return False

    def prepare(self, system: System, stepper: Stepper, slope: Slope) -> tuple[Array, Array]:
        return jnp.int32(0), first_failure()

    def work(self, memory: Array) -> tuple[int, int]:
        return 0, 0

    def plan(self, memory: Array, situation: Situation) -> Plan:
        stretch = situation.stretch
        if self.longest is None:
            return Plan((memory, jnp.asarray(self.steps, float)))
        assert self.lead is not None
        ratio = (stretch.goal - stretch.origin) / self.longest
        slack = jnp.minimum(8 * jnp.finfo(ratio.dtype).eps * stretch.goal / self.longest, 0.01)
        return Plan((memory, jnp.maximum(jnp.ceil(ratio - self.lead - slack), 1)))

    def place(self, plan: Plan, stretch: Stretch) -> tuple[Stretch, Array]:
        block, last = plan.extent
        size = (stretch.goal - stretch.origin) / (last + self.lead)
        end = jnp.where(self.arrives(plan), stretch.goal, stretch.origin + (block + self.lead) * size)
        return stretch._replace(now=end), size

    def arrives(self, plan: Plan) -> Array:
        return plan.extent[0] >= plan.extent[1]

    def judge(self, memory: Array, attempt: Attempt) -> Verdict:
        return Verdict(jnp.bool_(True), jnp.bool_(False), jnp.bool_(False), first_failure(), memory + 1)

    def resume(self, memory: Array, leg: Array) -> Array:
        return jnp.zeros_like(memory)

    def blame(self, system: System, memory: Array, code: Array, f: Callable[[State], State], y: State) -> Array:
        return code
