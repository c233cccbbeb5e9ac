"""Equal steps, as a `Pace`."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...runtime.arrays import Array, Tree
from ..output.failure import first_failure
from ..steppers.protocol import Front, Trial
from .pace import Stretch, Verdict


class Even(NamedTuple):
    """Its memory, and its plan, is the number of the next block."""

    steps: Array
    lead: Array

    def prepare(self, system: Any) -> tuple[Tree, Array]:
        return jnp.zeros_like(system.code), first_failure()

    def evals(self) -> int:
        return 0

    def plan(self, memory: Tree, stretch: Stretch, first: bool) -> Tree:
        return memory

    def place(self, plan: Tree, stretch: Stretch, first: bool) -> tuple[Array, Array]:
        size = (stretch.goal - stretch.origin) / (jnp.asarray(self.steps, float) + self.lead)
        return jnp.where(
            plan >= self.steps, stretch.goal, stretch.origin + (plan.astype(float) + self.lead) * size
        ), size

    def arrives(self, plan: Tree) -> Array:
        return plan >= self.steps

    def judge(
        self, system: Any, memory: Tree, old: Front, trial: Trial, stretch: Stretch, size: Array, first: bool
    ) -> Verdict:
        return Verdict(jnp.bool_(True), jnp.bool_(False), first_failure(), memory + 1)

    def blame(self, system: Any, memory: Tree, code: Array) -> Array:
        return code
