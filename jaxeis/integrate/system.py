"""One solve's inputs, as a driver sees them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from ..runtime import mesh
from ..runtime.arrays import Array, Tree
from ..runtime.lanes import Lanes
from ..runtime.routine import Arrays
from .packing import Flat, Packing
from .span import Span, clipped


def static(default: Any = None) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """A pytree. Known coefficients in it are NumPy arrays, and stay constants of the program."""

    field: Any
    y0: Tree
    span: Span
    marks: Array | None
    """The output times, as distances from `t0`."""
    code: Array
    """A failure that the inputs already show."""
    stepper: Any
    pace: Any
    max_steps: int = static()
    jumps: Any = None
    events: Any = None
    save: Any = None
    dense: int = static(0)
    """The most steps to store."""
    progress: bool = static(False)
    mass: Array | None = None
    """On the flat state, with the projector onto its constraints; shape (2, unknowns, unknowns)."""


_MOST_SPLIT = 32
_ONE_LANE = Lanes()


class View:
    """A `System` as the steps work on it: states are packed, and every value has the lanes as its last axes.

    `source` gives the system of one lane, from that lane's share of `args`. It is `sensitive` if a derivative is being
    taken. Of its jumps, only the count is here.
    """

    def __init__(
        self,
        source: Callable[[Arrays], System],
        args: Any = (),
        lanes: Lanes = _ONE_LANE,
        split: int = 0,
        sensitive: bool = False,
    ) -> None:
        self.source, self.args, self.lanes = source, args, lanes
        system, self.sensitive = source(args), sensitive
        self.constrained = system.mass is not None
        self.events, self.dense, self.progress = system.events, system.dense, system.progress
        self.field, self.max_steps, self.stepper = system.field, system.max_steps, system.stepper
        self.y0, self.span, self.code, self.pace, self.jumps, parts = self.each(partial(self._pack, split))
        self.stepper = replace(self.stepper, **parts)

    def each(self, function: Callable[..., Tree], *values: Tree, leading: bool = False) -> Tree:
        """`function(system, *values)` in every lane."""
        return self.lanes.each(lambda args, *xs: function(self.source(args), *xs), self.args, *values, leading=leading)

    def _pack(self, split: int, system: System) -> Tree:
        self.packing, self._scalars = (Packing.of(system.y0, system.field, most) for most in (split, _MOST_SPLIT))
        if system.stepper.implicit:
            self.packing = Flat.like(system.y0)
            if set(self.packing.dtypes) != {self.packing.dtype}:
                self._scalars = Packing.of(system.y0, system.field)
        pack, pace, parts = self.packing.pack, system.pace, {}
        if getattr(system.stepper, "given", None) is not None:
            parts["given"] = jax.vmap(pack)(system.stepper.given)
        if system.mass is not None:
            parts["mass"] = system.mass[0].T
        if hasattr(pace, "tolerance"):
            pace = pace._replace(tolerance=pace.tolerance._make(map(self.packing.pack_sizes, pace.tolerance)))
        y0 = mesh.vary(pack(system.y0), system.field.axes)
        return y0, system.span, system.code, pace, system.jumps and system.jumps.count, parts

    def slope(self, distance: Array, y: Tree, bounds: Array | None = None) -> Tree:
        t = self.span.inside(distance) if bounds is None else clipped(self.span.time(distance), *bounds)
        lanes, scalars = self.lanes.shape, self._scalars
        if not lanes or type(scalars) is Packing or len(y) > 1:
            return self.each(lambda system, t, y: self.packing.slope(system.field, t, y), t, y)
        # Handed over number by number, so that `y[0]` and `jnp.stack` in f move no data.
        numbers = list(jnp.unstack(y[0].reshape(-1, *lanes)))
        return [
            jnp.stack(self.each(lambda system, t, y: scalars.slope(system.field, t, y), t, numbers)).reshape(y[0].shape)
        ]

    def mean(self, tree: Tree) -> Array:
        """The mean of a state's numbers, in each lane."""
        leaves, rank = jax.tree.leaves(tree), len(self.lanes.shape)
        count = jax.core.max_dim(sum(prod(x.shape[: x.ndim - rank]) for x in leaves), 1)
        total = sum(x.sum(range(x.ndim - rank)) for x in leaves)
        return self.field.total(total * (1 / jnp.asarray(count, float))) / self.field.total(1.0)

    def largest(self, tree: Tree) -> Array:
        """The largest of a state's numbers, or 0, in each lane."""
        rank = len(self.lanes.shape)
        return self.field.largest(reduce(jnp.maximum, (x.max(range(x.ndim - rank), initial=0) for x in tree)))

    def still(self) -> "View":
        """The same without derivatives."""
        return View(self.source, jax.lax.stop_gradient(self.args), self.lanes, sensitive=self.sensitive)
