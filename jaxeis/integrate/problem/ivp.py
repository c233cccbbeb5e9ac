"""The initial value problem of one lane: all that a solve is given as values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linear.matrix import Matrix
from ...linear.protocol import LinearSolver
from ...runtime import mesh
from ...runtime.arrays import Array, Flag, Scalar, Tree, get, static
from ...runtime.cost import real_size
from ...runtime.packing import Packing
from ...runtime.sums import stored, stored_if_long
from ...schemes.scheme import Scheme
from .counting import StepCount
from .event import Events
from .field import Field
from .hooks import Hook
from .jumps import Jumps
from .mass import Mass
from .span import Span, clipped
from .tolerance import Accuracy, Norm

Vector = list[Array]
"""A state in its `Packing`, or anything shaped like one."""

Slope = Callable[[Array, Vector], Vector]
"""`f`, of some measure of time and of a state."""


class Interval(NamedTuple):
    """A part of the span between jumps and events, where the solution is smooth. Its ends are distances from `t0`."""

    origin: Array
    goal: Array
    jumps_passed: Array
    bounds: Array | None
    """The first and last time that `f` may see in it, if there are jumps."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equation:
    """The part of a packed `IVP` that `f` needs."""

    field: Field
    mixing: Matrix | None
    """That of the mass matrix."""
    packing: Packing = static()

    def f(self, t: Array, y: Vector) -> Vector:
        return self.as_slope(self.field(t, self.packing.unpack(y)))

    def as_slope(self, value: Tree) -> Vector:
        """What the user's `f` gave, as the steps see it."""
        found = self.packing.pack(value)
        return stored(found if self.mixing is None else [self.mixing @ found[0]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IVP:
    """The user's arguments, checked, and with their functions traced. A field is None where it was not asked for.

    The methods see it once it is `packed`, when `y0`, the tolerances and the first block are `Vector`s.
    """

    field: Field
    y0: Tree
    span: Span
    valid: Flag = True
    """False if a traced input is invalid."""
    accuracy: Accuracy | None = None
    steps: StepCount | None = None
    """In place of `accuracy`."""
    first_block: Tree = None
    """From the user's `start`, with a leading stage axis."""
    scheme: Scheme | None = None
    """If its coefficients are traced. Known ones are in the `Plan`."""
    output_times: Array | None = None
    """As distances from `t0`."""
    save: Hook | None = None
    jumps: Jumps | None = None
    events: Events | None = None
    mass: Mass | None = None
    solver: LinearSolver | None = None
    packing: Packing = static(None)

    def packed(self, packing: Packing | None = None) -> "IVP":
        packing, field = packing or Packing.of(self.y0), self.field
        return replace(
            self,
            y0=mesh.vary(packing.pack(self.y0), field.axes),
            span=field.clock(self.span),
            accuracy=self.accuracy and self.accuracy.packed(packing),
            first_block=None if self.first_block is None else jax.vmap(packing.pack)(self.first_block),
            output_times=field.clock(self.output_times),
            packing=packing,
        )

    @property
    def unknowns(self) -> int:
        """The real numbers in the state."""
        return sum(map(real_size, jax.tree.leaves(self.y0)))

    @property
    def equation(self) -> Equation:
        return Equation(self.field, None if self.mass is None else self.mass.mixing, self.packing)

    @property
    def required_accuracy(self) -> Accuracy:
        assert self.accuracy is not None
        return self.accuracy

    def interval(self, origin: Array, jumps_passed: Array) -> Interval:
        """The one that begins at `origin`."""
        if self.jumps is None:
            return Interval(origin, self.span.length, jumps_passed, None)
        bounds = jax.lax.stop_gradient(get(self.jumps.bounds, jumps_passed))
        return Interval(origin, get(self.jumps.goals, jumps_passed), jumps_passed, bounds)

    def time(self, distance: Array, bounds: Array | None = None) -> Array:
        """The time that `f` sees at this distance from `t0`: within the `bounds` of its interval, or else the span."""
        return self.span.inside(distance) if bounds is None else clipped(self.span.time(distance), bounds[0], bounds[1])

    def f(self, t: Array, y: Vector) -> Vector:
        return self.equation.f(t, y)

    def slope(self, distance: Array, y: Vector, bounds: Array | None = None) -> Vector:
        return self.f(self.time(distance, bounds), y)

    def conditions(self, distance: Array, y: Vector) -> Array:
        """The values of all the events' conditions."""
        assert self.events is not None
        t, state = self.span.time(distance), self.packing.unpack(y)
        return jnp.stack([condition(self.field, t, state) for condition in self.events.conditions])

    def squared_norm(self, sizes: Vector) -> Norm:
        """The mean square in units of the tolerance, for a state of these magnitudes."""
        return self.required_accuracy.tolerance.squared_norm(self.mean, sizes)

    def mean(self, values: Vector) -> Array:
        count = jax.core.max_dim(sum(x.size for x in values), 1)
        total = reduce(jnp.add, (x.sum() for x in stored_if_long(values)))
        share = 1 / count if isinstance(count, int) else 1 / jnp.asarray(count, float)
        return self.field.total(total * share) / self.field.total(1.0) if self.field.coupled else total * share  # type: ignore[arg-type]

    def largest(self, values: Vector) -> Array:
        """Or 0, if that is more."""
        return self.field.largest(reduce(jnp.maximum, (x.max(initial=0) for x in stored_if_long(values))))

    def any(self, flags: Vector) -> Array:
        found = reduce(jnp.logical_or, (x.any() for x in flags))
        return self.field.largest(found.astype(jnp.int32)) > 0 if self.field.coupled else found  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class StepSlope:
    """A `Slope` that takes the time in steps of a `size`, after the distance `origin`."""

    ivp: IVP
    origin: Scalar
    size: Array
    bounds: Array | None = None
    recomputed: bool = False
    """Whether reverse mode keeps only the states that `f` is evaluated on."""

    def time(self, steps: Array) -> Array:
        return self.ivp.time(self.origin + steps * self.size, self.bounds)

    def __call__(self, steps: Array, y: Vector) -> Vector:
        f = jax.checkpoint(Equation.f, prevent_cse=False) if self.recomputed else Equation.f
        return f(self.ivp.equation, self.time(steps), y)
