"""The equation, as the steps see it: for one lane, on a packed state."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from ...runtime import mesh
from ...runtime.arrays import Array, Tree
from ...runtime.packing import Packing
from ...runtime.sums import stored
from .field import Field
from .mass import Mass
from .span import Span, clipped

State = list[Array]
"""A state in its `Packing`, or anything shaped like one."""

Slope = Callable[[Array, State], State]
"""`f`, of some measure of time and of a state."""


def static(default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    field: Field
    y0: State
    span: Span
    packing: Packing = dataclasses.field(metadata={"static": True})
    mass: Mass | None = None

    @staticmethod
    def of(field: Field, y0: Tree, span: Span, packing: Packing | None = None) -> "System":
        packing = packing or Packing.of(y0)
        return System(field, mesh.vary(packing.pack(y0), field.axes), field.clock(span), packing)

    def time(self, distance: Array, bounds: Array | None = None) -> Array:
        """The time that `f` sees at this distance from `t0`: within the `bounds` of its leg, or else the span."""
        return self.span.inside(distance) if bounds is None else clipped(self.span.time(distance), bounds[0], bounds[1])

    def f(self, t: Array, y: State) -> State:
        found = self.packing.pack(self.field(t, self.packing.unpack(y)))
        return stored(found if self.mass is None or self.mass.mixing is None else [self.mass.mixing @ found[0]])

    def slope(self, distance: Array, y: State, bounds: Array | None = None) -> State:
        return self.f(self.time(distance, bounds), y)

    def mean(self, values: State) -> Array:
        count = jax.core.max_dim(sum(x.size for x in values), 1)
        total = reduce(jnp.add, (x.sum() for x in values))
        return self.field.total(total * (1 / jnp.asarray(count, float))) / self.field.total(1.0)  # type: ignore[arg-type]

    def largest(self, values: State) -> Array:
        """Or 0, if that is more."""
        return self.field.largest(reduce(jnp.maximum, (x.max(initial=0) for x in values)))

    def any(self, flags: State) -> Array:
        found = reduce(jnp.logical_or, (x.any() for x in flags))
        return self.field.largest(found.astype(jnp.int32)) > 0 if self.field.coupled else found  # type: ignore[return-value]
