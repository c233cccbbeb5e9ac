"""Equal steps, as a `Pace`."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, Tree
from ..output.failure import first_failure
from ..steppers.protocol import Front, Slope, Trial
from .pace import Stretch, Verdict


class Even(NamedTuple):
    """Its memory is the number of the next block. A plan is that, and the number of the leg's last."""

    steps: Array | None
    lead: Array
    longest: Array | None = None
    """In place of `steps`: each leg takes the fewest steps of at most this size."""

    def prepare(self, system: Any, slope: Slope) -> tuple[Tree, Array]:
        return jnp.zeros_like(system.code), first_failure()

    def evals(self, memory: Tree) -> Array:
        return 0

    def look(self, system: Any, memory: Tree, *_: Any) -> Tree:
        return memory

    def plan(self, memory: Tree, stretch: Stretch, first: Array) -> Tree:
        if self.longest is None:
            return memory, jnp.asarray(self.steps, float)
        ratio = (stretch.goal - stretch.origin) / self.longest
        slack = jnp.minimum(8 * jnp.finfo(ratio.dtype).eps * stretch.goal / self.longest, 0.01)
        return memory, jnp.maximum(jnp.ceil(ratio - self.lead - slack), 1)

    def stepper(self, system: Any, plan: Tree) -> Any:
        return system.stepper

    def place(self, plan: Tree, stretch: Stretch) -> tuple[Array, Array]:
        size = (stretch.goal - stretch.origin) / (plan[1] + self.lead)
        return jnp.where(self.arrives(plan), stretch.goal, stretch.origin + (plan[0] + self.lead) * size), size

    def arrives(self, plan: Tree) -> Array:
        return plan[0] >= plan[1]

    def judge(self, system: Any, memory: Tree, old: Front, trial: Trial, *_: Any) -> Verdict:
        return Verdict(jnp.bool_(True), jnp.bool_(False), first_failure(), memory + 1)

    def resume(self, memory: Tree, leg: Array) -> Tree:
        return jnp.zeros_like(memory)

    def blame(self, system: Any, memory: Tree, code: Array) -> Array:
        return code
