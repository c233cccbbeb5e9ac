"""A call of `solve`, once its arguments are checked: what is traced, and what is compiled in."""

from typing import NamedTuple

from ..linear.protocol import LinearSolver
from ..runtime.arrays import Array, Flag, Tree
from ..schemes.scheme import Scheme
from .control.even import Even
from .drivers.loop import Settings
from .events.event import Events
from .events.jumps import Jumps
from .problem.field import Field
from .problem.hooks import Hook
from .problem.mass import Mass
from .problem.span import Span
from .problem.tolerance import Accuracy


class Request(NamedTuple):
    """The user's arguments, checked, and with the functions traced."""

    y0: Tree
    span: Span
    steps: Accuracy | Even
    valid: Flag
    too_many: Flag
    marks: Array | None
    jumps: Jumps | None
    scheme: Scheme | None
    """If it is traced."""
    given: Tree
    """The first block."""
    mass: Mass | None
    field: Field | None = None
    events: Events | None = None
    save: Hook | None = None
    solver: LinearSolver | None = None


class Recipe(NamedTuple):
    """What is compiled in."""

    scheme: Scheme | None
    explicit: Scheme | None
    """With its companion, for adaptive steps that are not implicit. None where the coefficients are traced."""
    max_steps: int
    postprocess: bool
    dense: int
    progress: bool
    initialize: bool
    loop: Settings | None
    """None for a scan."""
    steps: int | None = None
    mapped: bool = False
    switches: bool = False
    """Whether it is explicit until it turns out to be stiff."""
    own_pattern: bool = True
    """Whether the Jacobian's pattern is not the user's word."""
