"""All that a driver is given."""

from dataclasses import dataclass
from typing import Any

import jax

from ...runtime.arrays import Array
from ..control.pace import Pace, Stride
from ..events.event import Events
from ..events.jumps import Jumps
from ..problem.hooks import Hook
from ..problem.system import System, static
from ..steppers.protocol import Stepper


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """A pytree. Known coefficients in it are NumPy arrays, and stay constants of the program."""

    system: System
    stepper: Stepper
    pace: Pace[Any]
    """One that suits the stepper."""
    code: Array
    """A failure that the inputs already show."""
    max_steps: int = static(0)
    marks: Array | None = None
    """The output times, as distances from `t0`."""
    jumps: Jumps | None = None
    events: Events | None = None
    save: Hook | None = None
    dense: int = static(0)
    """The most steps to store."""
    progress: bool = static(False)

    @property
    def stride(self) -> Stride:
        assert isinstance(self.pace, Stride)
        return self.pace
